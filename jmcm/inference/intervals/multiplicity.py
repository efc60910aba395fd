"""P-values and critical values that allow for a family of contrasts."""

import numpy as np
from scipy import special

from jmcm.arguments import folded, unknown
from jmcm.core.memory import check_limit
from jmcm.inference.intervals.largest_t import (
    LargestT,
    critical_value,
    simultaneous_quantiles,
)
from jmcm.typing import Array

_MOST_JOINT = 1000
_BY_MVT = ("tukey", "dunnett", "dunnettx")
_SUGGESTED = (
    "mvt bonferroni sidak holm holm-sidak simes-hochberg hommel fdr_bh fdr_by fdr_tsbh "
    "fdr_tsbky fdr_gbs"
)


def check_adjustment(adjust: str | None, family_size: int) -> None:
    """Refuse an unknown adjustment, or an integral over too many contrasts."""
    if adjust == "mvt":
        request = f"adjust='mvt' was asked for a family of {family_size:,} contrasts"
        check_limit(family_size, _MOST_JOINT, request, "Use adjust='holm' or 'sidak'.")
    elif folded(adjust) in _BY_MVT:
        raise ValueError(
            f"For adjust={adjust!r} write adjust='mvt'. The multivariate t gives Tukey's test "
            "for pairwise contrasts, and Dunnett's for contrasts with a control."
        )
    elif adjust is not None:
        try:
            _by_statsmodels(np.array([0.1, 0.5]), adjust)
        except (ValueError, AttributeError):
            raise unknown("adjustment", adjust, _SUGGESTED.split()) from None


def adjusted_pvalues(
    adjust: str | None, statistics: Array, df: Array, root: Array
) -> Array:
    """Return two-sided p-values. `root` is a root of the family's covariance."""
    alone = 2 * special.stdtr(df, -np.abs(statistics))
    if adjust is None or len(alone) < 2:
        return alone
    if adjust != "mvt":
        return _by_statsmodels(alone, adjust)
    found = list(map(LargestT(root).tail, np.abs(statistics), df))
    return np.clip(found, alone, np.minimum(len(alone) * alone, 1))


def adjusted_quantiles(
    adjust: str | None, alpha: float, df: Array, root: Array
) -> Array:
    """Return the critical values of simultaneous confidence intervals.

    Stepwise methods and false discovery rates have no intervals, and get Bonferroni's.
    """
    alone = critical_value(alpha, df)
    if adjust is None or len(df) < 2:
        return alone
    if folded(adjust) in ("s", "sidak"):
        return critical_value(1 - (1 - alpha) ** (1 / len(df)), df)
    if adjust == "mvt":
        return simultaneous_quantiles(root, alpha, df)
    return critical_value(alpha / len(df), df)


def _by_statsmodels(pvalues: Array, method: str) -> Array:
    from statsmodels.stats.multitest import multipletests  # slow to import

    return multipletests(pvalues, method=method)[1]
