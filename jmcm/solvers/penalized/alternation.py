"""Penalized likelihood, with smoothing chosen on the working linear model.

The two alternate: fit at the current smoothing, then choose the smoothing that is
best for the regression that approximates that fit, until the fit stops moving.
"""

from dataclasses import replace

import numpy as np

from jmcm.arguments import check_choice
from jmcm.core.qr import independent
from jmcm.core.symmetric import square_root
from jmcm.solvers.equations import expected_information
from jmcm.solvers.gee.working import conclude_working, search_working
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.start import Start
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

_SPIKE = np.log(100)  # a log variance this far below the median
_ADVICE = "a smaller k, or fixed values in smoothing=."


_NO_MAXIMUM = "the fit has no maximum at the smoothing that was chosen."


def fit_penalized(
    problem: Problem,
    controls: Controls,
    criterion: str = "reml",
    smoothing: Array | None = None,
) -> Solution:
    """Fit, choosing the smoothing parameters that are NaN in `smoothing`."""
    check_choice("criterion", criterion, CRITERIA)
    start = Start.of(problem)
    penalties = problem.penalties.copy()
    # This makes λ independent of the units of the response.
    penalties[:, problem.model.slices["mean"]] /= start.linear_variance
    given = np.full(len(penalties), np.nan) if smoothing is None else smoothing

    first = start.searches(problem)[-1].starts[0]
    information = expected_information(problem, first)
    if not np.isfinite(information).all():
        information = np.eye(len(first))  # the search says what is wrong
    at_zero = _held_at_zero(penalties, given, information)
    penalties[:, at_zero] = 0.0
    is_chosen = np.isnan(given) & penalties.any(axis=1)
    tuner = Tuner(problem, criterion, penalties, is_chosen, at_zero)
    smoothing = tuner.first(np.where(np.isnan(given), np.inf, given), information)

    advice = "Try " + "criterion='reml', " * (criterion != "reml") + _ADVICE
    rounds = Rounds(_MOST_ROUNDS)
    failure = None
    # The last round whose fit was sound, to which a later one that fails goes back.
    last_good, sound, floor = smoothing, controls, np.zeros(len(smoothing))
    previous, likelihood = smoothing, objective_of(problem, start)
    for round_number in rounds:
        likelihood = likelihood.with_penalty(total_penalty(smoothing, penalties))
        optimum = search_working(likelihood, start, controls, at_zero)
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
            information = likelihood.score_sums(optimum.params).information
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
            tuner.improve(smoothing, optimum.params, rounds.pace, afresh=afresh), floor
        )

    solution = conclude_working(likelihood, start, optimum, at_zero)
    return solution.ended(
        n_iter=rounds.n_iter,
        failure=failure or solution.failure,
        smoothing=smoothing,
        is_held=(floor > 0) & (smoothing <= floor),
        criterion=criterion if is_chosen.any() else None,
    )


def _has_spike(problem: Problem, params: Array) -> bool:
    variance = problem.panels.only("method='penalized'").variance
    log_variance = variance.predict(params[problem.model.slices["variance"]])
    return log_variance.min() < np.median(log_variance) - _SPIKE


def _held_at_zero(penalties: Array, smoothing: Array, information: Array) -> Array:
    """Mark the columns with an infinite penalty, and aliased columns with no penalty."""
    at_zero = penalties[np.isinf(smoothing)].sum(axis=0) > 0
    is_bare = ~penalties[smoothing != 0].any(axis=0)
    released = np.flatnonzero(is_bare & penalties.any(axis=0))
    if len(released):
        released = released[np.argsort(penalties.sum(axis=0)[released], kind="stable")]
        order = np.concatenate([np.flatnonzero(~penalties.any(axis=0)), released])
        scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
        square = square_root(information / np.outer(scale, scale)).T
        at_zero[np.setdiff1d(released, independent(square, order, 1e-5))] = True
    return at_zero
