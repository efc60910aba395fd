"""The direct plug-in bandwidth of Ruppert, Sheather and Wand (1995).

It is derived for a local line and a Gaussian kernel, with x on the unit interval here.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from jmcm.core.panel import Window
from jmcm.exceptions import FitError
from jmcm.solvers.kernel.sums import kernel_weights
from jmcm.typing import Array

_N_BINS = 401
_TRIMMED = 0.01  # the share of rows left out at each end
_MARGIN = 0.05  # the share of the range at each end whose curvature is left out
_ROOT_PI = np.sqrt(np.pi)
# The ratio of the two kernels' canonical bandwidths.
_TO_EPANECHNIKOV = (30 * _ROOT_PI) ** 0.2


def plug_in_window(x: Array, y: Array, window: Window) -> Window:
    """Estimate the bandwidth that minimizes the asymptotic squared error."""
    order, cut = np.argsort(x, kind="stable"), int(_TRIMMED * len(x))
    x, y = (values[order][cut : len(x) - cut] for values in (x, y))
    if len(np.unique(x)) < 6:
        raise FitError(
            "bandwidth='plugin' needs six distinct values or more. Give a number, or "
            "leave it out for cross-validation."
        )
    n, span = len(x), np.ptp(x)
    x = (x - x[0]) / span

    noise, mixed = _blocked_quartics(x, y)
    constant = 3 / 8 if mixed < 0 else 15 / 16
    pilot = (constant / _ROOT_PI * noise / abs(mixed) / n) ** (1 / 7)
    grid, cell = np.linspace(0, 1, _N_BINS), np.rint(x * (_N_BINS - 1)).astype(int)
    counts, totals = (np.bincount(cell, w, _N_BINS) for w in (None, y))
    second = 2 * _local_weights(grid, counts, pilot, 3)[:, 2] @ totals / pilot**2
    curvature = (counts * second**2)[np.abs(grid - 0.5) <= 0.5 - _MARGIN].sum() / n

    constant = 4 * (0.5 + 2 * np.sqrt(2) - 4 / np.sqrt(3)) / np.sqrt(2 * np.pi)
    pilot = (constant * (noise / curvature / n) ** 2) ** (1 / 9)
    hat = _local_weights(grid, counts, pilot, 1)[:, 0]
    df = n - 2 * counts @ hat.diagonal() + counts @ hat**2 @ counts
    noise = np.sum((y - (hat @ totals)[cell]) ** 2) / df

    bandwidth = span * (noise / (2 * _ROOT_PI * curvature * n)) ** 0.2
    scale = 1.0 if window.shape == "gaussian" else _TO_EPANECHNIKOV
    return replace(window, bandwidth=float(scale * bandwidth))


def _blocked_quartics(x: Array, y: Array) -> tuple[float, float]:
    """Estimate the noise, and the mean product of the second and fourth derivatives."""
    fits = []
    for n_blocks in range(1, int(np.clip(len(x) // 20, 1, 5)) + 1):
        blocks = np.array_split(np.arange(len(x)), n_blocks)
        if min(len(np.unique(x[rows])) for rows in blocks) < 5:
            break
        squares, mixed = 0.0, 0.0
        for rows in blocks:
            quartic = Polynomial.fit(x[rows], y[rows], 4)
            squares += np.sum((y[rows] - quartic(x[rows])) ** 2)
            mixed += np.sum(quartic.deriv(2)(x[rows]) * quartic.deriv(4)(x[rows]))
        fits.append((squares, squares / (len(x) - 5 * n_blocks), mixed / len(x)))
    mallows = [fit[0] / fits[-1][1] + 10 * k for k, fit in enumerate(fits)]
    return fits[int(np.argmin(mallows))][1:]


def _local_weights(grid: Array, counts: Array, bandwidth: float, degree: int) -> Array:
    """Return each bin total's weight in each local coefficient at each bin."""
    distance = (grid - grid[:, None]) / bandwidth
    powers = distance[:, None, :] ** np.arange(degree + 1)[:, None]
    weighted = powers * kernel_weights(distance, "gaussian")[:, None, :]
    return np.linalg.pinv((weighted * counts) @ powers.mT, hermitian=True) @ weighted
