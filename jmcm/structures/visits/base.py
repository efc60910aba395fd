"""What the correlations on a schedule share: each parameter is a correlation."""

import copy
from typing import ClassVar, Self

import numpy as np

from jmcm.core.stats import PanelStats
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.structures.parameters import IntervalScale, LogitScale, Search
from jmcm.typing import Array

_MARGIN = 1e-10  # the matrix is singular at both ends of the range


class VisitCorrelation(ParametricCorrelation):
    """Parameters between −1 and 1. A correlation that no subject informs is NaN."""

    is_nonnegative = False
    #: Values from which to start, each for all the parameters.
    starts: ClassVar[tuple[float, ...]] = (0.0, 0.4, 0.8)

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        ones = np.ones(len(self.param_names))
        upper = (1 - _MARGIN) * ones
        return [Search([start * ones for start in self.starts], -upper, upper)]

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        return bool((np.abs(params) >= 1 - _MARGIN).any())

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        return [LogitScale(-1.0, 1.0)] * len(self.param_names)

    def _with(self, **attributes: object) -> Self:
        laid_out = copy.copy(self)
        vars(laid_out).update(attributes)
        return laid_out


def look_up(keys: Array, known: Array, params: Array) -> tuple[Array, Array]:
    """Return the parameter that belongs to each key, and the derivatives."""
    slopes = (known[:, None] == keys).astype(float)
    return np.where(slopes.any(axis=0), params @ slopes, np.nan), slopes
