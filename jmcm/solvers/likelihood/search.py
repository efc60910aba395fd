"""Local optimization from the usual starts, which every method shares."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from jmcm.core.symmetric import block_diagonal, is_singular
from jmcm.exceptions import FitError
from jmcm.solvers.equations import ScoreSums, mean_information
from jmcm.solvers.likelihood.near_starts import best_starts
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.optimize import Optimum, maximize
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.pilot import Pilot
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Ending, PrunedError, Solution
from jmcm.structures.parameters import Chart, Search
from jmcm.typing import Array

# A later search, over a larger model, must beat an earlier one by this much.
_WORTH_MORE = 1e-7

_IDLE_SHARE = 0.01  # of the tolerance: a screened fit takes no step that promises less

_NEARLY_ZERO = 1e-6  # a conditional variance, as a share of the residuals'

FAILURES = {
    "unbounded": (
        "the likelihood is unbounded, because a fitted variance collapses to zero. The "
        "model reproduces some responses exactly: it has more parameters than the "
        "subjects support. Simplify the variance or the dependence."
    ),
    "singular copula": (
        "the latent correlation tends to a singular matrix, so the likelihood has no maximum. "
        "The subjects are too few for this model, or a term orders each subject's responses "
        "perfectly. Simplify the mean or the dependence."
    ),
    "maxiter": (
        "the iteration limit was reached. Raise maxiter or, if the subjects are few for "
        "the parameters, simplify the variance or the dependence."
    ),
    "stalled": (
        "no step improves the fit, though it is not at a maximum. The covariance is "
        "probably near singular. Simplify the variance or the dependence."
    ),
    "unsettled": (
        "the mean and the covariance did not settle on a solution of the estimating "
        "equations. Use the family's default link, or a simpler structure."
    ),
    "runaway": (
        "the estimating equations have run away: some fitted means went to an end of their "
        "range, where the responses contradict them. The events are too few for this "
        "covariance. Use structure='independence' or 'exchangeable', with a constant variance."
    ),
    "repeated": (
        "no subject has two different values of the response, so the dependence has no "
        "finite estimate. Fit one row for each subject, with structure='independence' and no "
        "random effects."
    ),
    "repeated or censored": (
        "no subject has two responses that are known to differ, so the dependence has no "
        "finite estimate. Check that censored= marks the rows at a limit, and not those that "
        "were measured."
    ),
    "few subjects": (
        "the subjects are too few for the parameters. Use fewer random effects, or a "
        "simpler dependence."
    ),
    "singular": (
        "the information matrix is singular, so the data do not identify every "
        "parameter. Simplify the variance or the dependence."
    ),
}


def search(
    likelihood: Likelihood,
    start: Start,
    controls: Controls,
    at_zero: Array | None = None,
) -> Optimum:
    """Maximize from the starts that the structure asks for, and keep the best result.

    The parameters marked by `at_zero` are held there.
    """
    searches = start.searches(likelihood.problem)
    best = _from_pilot(likelihood, searches[-1], controls) if at_zero is None else None
    if best is not None:
        return best
    for box in searches if controls.start is None else searches[-1:]:
        lower, upper = box.lower, box.upper
        if at_zero is not None:
            lower[at_zero] = upper[at_zero] = 0.0
        points = (
            best_starts(likelihood, box.starts)
            if controls.start is None
            else [controls.start]
        )
        previous = -np.inf
        for point in points:
            found = local_maximum(likelihood, point, lower, upper, controls)
            if best is None or found.value > best.value + _WORTH_MORE:
                best = found
            is_repeated = best.value - min(previous, found.value) < controls.tol
            if controls.hints.is_screened and is_repeated:
                break
            previous = found.value
    assert best is not None
    if best.status == "pruned":
        raise PrunedError
    if best.status == "undefined":
        raise FitError(
            "The likelihood cannot be computed at the starting values. Check any "
            "start_params and the link; 'hpc' also needs an intercept in the dependence."
        )
    return best


def conclude(
    likelihood: Likelihood, start: Start, optimum: Optimum, at_zero: Array | None = None
) -> Solution:
    """Put an optimum in its canonical form, and check that it is identified."""
    problem = likelihood.problem
    params, status = optimum.params.copy(), optimum.status
    is_free = np.ones(len(params), dtype=bool) if at_zero is None else ~at_zero
    for name, block in problem.model.blocks.items():
        part = problem.model.slices[name]
        params[part] = block.canonical(params[part], start.constant, start.average)
        is_free[part] &= ~block.is_undetermined(params[part])
        if block.is_degenerate(params[part], problem.stats) and _is_singular(
            problem, start, params
        ):
            is_copula = problem.model.observation.has_unit_variances
            status = "singular copula" if is_copula else "unbounded"
    box = start.searches(problem)[-1]
    is_free &= (box.lower < params) & (params < box.upper)

    if (learnt := optimum.curvature) is None:
        score_sums = likelihood.score_sums(params)
    else:  # a search over models wants the likelihood, and no standard errors
        score_sums = ScoreSums(learnt, learnt, np.zeros(len(params)))
    bread = (score_sums.information + np.diag(likelihood.penalty))[
        np.ix_(is_free, is_free)
    ]
    if status == "converged" and is_singular(bread):
        status = "singular"
    return Solution(
        problem=problem,
        equations=likelihood.equations(params),
        params=params,
        llf=float(optimum.value + likelihood.penalty @ params**2 / 2),
        score_sums=score_sums,
        is_free=is_free,
        penalty=likelihood.penalty,
        ending=Ending(
            optimum.n_iter,
            FAILURES.get(status),
            flat=likelihood.flat_directions(params),
        ),
    )


def _from_pilot(
    likelihood: Likelihood, box: Search, controls: Controls
) -> Optimum | None:
    """Maximize a large panel's likelihood from the maximum of a sample, if that works."""
    problem = likelihood.problem
    is_bounded = np.isfinite(box.lower).any() or np.isfinite(box.upper).any()
    is_suited = controls.start is None and not is_bounded and problem.model.is_direct
    if not is_suited or not (pilot := Pilot.of(problem)):
        return None
    small = type(likelihood)(pilot.problem, likelihood.least_log_sd)
    near = local_maximum(small, box.starts[0], box.lower, box.upper, controls)
    if near.status != "converged" or is_singular(
        information := small.curvature(near.params)
    ):
        return None
    hessian = pilot.jacobian(lambda at: small.evaluate(at)[1], near.params, information)
    curvature = -(hessian + hessian.T) / 2
    if not np.linalg.eigvalsh(curvature)[0] > 0:
        return None
    limits = {"lower": box.lower, "upper": box.upper, "curvature": curvature}
    found = maximize(
        likelihood, near.params, **limits, maxiter=controls.maxiter, tol=controls.tol
    )
    return found if found.status == "converged" else None


def _is_singular(problem: Problem, start: Start, params: Array) -> bool:
    """Return True if the covariance is still singular after adding the random effects."""
    if problem.model.random is None and problem.model.cluster is None:
        return True
    likelihood = Likelihood(problem, np.log(_NEARLY_ZERO * start.resid_variance) / 2)
    likelihood.evaluate(params)
    return likelihood.is_unbounded


def local_maximum(
    likelihood: Likelihood, point: Array, lower: Array, upper: Array, controls: Controls
) -> Optimum:
    """Maximize, restarting whenever a block of parameters can leave a bound and gain."""
    model = likelihood.problem.model
    ascend = partial(
        likelihood.maximize,
        is_given=controls.start is not None,
        maxiter=controls.maxiter,
        tol=controls.tol,
        patience=likelihood.patience,
        least_gain=likelihood.least_gain,
    )
    curvature, hints = likelihood.known_curvature(point), controls.hints
    if hints.is_screened:
        ascend = partial(ascend, least_gain=_IDLE_SHARE * controls.tol)
    if hints.information is not None:
        curvature = block_diagonal(
            mean_information(likelihood.problem, point), hints.information
        )
    found = ascend(
        point,
        lower,
        upper,
        curvature=curvature,
        rough=hints.information is not None,
        floor=hints.floor,
    )

    def moved(part: slice, own: Array) -> Array:
        return np.hstack([found.params[: part.start], own, found.params[part.stop :]])

    def gradient(part: slice, own: Array) -> Array:
        return likelihood.evaluate(moved(part, own))[1][part]

    for name, block in model.blocks.items():
        part = model.slices[name]
        for _ in range(model.widths[name] * (found.status == "converged")):
            own = block.escape(found.params[part], partial(gradient, part))
            if own is None:
                break
            again = ascend(moved(part, own), lower, upper)
            if not again.value > found.value + _WORTH_MORE:
                break
            found = replace(again, n_iter=found.n_iter + again.n_iter)
        is_stuck = found.status in ("maxiter", "stalled") and found.value > hints.floor
        if is_stuck and (chart := block.smooth_chart()):
            point = _maximize_in_chart(
                likelihood, found.params, part, chart, lower, upper, controls
            )
            again = ascend(point, lower, upper)
            if again.status == "converged" and again.value > found.value - _WORTH_MORE:
                found = replace(again, n_iter=found.n_iter + again.n_iter)
    return found


def _maximize_in_chart(
    likelihood: Likelihood,
    start: Array,
    part: slice,
    chart: Chart,
    lower: Array,
    upper: Array,
    controls: Controls,
) -> Array:
    """Maximize with one block in other coordinates, and the parameters at bounds held."""
    is_free = (lower < start) & (start < upper)
    is_free[part] = True
    origin = start.copy()
    origin[part] = chart.enter(start[part])
    # Each coordinate is measured in standard errors, and a block's all alike.
    scale = likelihood.curvature(start).diagonal().copy()
    scale[part] = likelihood.problem.stats.n_subjects / np.max(origin[part] ** 2)
    steps = np.divide(
        is_free, np.sqrt(scale), out=np.zeros(len(start)), where=scale > 0
    )

    def at(move: Array) -> tuple[Array, Array]:
        params = origin + steps * move
        params[part], jacobian = chart.leave(params[part])
        return np.clip(params, lower, upper), jacobian

    def loss(move: Array) -> tuple[float, Array]:
        params, jacobian = at(move)
        value, gradient = likelihood.evaluate(params)
        gradient[part] = gradient[part] @ jacobian
        return -value, -steps * gradient

    with np.errstate(all="ignore"):
        options = {
            "maxiter": min(controls.maxiter, 3 * likelihood.patience),
            "gtol": 1e-7,
        }
        found = scipy.optimize.minimize(
            loss, 0 * start, jac=True, method="BFGS", options=options
        )
    params = at(found.x)[0]
    params[part] = chart.settle((origin + steps * found.x)[part])
    return params
