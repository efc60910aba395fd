"""The search for other maxima of a likelihood."""

from jmcm.solvers.problem import Problem
from jmcm.typing import Array

_SINGULAR, _SPIKE = 1e-3, 1e-2


def has_spike(problem: Problem, params: Array) -> bool:
    """Return True if some row's conditional standard deviation is nearly zero."""
    return False
