"""Penalized likelihood, with smoothing chosen on the working linear model.

The two alternate: fit at the current smoothing, then choose the smoothing that is
best for the regression that approximates that fit, until the fit stops moving.
"""

from dataclasses import replace

import numpy as np

from jmcm.arguments import check_choice
from jmcm.core.qr import independent
from jmcm.core.symmetric import square_root
from jmcm.solvers.equations import Equations
from jmcm.solvers.likelihood import Likelihood
from jmcm.solvers.ml import conclude, search
from jmcm.solvers.penalized.tuning import CRITERIA, Tuner, total_penalty
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution
from jmcm.solvers.start import Start
from jmcm.typing import Array

_MOST_ROUNDS = 100
# Early working models are poor, and can leave a smoothing parameter on the plateau
# near infinity, from which no local search returns. These rounds start afresh.
_FRESH_ROUNDS = 5
_SETTLED = 1e-5  # the squared move of the fit, in standard errors
_ADVICE = "Try criterion='reml', a smaller k, or fixed values in smoothing=."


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
    penalties[:, problem.model.slices["mean"]] /= (
        start.linear_variance
    )  # frees λ of units
    given = np.full(len(penalties), np.nan) if smoothing is None else smoothing

    first = start.searches(problem)[-1].starts[0]
    information = Equations(problem.model).score_sums(problem, first).information
    if not np.isfinite(information).all():
        information = np.eye(len(first))  # the search says what is wrong
    at_zero = _held_at_zero(penalties, given, information)
    penalties[:, at_zero] = 0.0
    is_chosen = np.isnan(given) & penalties.any(axis=1)
    tuner = Tuner(problem, criterion, penalties, is_chosen, at_zero)
    smoothing = tuner.first(np.where(np.isnan(given), np.inf, given), information)

    n_iter, pace, last_move, failure = 0, 1.0, np.zeros(len(first)), None
    for round_number in range(_MOST_ROUNDS):
        penalty = total_penalty(smoothing, penalties)
        likelihood = Likelihood(problem, start.least_log_sd, penalty)
        optimum = search(likelihood, start, controls, at_zero)
        n_iter += optimum.n_iter
        if optimum.status != "converged" and round_number:
            failure = f"the smoothing fell until the fit had no maximum. {_ADVICE}"
        if optimum.status != "converged" or not is_chosen.any():
            break
        if round_number > _FRESH_ROUNDS:
            move = optimum.params - controls.start
            weighted = likelihood.score_sums(optimum.params).information @ move
            if weighted @ move < _SETTLED:
                break
            # The choice can swing between two values. Shorter steps end that.
            if weighted @ last_move < -0.5 * weighted @ move:
                pace /= 2
            last_move = move
        if round_number == _MOST_ROUNDS - 1:
            failure = f"the smoothing parameters did not settle. {_ADVICE}"
            break
        controls = replace(controls, start=optimum.params)
        afresh = round_number < _FRESH_ROUNDS
        smoothing = tuner.improve(smoothing, optimum.params, pace, afresh=afresh)

    solution = conclude(likelihood, start, optimum, at_zero)
    details = {
        "smoothing": smoothing,
        "criterion": criterion if is_chosen.any() else None,
    }
    return replace(
        solution, n_iter=n_iter, failure=failure or solution.failure, details=details
    )


def _held_at_zero(penalties: Array, smoothing: Array, information: Array) -> Array:
    """Mark columns under an infinite penalty, and aliased ones under none."""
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
