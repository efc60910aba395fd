"""The maxima of a likelihood that are not to be preferred, however high they are."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from jmcm.core.panel import Panel
from jmcm.solvers.problem import Problem, dependence_range
from jmcm.typing import Array

# The least conditional standard deviation: beside the residuals', and beside the median.
_SINGULAR, _SPIKE = 1e-3, 1e-2


def is_spurious(problem: Problem, params: Array) -> bool:
    """Return True if a maximum is an accident of the sample, and describes no covariance."""
    return is_aliased(problem, params) or has_spike(problem, params)


def has_spike(problem: Problem, params: Array) -> bool:
    """Return True if some row's variance, given the earlier rows, is nearly zero."""

    def rows(panel: Panel) -> Iterator[tuple[Array, Array]]:
        for batch in panel.batches:
            log_sd = problem.model.cholesky(batch, params).log_sd
            resid = problem.model.residuals(batch, params)[0]
            yield log_sd[batch.is_row[..., 0]], resid[batch.is_row[..., 0]].ravel()

    parts = problem.panels.collect(lambda panel: list(rows(panel)))
    log_sd, resid = map(np.concatenate, zip(*chain(*parts), strict=True))
    least = max(np.log(_SINGULAR * resid.std()), np.median(log_sd) + np.log(_SPIKE))
    return bool(log_sd.min() < least)


def is_aliased(problem: Problem, params: Array) -> bool:
    """Return True if a periodic dependence, such as an angle, makes more than a full turn.

    Such a curve fits the lags that were observed by coincidence, and swings between them. Ever
    faster curves give ever more maxima, none of which describes the dependence.
    """
    period = problem.model.structure.period
    if period is None:
        return False
    own = params[problem.model.slices["dependence"]]
    low, high = dependence_range(problem.panels, own)
    return high - low > period
