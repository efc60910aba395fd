"""Bandwidths by leave-one-subject-out cross-validation."""

from collections.abc import Callable

import numpy as np

from jmcm.core.panel import Window
from jmcm.exceptions import EmptyWindowError, FitError
from jmcm.solvers.kernel.smoother import Smoother
from jmcm.typing import Array

_N_CANDIDATES = 25
# An Epanechnikov kernel smooths as much as a Gaussian with this share of its bandwidth.
_GAUSSIAN_SHARE = 0.45


def choose_smoother(
    kernel: Array, window: Window, score: Callable[[Smoother], float]
) -> tuple[Smoother, Array | None]:
    """Make the smoother of a window, minimizing `score` if it has no bandwidth.

    Also returns the candidates beside their scores, if there was a search.
    """
    shape = window.shape or "epanechnikov"
    if isinstance(window.bandwidth, str):
        raise FitError(
            "bandwidth='plugin' is for the variance. In the mean give a number, or leave "
            "it out for cross-validation."
        )
    if window.bandwidth is not None:
        return Smoother(kernel, window.bandwidth, shape), None
    distinct = np.unique(kernel[:, 0])
    span = np.ptp(distinct)
    # Over half the widest gap, so that the curve exists throughout the range.
    least = max(0.55 * np.diff(distinct).max(), span / 200)
    candidates = np.geomspace(least, 1.1 * span, _N_CANDIDATES)
    candidates *= _GAUSSIAN_SHARE if shape == "gaussian" else 1.0
    scores = np.full(len(candidates), np.inf)
    for place, bandwidth in enumerate(candidates):
        try:
            scores[place] = score(Smoother(kernel, bandwidth, shape))
        except EmptyWindowError:
            continue
    if not np.isfinite(scores).any():
        raise FitError(
            "Cross-validation found no bandwidth: without some one subject a window "
            "always has no data. Give one, as in kernel(t, bandwidth=1.5)."
        )
    # Among equals, as windows that hold a single time are, take the widest.
    best = np.flatnonzero(scores <= scores.min() + 1e-10 * abs(scores.min()))[-1]
    return Smoother(kernel, candidates[best], shape), np.column_stack(
        [candidates, scores]
    )
