"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jmcm.inference.estimates import critical_value
from jmcm.typing import Array


class Pooled(NamedTuple):
    """Estimates with their standard errors, degrees of freedom and missing information."""

    estimate: Array
    sd: Array
    df: Array
    fmi: Array

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimate / self.sd

    @property
    def pvalues(self) -> Array:
        return 2 * special.stdtr(self.df, -np.abs(self.statistics))

    def intervals(self, alpha: float) -> Array:
        margin = critical_value(alpha, self.df) * self.sd
        return np.stack([self.estimate - margin, self.estimate + margin], axis=-1)


def rubins_rules(estimates: Array, variances: Array, complete_df: Array) -> Pooled:
    """Combine the analyses of several imputations, which lie along the first axis."""
    count, within = len(estimates), variances.mean(axis=0)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = within + between
        share = between / total
        observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
        df = 1 / (share**2 / (count - 1) + 1 / observed)
        return Pooled(
            estimates.mean(axis=0),
            np.sqrt(total),
            df,
            share + (1 - share) * 2 / (df + 3),
        )
