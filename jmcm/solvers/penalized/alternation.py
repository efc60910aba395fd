"""Penalized likelihood, with smoothing chosen on the working linear model.

The two alternate: fit at the current smoothing, then choose the smoothing that is
best for the regression that approximates that fit, until the fit stops moving.
"""

from dataclasses import replace

import numpy as np

from jmcm.arguments import check_choice, progress
from jmcm.core.batch import COMPONENTS
from jmcm.core.qr import independent
from jmcm.core.symmetric import square_root
from jmcm.exceptions import FitError
from jmcm.observations.direct import Normal
from jmcm.observations.integration.base import Integrated
from jmcm.observations.traits import Feature
from jmcm.solvers.likelihood.ml import Integration, given_resolution
from jmcm.solvers.likelihood.start import Start, sum_of_squares
from jmcm.solvers.penalized.fits import Fits, IntegratedFits
from jmcm.solvers.penalized.tuning import CRITERIA, Tuner, total_penalty
from jmcm.solvers.problem import Problem
from jmcm.solvers.rounds import Rounds
from jmcm.solvers.solution import Controls, Solution
from jmcm.typing import Array

_MOST_ROUNDS = 100
# Early working models are poor, and can leave a smoothing parameter on the plateau
# near infinity, from which no local search returns. These rounds start afresh.
_FRESH_ROUNDS = 5
_SETTLED = 1e-5  # the squared move of the fit, in standard errors

_UNMOVED = 1e-5  # the relative change of the smoothing in a round

_ROUNDING = 1e-24  # a column's information, as a share of its formula's largest

# A second run is made if the squared residuals are this many times those of least squares,
# and is kept if it gains this much in log marginal likelihood.
_FAR_FROM_DATA, _CLEAR_GAIN = 1.25, 1.0

_SPIKE = np.log(100)  # a log variance this far below the median
_ADVICE = "a smaller k, or fixed values in smoothing=."


_NO_MAXIMUM = "the fit has no maximum at the smoothing that was chosen."


def fit_penalized(
    problem: Problem,
    controls: Controls,
    criterion: str = "reml",
    smoothing: Array | None = None,
    nodes: int | None = None,
    points: int | None = None,
) -> Solution:
    """Fit, choosing the smoothing parameters that are NaN in `smoothing`."""
    check_choice("criterion", criterion, CRITERIA)
    observation = problem.model.observation
    if criterion != "reml" and not problem.model.is_direct:
        raise FitError(
            f"criterion={criterion!r} needs the residuals of a working linear model, and "
            f"there are none for {observation.title}. Use criterion='reml'."
        )
    resolution = given_resolution(problem, nodes=nodes, points=points)
    start = Start.of(problem)

    def run(is_mean_rough: bool) -> Solution:
        given = controls, criterion, smoothing, is_mean_rough
        if not isinstance(observation, Integrated):
            return _alternate(Fits(problem, start), *given)
        with progress("likelihood evaluations") as bar, np.errstate(all="ignore"):
            integration = Integration(problem, start, resolution, bar.update)
            return _alternate(IntegratedFits(integration), *given)

    first = run(is_mean_rough=False)
    if not _may_have_absorbed_mean(first, start, smoothing):
        return first
    second = run(is_mean_rough=True)
    if second.failure:
        return first
    is_better = first.failure or _evidence(second) - _evidence(first) > _CLEAR_GAIN
    return second if is_better else first


def _may_have_absorbed_mean(
    solution: Solution, start: Start, smoothing: Array | None
) -> bool:
    """Return True if the mean's smoothing was chosen, and the curve is far from the data.

    Smoothing starts heavy. The covariance can then absorb the curve, and leave no sign of it.
    """
    problem, model = solution.problem, solution.problem.model
    is_chosen = problem.penalties[:, model.slices["mean"]].any(axis=1)
    if smoothing is not None:
        is_chosen &= np.isnan(smoothing)
    if not is_chosen.any() or not (model.is_direct or model.observation.is_continuous):
        return False
    if model.link is not None and Feature.QUASI not in problem.features:
        return True  # as its start is too rough to judge by
    if not model.is_direct:
        problem = replace(problem, model=replace(model, observation=Normal()))
    squares = sum_of_squares(problem, solution.params[model.slices["mean"]])[0]
    return not squares <= _FAR_FROM_DATA * start.resid_variance * problem.stats.n_rows


def _evidence(solution: Solution) -> float:
    """Return Laplace's approximation of the log marginal likelihood, up to a constant."""
    penalty, free = solution.penalty, solution.is_free
    curvature = solution.score_sums.information + np.diag(penalty)
    log_det = np.linalg.slogdet(curvature[np.ix_(free, free)])[1]
    log_prior = (
        np.log(penalty[free & (penalty > 0)]).sum() - penalty @ solution.params**2
    )
    return float(solution.llf + (log_prior - log_det) / 2)


def _alternate(
    fits: Fits,
    controls: Controls,
    criterion: str,
    smoothing: Array | None,
    is_mean_rough: bool,
) -> Solution:
    problem, start = fits.problem, fits.start
    penalties = problem.penalties.copy()
    # This makes λ independent of the units of the response.
    penalties[:, problem.model.slices["mean"]] /= start.linear_variance
    given = np.full(len(penalties), np.nan) if smoothing is None else smoothing

    information = fits.first_information()
    at_zero = _held_at_zero(problem, penalties, given, information)
    penalties[:, at_zero] = 0.0
    is_chosen = np.isnan(given) & penalties.any(axis=1)
    tuner = Tuner(problem, criterion, penalties, is_chosen, at_zero)
    smoothing = tuner.first(
        np.where(np.isnan(given), np.inf, given), information, is_mean_rough
    )

    advice = "Try " + "criterion='reml', " * (criterion != "reml") + _ADVICE
    rounds = Rounds(_MOST_ROUNDS)
    failure = None
    # The last round whose fit was sound, to which a later one that fails goes back.
    last_good, sound, floor = smoothing, controls, np.zeros(len(smoothing))
    previous = smoothing
    for round_number in rounds:
        optimum = fits.search(total_penalty(smoothing, penalties), at_zero, controls)
        rounds.n_iter += optimum.n_iter
        has_fallen = smoothing < last_good / 1.01
        if optimum.status != "converged" and has_fallen.any():
            # Where rows are few, a rough variance can dive into a spike of the likelihood.
            in_variance = has_fallen & penalties[
                :, problem.model.slices["variance"]
            ].any(axis=1)
            blamed = in_variance if in_variance.any() else has_fallen
            floor[blamed] = last_good[blamed]
            smoothing, failure = np.maximum(smoothing, floor), f"{_NO_MAXIMUM} {advice}"
            controls, previous = sound, np.full(len(smoothing), np.nan)
            continue
        failure = (
            f"{_NO_MAXIMUM} {advice}"
            if optimum.status != "converged" and round_number
            else None
        )
        if optimum.status != "converged" or not is_chosen.any():
            break
        if round_number and (
            tuner.is_one_round
            or np.allclose(smoothing, previous, rtol=_UNMOVED, atol=0)
        ):
            break
        if round_number > _FRESH_ROUNDS:
            move = optimum.params - controls.start
            information = fits.likelihood.score_sums(optimum.params).information
            if rounds.settle(move @ information @ move, _SETTLED):
                break
            rounds.damp(move, information, is_wary=True)
        if round_number == _MOST_ROUNDS - 1:
            failure = f"the smoothing parameters did not settle. {advice}"
            break
        controls = replace(controls, start=optimum.params)
        previous, afresh = smoothing, round_number < _FRESH_ROUNDS
        if not round_number or not _has_spike(problem, optimum.params):
            last_good, sound = smoothing, controls
        smoothing = np.maximum(
            tuner.improve(
                smoothing, fits.likelihood, optimum.params, rounds.pace, afresh=afresh
            ),
            floor,
        )

    solution = fits.conclude(replace(optimum, n_iter=rounds.n_iter), at_zero, controls)
    return solution.ended(
        failure=failure or solution.failure,
        smoothing=smoothing,
        is_held=(floor > 0) & (smoothing <= floor),
        criterion=criterion if is_chosen.any() else None,
    )


def _has_spike(problem: Problem, params: Array) -> bool:
    variance = problem.panels.only("method='penalized'").variance
    log_variance = variance.predict(params[problem.model.slices["variance"]])
    return log_variance.min() < np.median(log_variance) - _SPIKE


def _held_at_zero(
    problem: Problem, penalties: Array, smoothing: Array, information: Array
) -> Array:
    """Mark the columns with an infinite penalty, and aliased columns with no penalty."""
    at_zero = penalties[np.isinf(smoothing)].sum(axis=0) > 0
    is_bare = ~penalties[smoothing != 0].any(axis=0)
    is_released = is_bare & penalties.any(axis=0)
    # Of a column that the unpenalized ones explain, conditioning leaves only rounding error.
    for component in COMPONENTS:
        part = problem.model.slices[component]
        sizes = information.diagonal()[part]
        at_zero[part] |= is_released[part] & (
            sizes < _ROUNDING * sizes.max(initial=0.0)
        )
    released = np.flatnonzero(is_released & ~at_zero)
    if len(released):
        released = released[np.argsort(penalties.sum(axis=0)[released], kind="stable")]
        order = np.concatenate([np.flatnonzero(~penalties.any(axis=0)), released])
        scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
        square = square_root(information / np.outer(scale, scale)).T
        at_zero[np.setdiff1d(released, independent(square, order, 1e-5))] = True
    return at_zero
