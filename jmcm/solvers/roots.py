"""Broyden's method, for estimating equations that are not a gradient."""

from collections.abc import Callable

import numpy as np

from jmcm.core.batch import Array

_DIFFERENCE = 1e-5  # in standard errors
_LENGTHS = 0.5 ** np.arange(12)
_STALLED_TOL = 1e-6


def find_root(
    function: Callable[[Array], Array], size: int, maxiter: int, tol: float
) -> tuple[Array, int, bool]:
    """Solve equations whose Jacobian is near −I, starting from zero.

    Returns the root, the number of steps, and whether the sum of squares is below
    `tol`.
    """
    point, jacobian, is_exact = np.zeros(size), -np.eye(size), False
    value = function(point)
    for n_iter in range(maxiter):
        if value @ value < tol:
            return point, n_iter, True
        direction = np.linalg.lstsq(jacobian, -value, rcond=None)[0]
        for length in _LENGTHS if is_exact else _LENGTHS[:2]:
            step = length * direction
            reached = function(point + step)
            with np.errstate(over="ignore"):
                if reached @ reached < value @ value:
                    break
        else:
            moved = [function(point + shift) for shift in _DIFFERENCE * np.eye(size)]
            if is_exact or not np.isfinite(moved).all():
                return point, n_iter, bool(value @ value < _STALLED_TOL)
            jacobian, is_exact = (np.array(moved) - value).T / _DIFFERENCE, True
            continue
        jacobian += np.outer(reached - value - jacobian @ step, step / (step @ step))
        point, value, is_exact = point + step, reached, False
    return point, maxiter, bool(value @ value < tol)
