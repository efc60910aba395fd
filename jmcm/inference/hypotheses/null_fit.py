"""The fit under a null hypothesis, for a score test that one step would not bring there."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from jmcm.core.symmetric import inverse_root
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

_MOST_STEPS = 200
_TOL = 1e-8  # of the squared step, in standard errors
_REGROWTH = 1.2
_LONGEST = 1.0  # a step, in the conditioned parameters of the covariance


def null_fit(solution: Solution, contrasts: Array) -> Solution | None:
    """Solve a fit's equations with some contrasts at zero, or return None if that fails.

    The contrasts must be of a formula's coefficients, which have no bounds.
    """
    problem, model = solution.problem, solution.problem.model
    box = Start.of(problem).searches(problem)[-1]
    is_bounded = np.isfinite(box.lower) | np.isfinite(box.upper)
    params = solution.params - np.linalg.pinv(contrasts) @ contrasts @ solution.params
    step, slope, share = np.zeros(len(params)), 0.0, 1.0
    for _ in range(_MOST_STEPS):
        try:
            with np.errstate(all="ignore"):
                sums = solution.equations.score_sums(problem, params)
        except np.linalg.LinAlgError:
            return None
        score = sums.score - solution.penalty * params
        information = sums.information + np.diag(solution.penalty)
        if not (np.isfinite(score).all() and np.isfinite(information).all()):
            return None
        is_held = np.where(score > 0, params >= box.upper, params <= box.lower)
        is_free = (solution.is_free | is_bounded) & ~is_held
        others = np.eye(len(params))[:, is_free] @ null_space(contrasts[:, is_free])
        root = others @ inverse_root(others.T @ information @ others)
        whitened = root.T @ score
        if whitened @ whitened < _TOL:
            return replace(solution, params=params, score_sums=sums, is_free=is_free)
        # Where the expected information is too small, whole steps would swing to and fro.
        has_overshot = score @ step < -slope / 2
        share = share / 2 if has_overshot else min(_REGROWTH * share, 1.0)
        step = root @ whitened
        step *= share / max(np.abs(step[model.widths["mean"] :]).max() / _LONGEST, 1)
        slope = score @ step
        params = np.clip(params + step, box.lower, box.upper)
    return None
