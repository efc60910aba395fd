"""Kernel-weighted sums in time and memory that grow in step with the rows.

Targets are taken a bandwidth's width at a time. About the centre of such a cell the
kernel splits into a short sum of products, a function of the target times a function
of the source, so each source is touched once for the whole cell.
"""

from itertools import pairwise

import numpy as np
from scipy.special import factorial

from jmcm.typing import Array

# In bandwidths. The Gaussian is below 1e-15 beyond its reach, and the terms of its
# series leave an error of that size.
_REACH = {"epanechnikov": 1.0, "gaussian": 8.5}
_FACTORIALS = factorial(np.arange(22))


def kernel_weights(distance: Array, shape: str) -> Array:
    """Evaluate the kernel, scaled to 1 at its centre, at distances in bandwidths."""
    if shape == "gaussian":
        return np.exp(-(distance**2) / 2)
    return np.maximum(1 - distance**2, 0.0)


def kernel_sums(
    sources: Array, values: Array, targets: Array, bandwidth: float, shape: str
) -> Array:
    """Sum the rows of `values` with weights K((source − target) / bandwidth).

    `sources` must be sorted.
    """
    distinct, inverse = np.unique(targets, return_inverse=True)
    sums = np.zeros((len(distinct), values.shape[1]))
    cells = np.floor((distinct - sources[0]) / bandwidth)
    edges = np.flatnonzero(np.diff(cells, prepend=-np.inf, append=np.inf))
    in_cell = _gaussian if shape == "gaussian" else _epanechnikov
    reach = _REACH[shape] * bandwidth
    for begin, end in pairwise(edges):
        first, last = distinct[begin], distinct[end - 1]
        near = slice(*np.searchsorted(sources, [first - reach, last + reach]))
        centre = (first + last) / 2
        sums[begin:end] = in_cell(
            (sources[near] - centre) / bandwidth,
            values[near],
            (distinct[begin:end] - centre) / bandwidth,
        )
    return sums[inverse]


def _epanechnikov(sources: Array, values: Array, targets: Array) -> Array:
    """Use 1 − (s − t)² = (1 − t²) + 2t s − s², with running sums over each window."""
    low = np.searchsorted(sources, targets - 1, side="right")
    high = np.searchsorted(sources, targets + 1, side="left")
    running = np.zeros((len(sources) + 1, values.shape[1]))
    sums = np.zeros((len(targets), values.shape[1]))
    t = targets[:, None]
    for power, weight in enumerate([1 - t**2, 2 * t, -1.0]):
        np.cumsum(values * sources[:, None] ** power, axis=0, out=running[1:])
        sums += weight * (running[high] - running[low])
    return sums


def _gaussian(sources: Array, values: Array, targets: Array) -> Array:
    """Use exp(−(s − t)²/2) = exp(−s²/2) exp(−t²/2) Σ (st)ᵏ / k!."""

    def terms(x: Array) -> Array:
        powers = np.empty((len(_FACTORIALS), len(x)))
        powers[0] = np.exp(-(x**2) / 2)
        for k in range(1, len(powers)):
            np.multiply(powers[k - 1], x, out=powers[k])
        return powers

    return (terms(targets).T / _FACTORIALS) @ (terms(sources) @ values)
