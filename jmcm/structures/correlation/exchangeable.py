"""One correlation for every pair of visits."""

import numpy as np

from jmcm.core.batch import Array
from jmcm.core.stats import Facts
from jmcm.structures.base import Search
from jmcm.structures.correlation.base import Correlation, bounded_interval

_MARGIN = 1e-10  # the matrix is singular at both ends of the range


class Exchangeable(Correlation):
    """Correlation ρ, between −1/(m − 1) and 1 where the largest subject has m rows."""

    name = "exchangeable"
    title = "compound symmetry"
    dependence_meaning = "correlation rho"
    param_names = ("rho",)
    allows_ties = True
    is_nonnegative = False

    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        return np.full(len(lags), params[0]), np.ones((1, len(lags)))

    def searches(self, facts: Facts, constant: Array) -> list[Search]:
        starts = [np.array([rho]) for rho in (0.0, 0.4, 0.8)]
        lower, upper = np.array([[_least(facts) + _MARGIN], [1 - _MARGIN]])
        return [Search(starts, lower, upper)]

    def is_degenerate(self, params: Array, facts: Facts) -> bool:
        return not _least(facts) + _MARGIN < params[0] < 1 - _MARGIN

    def interval(self, params: Array, margin: Array, facts: Facts) -> Array:
        return bounded_interval(params, margin, _least(facts), 1.0)


def _least(facts: Facts) -> float:
    return -1 / (facts.most_rows - 1)
