"""A curvature that is cheaper than the expected information, and nearer to the observed.

The normal log-likelihood is −Σ log σⱼ − ½ ‖ε‖² for whitened residuals ε. The Gauss-Newton
curvature of the second term and the squared slopes of the first have the information as their
expectation, like the average information of Gilmour, Thompson and Cullis (1995). It costs m²
for a subject of m rows, and not m³, so it can be renewed at every step that gains much.
"""

from dataclasses import dataclass

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import gram
from jmcm.observations.model import ResponseModel
from jmcm.solvers.likelihood.optimize import Objective
from jmcm.solvers.likelihood.sums import is_linear_normal
from jmcm.solvers.problem import Problem
from jmcm.typing import Array

# A smaller panel gains little, and its path decides more often which maximum is reached.
_LEAST_SUBJECTS, _LEAST_ROWS = 50, 1000


@dataclass
class AverageInformation:
    """A likelihood that is steered by the average information, and ends by its own."""

    likelihood: Objective
    problem: Problem
    large_gain: float = 0.5
    is_unbounded: bool = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Return True for a formula structure alone, on many subjects with their own visits."""
        model, stats = problem.model, problem.stats
        return (
            stats.n_subjects >= _LEAST_SUBJECTS
            and stats.n_rows >= _LEAST_ROWS
            and model.structure.has_formula
            and model.random is None
            and is_linear_normal(problem)
            and all(
                batch.n_sharing == 1 and batch.attendance is None
                for batch in problem.panels.only("This").batches
            )
        )

    def evaluate(self, params: Array) -> tuple[float, Array]:
        found = self.likelihood.evaluate(params)
        self.is_unbounded = self.likelihood.is_unbounded
        return found

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        if is_last:
            return self.likelihood.curvature(params, is_last=True)
        return self.problem.total(_of_batch, self.problem.model, params)[0]


def _of_batch(batch: Batch, model: ResponseModel, params: Array) -> tuple[Array]:
    cholesky, (resid, slopes) = (
        model.cholesky(batch, params),
        model.residuals(batch, params),
    )
    moved, diagonals = cholesky.tangents_times(resid, cholesky.whiten(resid))
    curvature = gram(np.concatenate([cholesky.whiten_each(slopes), moved]))
    curvature[len(slopes) :, len(slopes) :] += gram(diagonals)
    return (curvature,)
