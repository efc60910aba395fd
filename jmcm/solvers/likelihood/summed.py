"""A likelihood that comes from sufficient statistics, wherever those are accurate."""

from dataclasses import replace
from typing import Any

import numpy as np

from jmcm.core.symmetric import block_diagonal, inverse_root
from jmcm.solvers.equations import Equations, ScoreSums
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.optimize import Optimum, maximize
from jmcm.solvers.likelihood.reml import RestrictedEquations
from jmcm.solvers.likelihood.sums import Sums
from jmcm.typing import Array

_MOST_STEPS = 40  # after which the rows themselves show better what is wrong


class SummedLikelihood(Likelihood):
    """Has the values of the `dense` likelihood, to which it turns where the `sums` fail."""

    def __init__(self, dense: Likelihood, sums: Sums) -> None:
        super().__init__(dense.problem, dense.least_log_sd)
        self.dense, self.sums, self.own = dense, sums, slice(len(sums.mean), None)

    def maximize(
        self,
        start: Array,
        lower: Array,
        upper: Array,
        *,
        is_given: bool,
        **options: Any,
    ) -> Optimum:
        """Maximize with the mean profiled out, where the covariance is linear.

        Under another covariance the mean decides which of several maxima is reached.
        """
        own, curvature, model = self.own, options.get("curvature"), self.problem.model
        is_linear = model.structure.owns_variances or model.random is not None
        is_held = not options["maxiter"] or np.isfinite(lower[: own.start]).any()
        if is_given or is_held or not is_linear:
            return maximize(self, start, lower, upper, **options)
        profiled: dict[str, Any] = options | {
            "maxiter": min(options["maxiter"], _MOST_STEPS),
            "tol": options["tol"] / 10,
            "curvature": None if curvature is None else curvature[own, own],
        }
        found = maximize(self.sums, start[own], lower[own], upper[own], **profiled)
        if found.status in ("converged", "pruned"):
            start = self.sums.with_best_mean(found.params)
            if self._has_sums(start):
                learnt = (
                    None
                    if found.curvature is None
                    else self._joined(start, found.curvature)
                )
                return replace(found, params=start, curvature=learnt)
        return maximize(self.dense, start, lower, upper, **options)

    def value(self, params: Array) -> float:
        if not self._has_sums(params):
            return self.dense.value(params)
        return self.sums.combine(params[self.own], params[: self.own.start])[0]

    def evaluate(self, params: Array) -> tuple[float, Array]:
        if self._has_sums(params):
            self.is_unbounded = False
            return self.sums.evaluate(params[self.own], params[: self.own.start])
        found = self.dense.evaluate(params)
        self.is_unbounded = self.dense.is_unbounded
        return found

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        if not self._has_sums(params):
            return self.dense.curvature(params, is_last=is_last)
        return self._joined(params, self.sums.curvature(params[self.own]))

    def equations(self, params: Array) -> Equations:
        if not (self.sums.is_restricted and self._has_sums(params)):
            return self.dense.equations(params)
        information = self.sums.products(params[self.own]).matrix[:-1, :-1]
        return RestrictedEquations(self.problem.model, inverse_root(information))

    def score_sums(self, params: Array) -> ScoreSums:
        if not self._has_sums(params):
            return self.dense.score_sums(params)
        combinations = self.sums.combine(params[self.own], params[: self.own.start])[1]
        return self.sums.score_sums(
            params[self.own], combinations
        ) or super().score_sums(params)

    def _has_sums(self, params: Array) -> bool:
        return self.sums.can_serve(params[self.own], self.least_log_sd)

    def _joined(self, params: Array, of_covariance: Array) -> Array:
        of_mean = self.sums.products(params[self.own]).matrix[:-1, :-1]
        return block_diagonal(of_mean, of_covariance)
