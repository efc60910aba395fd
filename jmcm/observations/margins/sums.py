"""Sums of a smooth function over a long run of counts, at a cost that does not grow with it."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jmcm.typing import Array

_AT_EACH_END, _NODES = 48, 96


def sum_over_counts(
    function: Callable[[Array], Array], low: Array, high: Array
) -> Array:
    """Sum each row's function over the counts from its `low` to just below its `high`.

    The terms near either end are added one by one. In a long run the rest is an integral over
    the logarithm of the count, with the first correction of Euler and Maclaurin.
    """
    is_long = high - low > 2 * _AT_EACH_END + _NODES
    n_first = np.where(is_long, _AT_EACH_END, high - low)
    total = np.zeros(low.shape)
    for step in range(int(n_first.max(initial=0))):
        total += np.where(step < n_first, function(low + step), 0.0)
    if not is_long.any():
        return total
    first = low + _AT_EACH_END
    last = np.maximum(high - _AT_EACH_END, first)
    rest = np.sum([function(last + step) for step in range(_AT_EACH_END)], axis=0)
    half = np.log((last - 0.5) / (first - 0.5)) / 2
    for node, weight in zip(*special.roots_legendre(_NODES), strict=True):
        count = (first - 0.5) * np.exp(half * (node + 1))
        rest += weight * half * count * function(count)
    slopes = [function(end) - function(end - 1) for end in (first, last)]
    return total + np.where(is_long, rest + (slopes[0] - slopes[1]) / 24, 0.0)
