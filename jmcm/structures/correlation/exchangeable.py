"""One correlation for every pair of visits."""

import numpy as np

from jmcm.core.stats import PanelStats
from jmcm.structures.correlation.base import Correlation
from jmcm.structures.parameters import IntervalScale, LogitScale, Search
from jmcm.structures.serial.system import Mixture
from jmcm.typing import Array

_MARGIN = 1e-10  # the matrix is singular at both ends of the range


class Exchangeable(Correlation):
    """Correlation ρ, between −1/(m − 1) and 1 where the largest subject has m rows."""

    name = "exchangeable"
    title = "compound symmetry"
    dependence_meaning = "correlation rho"
    param_names = ("rho",)
    allows_ties = True
    time_use = "identity"
    is_nonnegative = False

    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        return np.full(len(lags), params[0]), np.ones((1, len(lags)))

    def mixture(self, params: Array) -> Mixture:
        return Mixture(
            params[None], np.zeros((1, 1)), np.ones((1, 1, 1)), np.zeros((1, 1, 1))
        )

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        starts = [np.array([rho]) for rho in (0.0, 0.4, 0.8)]
        lower, upper = np.array([[_least(stats) + _MARGIN], [1 - _MARGIN]])
        return [Search(starts, lower, upper)]

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        return not _least(stats) + _MARGIN < params[0] < 1 - _MARGIN

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        return [LogitScale(_least(stats), 1.0)]


def _least(stats: PanelStats) -> float:
    return -1 / (stats.most_rows - 1)
