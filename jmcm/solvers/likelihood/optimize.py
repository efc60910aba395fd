"""Maximization within bounds: Fisher scoring to begin with, then BFGS.

Scoring alone zigzags where the observed information is far from the expected, as it
is in small samples. BFGS, started from the expected information, learns the
difference at the cost of gradients alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jmcm.core.symmetric import solve
from jmcm.solvers.trace import show_start, show_step
from jmcm.typing import Array

_SUFFICIENT_RISE = 1e-4
_MOST_TRIALS = 40
_SHORT_STEP = 0.2  # a share of the Newton step below which its direction is at fault
_LEAST_DAMPING = 1e-3
# With no dependence, as at a start, a formula's terms can mimic a random effect's. Without
# this damping, rounding would choose between them, and so choose the peak that is reached.
_FIRST_DAMPING = 1e-7
# For pruning: the most that a run may yet gain, as a multiple of its last step and of its next.
_GAIN_BOUND = 10
_MOST_IDLE = 8  # steps in a row that gain nothing beyond rounding
_ROUNDING = 1e-13  # of the objective, relative to its size
#: A decrement that counts as converged when rounding stops further progress.
STALLED_TOL = 1e-6


class Objective(Protocol):
    """A function to maximize."""

    #: A step that gains more than this leaves the expected information out of date.
    large_gain: float
    #: Whether the last point evaluated shows the function to have no maximum.
    is_unbounded: bool

    def evaluate(self, params: Array) -> tuple[float, Array]:
        """Return the value, −inf where there is none, and the gradient."""

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        """Return the expected negative Hessian. `is_last` if the search may end here."""


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    `status` is "converged" or says why not. A rough search that has converged also gives the
    `curvature` that it learnt.
    """

    params: Array
    value: float
    n_iter: int
    status: str
    curvature: Array | None = None


def maximize(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    *,
    maxiter: int,
    tol: float,
    curvature: Array | None = None,
    rough: bool = False,
    reach: float = np.inf,
    should_prune: Callable[[Array, float], bool] | None = None,
    floor: float = -np.inf,
    patience: float = np.inf,
    least_gain: float = 0.0,
) -> Optimum:
    """Maximize until the Newton decrement, which has no units, is below `tol`.

    `curvature` approximates the negative Hessian at the start, if that is known. A `rough`
    search does not confirm its end with the true information. No step is longer than `reach`,
    as a squared distance in standard errors. A search is pruned at a point where `should_prune`
    holds of the parameters and the value, or once it clearly cannot reach the value `floor`.
    It has stalled once `patience` steps in a row have not halved the decrement, although
    the later half of them had a fresh curvature. No step is shortened until it promises less
    than `least_gain`, which is the noise of the objective.
    """
    params = np.clip(start, lower, upper)
    value, gradient = objective.evaluate(params)
    show_start(value)
    if not np.isfinite(value):
        return Optimum(params, value, 0, "undefined")
    is_exact = curvature is None
    if curvature is None:
        curvature = objective.curvature(params)
    n_iter, n_idle, least_decrement, damping, gain = 0, 0, np.inf, _FIRST_DAMPING, 0.0
    to_halve, halved_at = np.inf, 0
    while True:
        if objective.is_unbounded or not np.isfinite(curvature).all():
            return Optimum(params, value, n_iter, "unbounded")
        if should_prune is not None and should_prune(params, value):
            return Optimum(params, value, n_iter, "pruned")
        target = _newton_target(curvature, gradient, params, lower, upper)
        decrement = gradient @ (target - params)
        if (
            n_iter
            and value + _GAIN_BOUND * max(decrement, gain) < floor
            and decrement > tol
        ):
            return Optimum(params, value, n_iter, "pruned")
        reaches_bound = (
            (target != params) & ((target == lower) | (target == upper))
        ).any()
        is_done = abs(decrement) < tol and not reaches_bound
        if decrement < to_halve / 2 or gain > objective.large_gain:
            to_halve, halved_at = decrement, n_iter
        found, is_moving = None, n_idle < _MOST_IDLE and n_iter - halved_at < patience
        if not is_done and n_iter < maxiter and is_moving:
            if damping:  # near a ridge, Newton's step runs along it and far too far
                damped = curvature + damping * np.diag(curvature.diagonal())
                target = _newton_target(damped, gradient, params, lower, upper)
            if (distance := gradient @ (target - params)) > reach:
                target = params + np.sqrt(reach / distance) * (target - params)
            found = _line_search(
                objective,
                params,
                value,
                target,
                gradient @ (target - params),
                least_gain,
            )
        if found is None:
            # Only the true information may end the search.
            if not is_exact and not rough:
                curvature, is_exact = objective.curvature(params, is_last=True), True
                continue
            if is_done or (n_iter < maxiter and abs(decrement) < STALLED_TOL):
                learnt = curvature if rough else None
                return Optimum(params, value, n_iter, "converged", learnt)
            status = "maxiter" if n_iter >= maxiter else "stalled"
            return Optimum(params, value, n_iter, status)

        n_iter += 1
        gain = found[1] - value
        has_progressed = gain > _ROUNDING * abs(value) or decrement < least_decrement
        n_idle = 0 if has_progressed else n_idle + 1
        least_decrement = min(least_decrement, decrement)
        step, change = found[0] - params, gradient - found[2]
        params, value, gradient, length = found
        show_step(n_iter, value, decrement, length)
        if length < _SHORT_STEP and n_iter > 3:
            damping = min(max(10 * damping, _LEAST_DAMPING), 1.0)
        elif length == 1:
            damping = damping / 10 * (damping > _LEAST_DAMPING)
        is_slow = n_iter - halved_at >= patience / 2
        is_exact = gain > objective.large_gain or reaches_bound or is_slow
        if is_exact:
            curvature = objective.curvature(params)
        else:
            curvature = _bfgs_update(curvature, step, change)


def _newton_target(
    curvature: Array, gradient: Array, params: Array, lower: Array, upper: Array
) -> Array:
    """Maximize the quadratic model, holding each parameter at any bound that it reaches."""
    is_free = curvature.diagonal() > 0
    is_free &= ((params > lower) | (gradient > 0)) & ((params < upper) | (gradient < 0))
    if is_free.all():
        target = params + solve(curvature, gradient)
        if ((lower <= target) & (target <= upper)).all():
            return target
    target = params.copy()
    while is_free.any():
        slope = gradient - curvature.dot(target - params)
        step = np.zeros(len(params))
        step[is_free] = solve(curvature[is_free][:, is_free], slope[is_free])
        if ((lower <= (reached := target + step)) & (reached <= upper)).all():
            return reached
        bound = np.where(step > 0, upper, lower)
        room = np.full(len(params), np.inf)
        np.divide(bound - target, step, out=room, where=step != 0)
        first = room.argmin()
        if room[first] >= 1:
            return target + step
        target += room[first] * step
        target[first], is_free[first] = bound[first], False
    return target


def _line_search(
    objective: Objective,
    params: Array,
    value: float,
    target: Array,
    slope: float,
    least_gain: float,
) -> tuple[Array, float, Array, float] | None:
    noise = _ROUNDING * max(abs(value), 1.0)
    length, trial = 1.0, target
    for _ in range(_MOST_TRIALS if slope > -noise else 0):
        reached, gradient = objective.evaluate(trial)
        if reached >= value + _SUFFICIENT_RISE * length * slope - noise:
            return trial, reached, gradient, length
        # The peak of the parabola through what is known, within limits.
        shortfall = value + length * slope - reached
        length *= min(max(length * slope / (2 * shortfall), 0.1), 0.5)
        if length < _SHORT_STEP and abs(length * slope) < least_gain:
            break
        trial = params + length * (target - params)
    objective.is_unbounded = False  # that was said of a point that is not taken
    return None


def _bfgs_update(curvature: Array, step: Array, change: Array) -> Array:
    """Update with Powell's damping, which keeps the matrix positive definite."""
    predicted = curvature @ step
    expected, observed = step @ predicted, step @ change
    if not expected > 0:
        return curvature
    if observed < 0.2 * expected:
        share = 0.8 * expected / (expected - observed)
        change = share * change + (1 - share) * predicted
        observed = 0.2 * expected
    return (
        curvature
        + change[:, None] * (change / observed)
        - predicted[:, None] * (predicted / expected)
    )
