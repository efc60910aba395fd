"""A start for the unstructured covariance: the residuals' own variances and correlations."""

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import as_rows, combine, contract, gram, outer
from jmcm.core.symmetric import solve
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.problem import ResponseModel
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.typing import Array

_SHRINKAGE = (1.0, 0.95, 0.8, 0.5)


def from_moments(likelihood: Likelihood, plain: Array) -> Array:
    """Improve on a start, shrinking the correlations until they make a covariance."""
    problem, slices = likelihood.problem, likelihood.problem.model.slices
    crossed, squares = problem.total(_variance_sums, problem.model, plain, None)
    variances = solve(crossed, squares)
    _, logs, products, counts = problem.total(
        _variance_sums, problem.model, plain, variances
    )
    if not np.isfinite(logs).all() or not np.isfinite(products).all():
        return plain
    start = plain.copy()
    start[slices["variance"]] = solve(crossed, logs)
    least = likelihood.evaluate(plain)[0]
    for share in _SHRINKAGE:
        start[slices["dependence"]] = share * np.clip(
            products / np.maximum(counts, 1), -0.99, 0.99
        )
        if likelihood.evaluate(start)[0] > least and not likelihood.is_unbounded:
            return start
    return plain


def _variance_sums(
    batch: Batch, model: ResponseModel, params: Array, variances: Array | None
) -> tuple[Array, ...]:
    """Sum what regresses the squares on the visits or, given that fit, its logs and more."""
    assert batch.attendance is not None and isinstance(
        model.structure, ParametricCorrelation
    )
    (source, position), grid = batch.attendance, batch.grid
    design = grid.variance[:, source[:, None], position] * batch.is_row[:, :, 0]
    resid = model.residuals(batch, params)[0]
    resid = (
        resid if batch.weights is None else resid * np.sqrt(batch.weights)[..., None]
    )
    crossed = batch.n_sharing * gram(design)
    if variances is None:
        return crossed, contract(design, np.sum(resid**2, axis=2))

    variance = np.where(batch.is_row[:, :, 0], combine(variances, design), 1.0)
    picks = (position[:, :, None] == np.arange(grid.is_pair.shape[1])) * batch.is_row
    scaled, is_seen = (
        picks.mT @ (resid / np.sqrt(variance)[..., None]),
        picks.sum(1)[..., None],
    )
    of_source = np.arange(len(grid.is_pair))[:, None] == source
    pairs = np.flatnonzero(grid.is_pair)
    own = params[model.slices["dependence"]]
    slopes = model.structure.at_pairs(as_rows(grid.dependence)[:, pairs], own)[1]
    products, counts = (
        slopes @ (of_source @ as_rows(1.0 * outer(x, x))).ravel()[pairs]
        for x in (scaled, is_seen)
    )
    logs = contract(design, np.log(variance))
    return crossed, batch.n_sharing * logs, products, batch.n_sharing * counts
