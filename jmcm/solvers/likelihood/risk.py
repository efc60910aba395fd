"""Signs that a likelihood may have several maxima, and the effort that they call for.

Several maxima arise when two parts of a model can explain the same thing. A covariance can
absorb the bias of a mean that is too simple, and random effects compete with a formula for
the dependence.
"""

import numpy as np

from jmcm.core.batch import Batch
from jmcm.observations.model import ResponseModel
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

# A panel gets as many starts as a budget over the square root of its rows, within limits.
_BUDGET, _LEAST_STARTS, _MOST_STARTS = 600, 3, 16
# Random effects beside a formula have many maxima, in small basins.
_BUDGET_IF_COMPETING, _MOST_IF_COMPETING = 1200, 48
_FEW_SUBJECTS, _MANY_SUBJECTS, _FEW_ROWS = 25, 100, 200
# The sizes that signal a risk, as shares of the residuals' standard deviation. They double
# with many subjects, whose likelihood has fewer accidents.
_FAR_MOVE, _POOR_FIT = 0.3, 0.25


def effort(first: Solution, start: Start) -> int:
    """Return the number of further starts that a fit calls for, which is 0 for most."""
    model, n_rows = first.problem.model, first.problem.stats.n_rows
    if has_competing_parts(model):
        budget, most = _BUDGET_IF_COMPETING, _MOST_IF_COMPETING
    elif _is_at_risk(first, start):
        budget, most = _BUDGET, _MOST_STARTS
    else:
        return 0
    budget //= (
        len(first.problem.scales.ratios) ** 2
    )  # the cost of a start grows as much
    return int(np.clip(budget / np.sqrt(n_rows), _LEAST_STARTS, most))


def has_competing_parts(model: ResponseModel) -> bool:
    """Return True if random effects compete with a formula for the dependence."""
    return model.random is not None and _has_free_dependence(model)


def has_narrow_maxima(model: ResponseModel) -> bool:
    """Return True for the models whose highest maximum a search is most likely to miss."""
    has_slopes = model.random is not None and model.random.size > 1
    return has_slopes and _has_free_dependence(model)


def _has_free_dependence(model: ResponseModel) -> bool:
    return model.structure.has_formula and model.widths["dependence"] > 0


def _has_many_correlations(model: ResponseModel) -> bool:
    # An unstructured covariance has a single maximum for any one mean.
    return model.widths["dependence"] > 2 and not model.structure.owns_variances


def _is_at_risk(first: Solution, start: Start) -> bool:
    problem, model = first.problem, first.problem.model
    stats, sd = problem.stats, np.sqrt(start.resid_variance)
    if not model.widths["dependence"] and model.widths["variance"] <= 1:
        return False
    is_small = stats.n_subjects < _FEW_SUBJECTS or stats.n_rows < _FEW_ROWS
    if is_small and (_has_free_dependence(model) or _has_many_correlations(model)):
        return True
    leniency = 1 if stats.n_subjects < _MANY_SUBJECTS else 2
    mean = model.slices["mean"]
    if model.link is None:
        # The conditioned columns have a mean square of 1, so this is in units of the response.
        move = np.linalg.norm(
            (first.params[mean] - start.params[mean]) / problem.scales.mean
        )
        if move > leniency * _FAR_MOVE * sd:
            return True
    sums, counts = problem.total_by_subject(
        _by_visit, model, first.params, stats.most_rows
    )
    explained = np.sum(sums**2 / np.maximum(counts, 1)) / sd**2 - np.count_nonzero(
        counts
    )
    return bool(explained > stats.n_rows * (leniency * _POOR_FIT) ** 2)


def _by_visit(
    batch: Batch, model: ResponseModel, params: Array, most_rows: int
) -> tuple[Array, Array]:
    """Sum and count the residuals of each subject's first row, second row and so on."""
    resid, is_row = model.residuals(batch, params)[0], batch.is_row
    sums, counts = np.zeros((2, most_rows))
    sums[: resid.shape[1]] = resid.sum(axis=(0, 2))[:most_rows]
    counts[: resid.shape[1]] = batch.n_sharing * is_row.sum(axis=(0, 2))[:most_rows]
    return sums, counts
