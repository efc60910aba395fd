"""The log-likelihood as a function to maximize."""

import math
from copy import copy
from typing import Any, Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.observations.model import ResponseModel
from jmcm.solvers.equations import Equations, ScoreSums, expected_information
from jmcm.solvers.likelihood.average_information import AverageInformation
from jmcm.solvers.likelihood.optimize import Optimum, maximize
from jmcm.solvers.problem import Problem
from jmcm.typing import Array

# The gain for each row beyond which the information is computed afresh.
_LARGE_GAIN = 0.05


class Likelihood:
    """The log-likelihood less ½ Σ penalty × parameter².

    Parameters
    ----------
    problem : Problem
    least_log_sd : float
        The log standard deviation below which a row's variance has collapsed.
    penalty : ndarray, optional
    """

    #: When an optimization is given up, as `maximize` describes.
    patience, least_gain = math.inf, 0.0

    def __init__(
        self,
        problem: Problem,
        least_log_sd: float = -np.inf,
        penalty: Array | None = None,
    ) -> None:
        self.problem = problem
        self.least_log_sd = least_log_sd
        n_params = problem.model.n_params
        self.penalty = np.zeros(n_params) if penalty is None else penalty
        self.large_gain = _LARGE_GAIN * problem.stats.n_rows
        # An unstructured covariance has too many parameters for BFGS to learn.
        if problem.model.structure.owns_variances:
            self.large_gain = 1.0
        self.is_unbounded = False
        self._last: tuple[Array, ScoreSums] | None = None

    def maximize(
        self,
        start: Array,
        lower: Array,
        upper: Array,
        *,
        is_given: bool,
        **options: Any,
    ) -> Optimum:
        """Find the nearest maximum within some bounds. The options are those of `maximize`.

        If the start `is_given` by the caller, its mean must be used too.
        """
        if not self.penalty.any() and AverageInformation.suits(self.problem):
            steered = AverageInformation(self, self.problem)
            found = maximize(steered, start, lower, upper, **options)
            if found.status in ("converged", "pruned"):
                return found
        return maximize(self, start, lower, upper, **options)

    def value(self, params: Array) -> float:
        """Return the penalized log-likelihood without its gradient."""
        try:
            (value,) = self.problem.total(_log_likelihood, self.problem.model, params)
            value += self._restriction(params)[0]
        except np.linalg.LinAlgError:
            return -np.inf
        value -= float(self.penalty @ params**2) / 2
        return float(value) if np.isfinite(value) else -np.inf

    def evaluate(self, params: Array) -> tuple[float, Array]:
        """Return the penalized log-likelihood and its gradient."""
        try:
            restriction, mean_root = self._restriction(params)
            value, gradient, n_collapsed = self.problem.total(
                _contribution, self.problem.model, params, self.least_log_sd, mean_root
            )
        except np.linalg.LinAlgError:  # a correlation that is not positive definite
            return -np.inf, np.zeros(len(params))
        value += restriction
        if not math.isfinite(value) or not np.isfinite(gradient).all():
            return -np.inf, np.zeros(len(params))
        self.is_unbounded = n_collapsed > 0
        pull = self.penalty * params
        return value - float(pull @ params) / 2, gradient - pull

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        if is_last:  # the standard errors will need the scores too
            return self.score_sums(params).information + np.diag(self.penalty)
        return expected_information(self.problem, params) + np.diag(self.penalty)

    def known_curvature(self, params: Array) -> Array | None:
        """Return the curvature if the information at these parameters is at hand."""
        if self._last is None or not np.array_equal(self._last[0], params):
            return None
        return self.curvature(params, is_last=True)

    def with_penalty(self, penalty: Array) -> Self:
        """Change the penalty, and keep the information that was last computed."""
        changed = copy(self)
        changed.penalty, changed.is_unbounded = penalty, False
        return changed

    def equations(self, params: Array) -> Equations:
        return Equations(self.problem.model)

    def score_sums(self, params: Array) -> ScoreSums:
        """Sum the scores and the information, reusing the last result if possible."""
        if self._last is None or not np.array_equal(self._last[0], params):
            self._last = params, self.equations(params).score_sums(self.problem, params)
        return self._last[1]

    def flat_directions(self, params: Array) -> Array | None:
        """Return, as columns, the directions in which the maximum lies at infinity, if any."""
        return None

    def _restriction(self, params: Array) -> tuple[float, Array | None]:
        """Return REML's term of the log-likelihood, and a root of (X'Σ⁻¹X)⁻¹."""
        return 0.0, None


def _log_likelihood(batch: Batch, model: ResponseModel, params: Array) -> tuple[float]:
    return (model.observation.log_likelihoods(model.at(batch, params)).sum(),)


def _contribution(
    batch: Batch,
    model: ResponseModel,
    params: Array,
    least_log_sd: float,
    mean_root: Array | None,
) -> tuple[float, Array, int]:
    return model.observation.gradient(model.at(batch, params), least_log_sd, mean_root)
