"""Standard errors of linear combinations of a component's fitted values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from jmcm.core.panel import Covariates
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.estimate_set import Errors
from jmcm.solvers.solution import Predictor
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.typing import Array

_CHUNK_CELLS = 2**21
_DIFFERENCE = 1e-4  # in standard errors
#: In place of a component, this says that a design has a column for every parameter.
ALL = "all"


def combination_errors(
    estimates: Estimates, component: str, at: Covariates, combinations: sparse.csr_array
) -> Errors:
    """Return the standard errors of sparse combinations of linear predictors."""
    if component in estimates.solution.curves:
        return _kernel_errors(estimates, component, at, combinations)
    contrasts = combinations @ value_contrasts(estimates, component, at)
    sd = estimates.uncertainty.sd(contrasts)
    if component == ALL and estimates.on_boundary.any():
        # A correlation that only parameters on their boundary move is not thereby certain.
        sd[~contrasts[:, estimates.solution.is_free].any(axis=1)] = np.nan
    errors = Errors.of(sd, estimates.uncertainty.degrees(contrasts))
    if component == "mean" or (wider := estimates.less_smooth) is None:
        return errors
    shifted_sd = np.maximum(np.linalg.norm(contrasts @ wider.root, axis=1), sd)
    return errors._replace(
        shift=contrasts @ wider.shift,
        shifted_sd=shifted_sd,
        shifted_degrees=np.full(len(sd), wider.degrees),
    )


def combination_root(
    estimates: Estimates, component: str, at: Covariates, combinations: sparse.csr_array
) -> Array:
    """Return G such that GG' is the covariance of a few such combinations."""
    if component in estimates.solution.curves:
        weights = estimates.solution.curves[component].weights(at)
        return kernel_shares(estimates, component, combinations @ weights)
    contrasts = combinations @ value_contrasts(estimates, component, at)
    if component == "mean" or (wider := estimates.less_smooth) is None:
        return estimates.uncertainty.root(contrasts)
    return contrasts @ wider.root


def value_contrasts(estimates: Estimates, component: str, at: Covariates) -> Array:
    """Differentiate a component's values in all the parameters."""
    if component == ALL:
        return at.linear
    slopes, structure = at.linear, estimates.structure
    part = estimates.parametrization.slice_of(component)
    if component == "dependence" and isinstance(structure, ParametricCorrelation):
        slopes = structure.at_pairs(at.linear.T, estimates.solution.params[part])[1].T
    contrasts = np.zeros((len(slopes), len(estimates.values)))
    contrasts[:, part] = slopes
    return contrasts


def linearized(
    estimates: Estimates,
    function: Callable[[Predictor], Array],
    *,
    uses_mean: bool = True,
) -> Covariates:
    """Expand a function of the parameters to first order, as a design for `ALL`."""
    predictor, params = estimates.predictor, estimates.solution.params
    values = function(predictor).ravel()
    slopes = np.zeros((len(values), len(params)))
    steps = _steps(estimates)
    if not uses_mean:
        steps[predictor.model.slices["mean"]] = 0.0
    (moved,) = np.nonzero(steps.diagonal())
    for k in moved:
        # One-sided differences keep a variance that is near its bound inside it.
        near, far = (
            function(replace(predictor, params=params + step)).ravel()
            for step in (steps[k], 2 * steps[k])
        )
        slopes[:, k] = (4 * (near - values) - (far - values)) / 2
    slopes[:, moved] = solve_triangular(
        steps[np.ix_(moved, moved)], slopes[:, moved].T, check_finite=False
    ).T
    return replace(Covariates.of(slopes), offset=values - slopes @ params)


def _steps(estimates: Estimates) -> Array:
    """Return the steps of the differences, as the rows of an upper-triangular matrix."""
    root, model = estimates.uncertainty.model_root, estimates.problem.model
    steps = np.diag(np.minimum(np.linalg.norm(root, axis=1), 1))
    if model.observation.is_ordinal:
        # A covariate that is far from zero is nearly collinear with the thresholds, so they
        # must move together.
        places = np.r_[model.slices["mean"], model.own]
        places = places[steps.diagonal()[places] > 0]
        steps[np.ix_(places, places)] = np.linalg.qr(root[places].T, mode="r")
    return _DIFFERENCE * steps


def kernel_shares(estimates: Estimates, component: str, weights: Array) -> Array:
    """Split a linear smoother's sampling error into independent parts, on the last axis."""
    solution, (_, panel) = estimates.solution, estimates.rows("kernel()")
    if estimates.estimator.is_model_based and component == "mean":
        block_cholesky = solution.predictor.block_cholesky(panel)
        return block_cholesky.apply(lambda own, x: own.colour_transposed(x), weights)
    return panel.sum_by_unit(weights * solution.curves[component].resid)


def _kernel_errors(
    estimates: Estimates, component: str, at: Covariates, combinations: sparse.csr_array
) -> Errors:
    """Compute a kernel curve's standard errors from its weights, a few targets at a time."""
    curve = estimates.solution.curves[component]
    sd, shift, shifted_sd = np.empty((3, combinations.shape[0]))
    widest = np.diff(combinations.indptr).max(initial=1)
    step = max(_CHUNK_CELLS // (estimates.design.stats.n_rows * widest), 1)
    for begin in range(0, len(sd), step):
        here = slice(begin, begin + step)
        used = np.unique(combinations[here].indices)
        chunk, targets = combinations[here][:, used], at.take(used)
        weights, (bias, bias_weights) = (
            curve.weights(targets),
            curve.correction(targets),
        )
        both = np.vstack([chunk @ weights, chunk @ (weights + bias_weights)])
        lengths = np.linalg.norm(kernel_shares(estimates, component, both), axis=1)
        shift[here], (sd[here], shifted_sd[here]) = chunk @ bias, np.split(lengths, 2)
    degrees = np.full(len(sd), float(estimates.uncertainty.df))
    return Errors(sd, degrees, shift, shifted_sd, degrees)
