"""The usual starts that are worth an optimization.

The unstructured covariance starts from the residuals' own variances and correlations.
"""

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import as_rows, combine, contract, gram, inner, outer
from jmcm.core.symmetric import solve
from jmcm.observations.model import ResponseModel
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.problem import Problem
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.typing import Array

# A start this near the best in log-likelihood may lie under a higher peak.
_CONTENDING = 15.0
_MOST_CONTENDERS = 4
_SHRINKAGE = (1.0, 0.95, 0.8, 0.5)


def best_starts(likelihood: Likelihood, points: list[Array]) -> list[Array]:
    """Return the starts whose likelihood is near the best one's, best first."""
    model = likelihood.problem.model
    if model.structure.owns_variances and model.is_direct:
        points = [from_moments(likelihood, plain) for plain in points]
    if len(points) < 2:
        return points
    values = np.array([likelihood.value(point) for point in points])
    first, *rest = np.argsort(-values, kind="stable")[:_MOST_CONTENDERS]
    near = [k for k in rest if values[k] > values[first] - _CONTENDING]
    return [points[k] for k in (first, *near)]


def from_moments(likelihood: Likelihood, plain: Array) -> Array:
    """Return a start from the residuals' moments, shrunk until it is positive definite."""
    least = likelihood.value(plain)
    for start in _shrunk_moments(likelihood.problem, plain):
        if likelihood.evaluate(start)[0] > least and not likelihood.is_unbounded:
            return start
    return plain


def _shrunk_moments(problem: Problem, plain: Array) -> list[Array]:
    crossed, squares = problem.total_by_subject(_squares, problem.model, plain)
    logs, products, counts = problem.total_by_subject(
        _standardized, problem.model, plain, solve(crossed, squares)
    )
    if not np.isfinite(logs).all() or not np.isfinite(products).all():
        return []
    slices, starts = problem.model.slices, np.tile(plain, (len(_SHRINKAGE), 1))
    starts[:, slices["variance"]] = solve(crossed, logs)
    starts[:, slices["dependence"]] = np.outer(
        _SHRINKAGE, np.clip(products / np.maximum(counts, 1), -0.99, 0.99)
    )
    return list(starts)


def _squares(batch: Batch, model: ResponseModel, params: Array) -> tuple[Array, Array]:
    """Sum the normal equations of the regression of squared residuals on the visits."""
    design, resid = _at_visits(batch, model, params)
    return batch.n_sharing * gram(design), contract(design, inner(resid, resid))


def _standardized(
    batch: Batch, model: ResponseModel, params: Array, variances: Array
) -> tuple[Array, Array, Array]:
    """Sum the log variances, and each correlation's residual products and their number."""
    assert batch.attendance is not None
    assert isinstance(model.structure, ParametricCorrelation)
    (source, position), grid = batch.attendance, batch.grid
    design, resid = _at_visits(batch, model, params)
    variance = np.where(batch.is_row[:, :, 0], combine(variances, design), 1.0)
    picks = (position[:, :, None] == np.arange(grid.shape[1])) * batch.is_row
    scaled = picks.mT @ (resid / np.sqrt(variance)[..., None])
    is_seen = picks.sum(axis=1)[..., None]
    of_source = np.arange(grid.shape[0])[:, None] == source
    slopes = model.structure.at_pairs(
        grid.dependence, params[model.slices["dependence"]]
    )[1]
    products, counts = (
        slopes @ (of_source @ as_rows(1.0 * outer(x, x))).take(grid.pairs)
        for x in (scaled, is_seen)
    )
    logs = contract(design, np.log(variance))
    return batch.n_sharing * logs, products, batch.n_sharing * counts


def _at_visits(
    batch: Batch, model: ResponseModel, params: Array
) -> tuple[Array, Array]:
    """Return the variance's design at the visits attended, and the weighted residuals."""
    design = batch.at_rows(batch.grid.variance)
    resid = model.residuals(batch, params)[0]
    if batch.weights is not None:
        resid = resid * np.sqrt(batch.weights)[..., None]
    return design, resid
