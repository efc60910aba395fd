"""Penalized likelihood, with smoothing chosen on the working linear model.

The two alternate: fit at the current smoothing, then choose the smoothing that is
best for the regression that approximates that fit, until the fit stops moving.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from jmcm.design.batch import Array
from jmcm.design.conditioning import independent
from jmcm.design.messages import check_choice
from jmcm.solvers.equations import Equations
from jmcm.solvers.estimate import Controls, Estimate
from jmcm.solvers.likelihood import Likelihood
from jmcm.solvers.matrices import square_root
from jmcm.solvers.ml import conclude, search
from jmcm.solvers.problem import Problem
from jmcm.solvers.start import Start
from jmcm.solvers.working import WorkingModel, working_rows

CRITERIA = ("reml", "ubre", "loso", "loso_approx")
_MOST_ROUNDS = 100
# Early working models are poor, and can leave a smoothing parameter on the plateau
# near infinity, from which no local search returns. These rounds start afresh.
_FRESH_ROUNDS = 3
_SETTLED = 1e-5  # the squared move of the fit, in standard errors
_UNSETTLED = (
    "the smoothing parameters did not settle. Try another criterion, a smaller basis, "
    "or fixed values in smoothing=."
)


def fit_penalized(
    problem: Problem,
    controls: Controls,
    criterion: str = "reml",
    smoothing: Array | None = None,
) -> Estimate:
    """Fit, choosing the smoothing parameters that are NaN in `smoothing`."""
    check_choice("criterion", criterion, CRITERIA)
    panel = problem.panels.only("method='penalized'")
    start = Start.of(problem)
    penalties = problem.penalties.copy()
    penalties[:, problem.family.slices[0]] /= start.linear_variance  # frees λ of units
    smoothing = (
        np.full(len(penalties), np.nan) if smoothing is None else smoothing.copy()
    )
    is_chosen = np.isnan(smoothing)

    box = problem.family.structure.searches(problem.facts, start.constant)[-1]
    first = np.concatenate([start.params, box.starts[0]])
    equations = Equations(problem.family)
    information = equations.moments(problem, first).information
    if not np.isfinite(information).all():
        information = np.eye(len(first))  # the search says what is wrong
    at_zero = _held_at_zero(penalties, smoothing, information)
    penalties[:, at_zero] = 0.0
    is_chosen &= penalties.any(axis=1)
    smoothing[~is_chosen & ~np.isfinite(smoothing)] = np.inf
    smoothing[is_chosen] = np.exp(_log_range(penalties[is_chosen], information)[1])

    def total(smoothing: Array) -> Array:
        return np.where(np.isinf(smoothing), 0.0, smoothing) @ penalties

    n_iter, pace, last_move, optimum = 0, 1.0, np.zeros(len(first)), None
    for round_number in range(_MOST_ROUNDS):
        likelihood = Likelihood(problem, start.least_log_sd, total(smoothing))
        previous, optimum = optimum, search(likelihood, start, controls, at_zero)
        n_iter += optimum.n_iter
        is_settled = optimum.status != "converged" or not is_chosen.any()
        if previous is not None and round_number > _FRESH_ROUNDS and not is_settled:
            move = optimum.params - previous.params
            weighted = likelihood.moments(optimum.params).information @ move
            is_settled = weighted @ move < _SETTLED
            # The choice can swing between two values. Shorter steps end that.
            if weighted @ last_move < -0.5 * weighted @ move and weighted @ move > 0:
                pace /= 2
            last_move = move
        if is_settled:
            break
        controls = replace(controls, start=optimum.params)
        rows = [
            working_rows(batch, equations.linearize(batch, optimum.params))
            for batch in panel.batches
        ]
        for columns in _blocks(problem, criterion, at_zero):
            own = is_chosen & penalties[:, columns].any(axis=1)
            if not own.any():
                continue
            model = WorkingModel.of(rows, optimum.params, columns)
            function = getattr(model, criterion)
            if criterion == "reml" and columns[0] < problem.family.widths[0]:
                function = partial(function, n_rows=problem.facts.n_rows)
            weights = penalties[own][:, columns]
            fixed = total(np.where(own, 0.0, smoothing))[columns]
            low, middle, high = _log_range(weights, model.information)
            now = np.log(smoothing[own])
            starts = [now, middle] if 0 < round_number < _FRESH_ROUNDS else [now]
            best = _minimize(function, weights, fixed, starts, low, high)
            smoothing[own] = np.exp(now + pace * (best - now))

    assert optimum is not None
    estimate = conclude(likelihood, start, optimum, at_zero)
    return replace(
        estimate,
        n_iter=n_iter,
        failure=estimate.failure if is_settled else _UNSETTLED,
        details={
            "smoothing": smoothing,
            "criterion": criterion if is_chosen.any() else None,
        },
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


def _blocks(problem: Problem, criterion: str, at_zero: Array) -> list[Array]:
    """List the parameters of each working model."""
    mean, variance, dependence = problem.family.slices
    parts = [mean, variance, dependence]
    if not problem.family.structure.has_formula:
        parts = [mean, variance]
    elif criterion == "reml":  # it can allow for the two not being orthogonal
        parts = [mean, slice(variance.start, dependence.stop)]
    places = np.arange(len(at_zero))
    return [places[part][~at_zero[part]] for part in parts]


def _log_range(weights: Array, information: Array) -> Array:
    """Find the log λ at which each penalty does nothing, half, and everything."""
    limits = []
    for row in weights:
        ratios = information.diagonal()[row > 0] / row[row > 0]
        largest = max(ratios.max(), 1e-300)
        ratios = np.log(np.maximum(ratios, 1e-14 * largest))
        middle = np.quantile(ratios, 0.75)
        limits.append([np.median(ratios) - 12, middle, ratios.max() + 14])
    return np.reshape(limits, (-1, 3)).T


def _minimize(
    criterion: Callable[[Array], tuple[float, Array]],
    weights: Array,
    fixed: Array,
    starts: list[Array],
    low: Array,
    high: Array,
) -> Array:
    def in_logs(logs: Array) -> tuple[float, Array]:
        value, gradient = criterion(fixed + np.exp(logs) @ weights)
        return value, np.exp(logs) * (weights @ gradient)

    options = {"ftol": 1e-13, "gtol": 1e-4, "maxfun": 200}
    found = [
        minimize(
            in_logs,
            np.clip(start, low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([low, high]),
            options=options,
        )
        for start in starts
    ]
    return min(found, key=lambda result: result.fun).x
