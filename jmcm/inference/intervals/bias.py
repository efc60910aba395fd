"""The allowance that the intervals of a penalized fit make for its smoothing bias.

A penalty flattens a curve where it bends most, and REML often leaves only a line. So intervals
are those of a fit with less smoothing, which one linear solve gives. The estimates stay.
"""

from typing import NamedTuple, Self

import numpy as np

from jmcm.core.stacks import gram
from jmcm.core.symmetric import square_root
from jmcm.inference.standard_errors.uncertainty import Uncertainty
from jmcm.solvers.penalized.tuning import landmarks
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

_RELAXED = 0.1  # of the smaller of λ and the λ that is heavy smoothing
# A subject's score for the covariance is like a product of two normals. Its kurtosis, which
# falls in a cluster's sum, gives Satterthwaite's degrees of freedom for the sandwich.
_EXCESS_KURTOSIS = 6


class LessSmooth(NamedTuple):
    """How the parameters move under relaxed penalties, and the uncertainty that is left."""

    shift: Array
    root: Array
    degrees: float

    @classmethod
    def of(
        cls, solution: Solution, uncertainty: Uncertainty, is_sandwich: bool
    ) -> Self | None:
        """Relax the penalties of the variance and the dependence, if there are any."""
        smoothing, problem = solution.ending.smoothing, solution.problem
        n_mean = problem.model.widths["mean"]
        if smoothing is None or solution.failure or not solution.penalty[n_mean:].any():
            return None
        weights = problem.penalties * solution.is_free
        is_relaxed = weights[:, n_mean:].any(axis=1)
        heavy = np.exp(
            landmarks(weights[is_relaxed], solution.score_sums.information)[2]
        )
        relaxed = (
            _RELAXED * np.minimum(smoothing[is_relaxed], heavy) @ weights[is_relaxed]
        )
        released = np.maximum(solution.penalty - relaxed, 0.0)
        released[:n_mean] = 0.0
        # In the basis of the model's root, the penalized information is the identity.
        root, correction = uncertainty.model_root, uncertainty.correction
        lost = root.T * released @ root
        bread = np.linalg.solve(np.eye(len(lost)) - lost, root.T).T
        n_units = problem.stats.n_units
        kurtosis = 3 + _EXCESS_KURTOSIS * n_units / problem.stats.n_subjects
        return cls(
            bread @ (root.T @ (released * solution.params)),
            bread @ square_root(gram(correction) - lost),
            2 * n_units / (kurtosis - 1) if is_sandwich else np.inf,
        )
