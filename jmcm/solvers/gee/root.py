"""The root of any set of estimating equations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jmcm.core.symmetric import inverse_root
from jmcm.solvers.likelihood.optimize import STALLED_TOL
from jmcm.solvers.solution import Controls
from jmcm.typing import Array

_DIFFERENCE = 1e-5  # in standard errors
_OUT_OF_RANGE = 1e50  # stands for scores that overflow


class Root(NamedTuple):
    """Where a search for a root ended."""

    params: Array
    n_steps: int
    is_solved: bool


def find_root(
    scores: Callable[[Array], Array],
    information: Array,
    start: Array,
    controls: Controls,
    slopes: Array | None = None,
) -> Root:
    """Solve ``scores(params) = 0`` by Powell's hybrid method.

    `information` approximates the negative Jacobian at `start`, and `slopes` is any better
    estimate of the Jacobian. The equations need not be the gradient of anything.
    """
    # In these coordinates the expected Jacobian is −I.
    basis = inverse_root(information)

    known: dict[
        bytes, Array
    ] = {}  # scipy asks for the scores at the start more than once

    def standardized(move: Array) -> Array:
        if move.tobytes() not in known:
            known[move.tobytes()] = scores(start + basis @ move)
        score = known[move.tobytes()]
        if not np.isfinite(score).all():
            return np.full(len(move), _OUT_OF_RANGE)
        score = basis.T @ score
        # MINPACK's own tolerance is on the step, but it also stops at an exact zero.
        return score * (score @ score >= controls.tol)

    def jacobian(move: Array) -> Array:
        if move.any():
            return scipy.optimize.approx_fprime(move, standardized, _DIFFERENCE)
        return -np.eye(len(move)) if slopes is None else basis.T @ slopes @ basis

    options = {"maxfev": max(controls.maxiter, 1), "xtol": 1e-14}
    found = scipy.optimize.root(
        standardized, np.zeros(len(start)), jac=jacobian, options=options
    )
    is_solved = bool(found.fun @ found.fun < STALLED_TOL)
    return Root(start + basis @ found.x, found.nfev, is_solved)
