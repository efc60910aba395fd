"""The penalized maximum of the likelihood itself, by a proximal quasi-Newton method."""

from typing import NamedTuple

import numpy as np

from jmcm.core.symmetric import inverse_root
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.regularized.penalties import Lasso
from jmcm.solvers.regularized.quadratic import Quadratic, Sizes
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

_TOL = 1e-11  # of the squared step, in standard errors
_MOST_STEPS = 300
_ROUNDING = 1e-12  # of the objective, as a share of it
# An integrated likelihood and its gradient agree only to the error of the rule, so that a
# step as short as this may gain nothing.
_SHORT = 1e-4


class Shrunken(NamedTuple):
    """Penalized parameters, and the sizes of their terms, of which some are exactly zero."""

    params: Array
    sizes: Array
    converged: bool = True


def penalized_maximum(
    solution: Solution, quadratic: Quadratic, penalty: Lasso
) -> Shrunken:
    """Iterate the quadratic approximation about a full fit to the true penalized maximum.

    Any smoothing parameters, and any parameters on their boundary, stay as in the full fit.
    """
    problem, sizes = solution.problem, quadratic.sizes
    likelihood = objective_of(problem, None, solution.penalty)
    box = Start.of(problem).searches(problem)[-1]
    curvature = solution.score_sums.information + np.diag(solution.penalty)

    def evaluate(params: Array, coordinates: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient = likelihood.evaluate(params)
        cost = sizes.n_subjects * penalty.values(sizes.lengths(coordinates)).sum()
        return value - cost, gradient

    params, coordinates, damping = solution.params, quadratic.unpenalized, 1.0
    value, gradient = evaluate(params, coordinates)
    for _ in range(_MOST_STEPS):
        is_held = np.where(gradient > 0, params >= box.upper, params <= box.lower)
        local = _about(
            sizes, params, gradient, damping * curvature, solution.is_free & ~is_held
        )
        proposal = local.maximize(penalty, coordinates)
        moved = np.clip(local.params(proposal), box.lower, box.upper)
        step = moved - params
        length = damping**2 * (step @ curvature @ step)
        if length < _TOL:
            return Shrunken(moved, sizes.lengths(proposal))
        new_value, new_gradient = evaluate(moved, proposal)
        if new_value >= value - _ROUNDING * abs(value):
            curvature = _updated(curvature, step, gradient - new_gradient)
            params, coordinates, value, gradient = (
                moved,
                proposal,
                new_value,
                new_gradient,
            )
            damping = max(damping / 4, 1.0)
        elif length < _SHORT and damping > 4:
            return Shrunken(params, sizes.lengths(coordinates))
        else:
            damping *= 4  # unlike a line search, this keeps the zeros exact
    return Shrunken(params, sizes.lengths(coordinates), converged=False)


def _about(
    sizes: Sizes, params: Array, gradient: Array, curvature: Array, is_free: Array
) -> Quadratic:
    root = np.zeros((len(params), is_free.sum()))
    root[is_free] = inverse_root(curvature[np.ix_(is_free, is_free)])
    return Quadratic(sizes, params + root @ (root.T @ gradient), root)


def _updated(curvature: Array, step: Array, fall: Array) -> Array:
    """Apply the BFGS update, unless the likelihood is nearly flat or convex along the step."""
    expected = curvature @ step
    if not step @ fall > 0.01 * (step @ expected):
        return curvature
    learnt = np.outer(fall, fall) / (step @ fall)
    return curvature + learnt - np.outer(expected, expected) / (step @ expected)
