"""A set of estimates with their covariance and degrees of freedom, and its one table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from jmcm.data.portable import PortableTables
from jmcm.inference.intervals.largest_t import critical_value
from jmcm.inference.intervals.multiplicity import adjusted_pvalues, adjusted_quantiles
from jmcm.inference.intervals.scale import Scale
from jmcm.structures.parameters import IntervalScale
from jmcm.typing import Array


class Errors(NamedTuple):
    """Standard errors, their degrees of freedom, and any bias correction for intervals.

    Attributes
    ----------
    shift, shifted_sd : ndarray
        A smooth curve's bias correction, and the standard error of the corrected value.
        Without a correction they are zero and `sd`.
    shifted_degrees : ndarray
        The degrees of freedom of that standard error, if they are fewer than `degrees`.
    """

    sd: Array
    degrees: Array
    shift: Array
    shifted_sd: Array
    shifted_degrees: Array = np.array(np.inf)

    def reach(self, quantiles: Array) -> Array:
        """Return the (n, 2) distances from the estimates to the limits of their intervals."""
        margin = quantiles * self.shifted_sd
        ends = np.minimum(self.shift - margin, 0), np.maximum(self.shift + margin, 0)
        return np.column_stack(ends)

    @classmethod
    def of(cls, sd: Array, degrees: Array) -> Self:
        """Make the errors of estimates that need no correction for bias."""
        return cls(sd, degrees, np.zeros(sd.shape), sd, degrees)


@dataclass(frozen=True)
class EstimateSet(PortableTables):
    """Coefficients, marginal means, contrasts, predictions or pooled estimates.

    Attributes
    ----------
    index : Index
    linear : ndarray
        The estimates on the scale on which they are tested against zero.
    errors : Errors
    scale : Scale
        The map to the values that are reported.
    has_test : ndarray or bool
    adjust : str, optional
        The adjustment for multiplicity, within each run of `family_size` rows.
    root : callable, optional
        Returns a root of the covariance of `linear`.
    band_degrees : callable, optional
        Returns the degrees of freedom of a simultaneous band.
    interval_scales : list of IntervalScale, optional
        The scale on which each interval is symmetric, where that is not the scale of `linear`.
    """

    index: pd.Index
    linear: Array
    errors: Errors
    scale: Scale = field(default_factory=Scale)
    has_test: Array | bool = True
    adjust: str | None = None
    family_size: int = 1
    root: Callable[[], Array] | None = None
    band_degrees: Callable[[], float] | None = None
    interval_scales: list[IntervalScale] | None = None

    @property
    def values(self) -> Array:
        return self.scale.values(self.linear)

    @property
    def sd(self) -> Array:
        """The standard errors of `values`, by the delta method."""
        return np.abs(self.scale.derivative(self.linear)) * self.errors.sd

    @cached_property
    def statistics(self) -> Array:
        is_tested = self.has_test & (self.errors.sd > 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(is_tested, self.linear / self.errors.sd, np.nan)

    @cached_property
    def pvalues(self) -> Array:
        pvalues = 2 * special.stdtr(self.errors.degrees, -np.abs(self.statistics))
        for rows, root in self._families(self.adjust, self.family_size):
            df = self.errors.degrees[rows]
            pvalues[rows] = adjusted_pvalues(
                self.adjust, self.statistics[rows], df, root
            )
        return pvalues

    @cached_property
    def interval_pvalues(self) -> Array:
        """The p-values on the scales of the intervals, with which they then always agree."""
        statistics = self.statistics.copy()
        for k, scale in enumerate(self.interval_scales or []):
            if np.isfinite(statistics[k]):
                value = self.linear[k]
                statistics[k] = scale.forward(value) / (
                    scale.slope(value) * self.errors.sd[k]
                )
        return 2 * special.stdtr(self.errors.degrees, -np.abs(statistics))

    def intervals(self, alpha: float, simultaneous: bool = False) -> Array:
        """Return the (n, 2) confidence limits."""
        adjust, size = self.adjust, self.family_size
        degrees = np.minimum(self.errors.degrees, self.errors.shifted_degrees)
        if simultaneous:
            assert self.band_degrees is not None
            adjust, size = "mvt", len(self.index)
            degrees = np.minimum(degrees, self.band_degrees())
        quantiles = critical_value(alpha, degrees)
        for rows, root in self._families(adjust, size):
            quantiles[rows] = adjusted_quantiles(adjust, alpha, degrees[rows], root)
        ends = self.linear[:, None] + self.errors.reach(quantiles)
        for k, scale in enumerate(self.interval_scales or []):
            ends[k] = scale.interval(self.linear[k], quantiles[k] * self.errors.sd[k])
        return self.scale.interval(self.linear, ends)

    def frame(self, alpha: float) -> pd.DataFrame:
        """Tabulate the estimates, their tests and their intervals."""
        lower, upper = self.intervals(alpha).T
        columns = {
            "estimate": self.values,
            "std_err": self.sd,
            "df": self.errors.degrees,
            "statistic": self.statistics,
            "pvalue": self.pvalues,
            "ci_lower": lower,
            "ci_upper": upper,
        }
        return pd.DataFrame(columns, self.index)

    def _families(self, adjust: str | None, size: int) -> Iterator[tuple[Array, Array]]:
        """Yield each family's rows that have standard errors, and their covariance's root."""
        if adjust is not None and self.root is not None:
            root = self.root()
            for family in np.arange(len(self.index)).reshape(-1, size):
                rows = family[self.errors.sd[family] > 0]
                yield rows, root[rows]
