"""The likelihood of a plain linear mixed model, from each subject's sufficient statistics.

With independent residuals of one variance, a subject enters only through Z'Z and Z'[X r]. An
evaluation then takes matrices of the size of G, whatever the number of visits.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jmcm.core.stacks import as_rows, contract
from jmcm.core.triangular import diagonal, invert_lower
from jmcm.solvers.likelihood.pattern_sums import (
    Sums,
    is_linear_normal,
    residual_columns,
)
from jmcm.solvers.problem import Problem
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array

_MOST_CELLS = 2**23  # of the rows' products


@dataclass
class EffectSums(Sums):
    """The log-likelihood of the variance's parameter and the effects'.

    Attributes
    ----------
    level : float
        The value of the variance's one column.
    own, crossed : (n, q, q) and (n, q, p + 1) ndarray
        Each subject's Z'Z and Z'[X r], where r has the residuals from `mean`.
    total : ndarray
        [X r]'[X r].
    """

    effects: RandomEffects
    is_restricted: bool
    mean: Array
    level: float
    n_rows: int
    own: Array
    crossed: Array
    total: Array
    last: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, problem: Problem, params: Array, is_restricted: bool) -> Self | None:
        """Form the sums about the mean of some parameters, if the problem is suited to them."""
        model, n_rows = problem.model, problem.stats.n_rows
        if not (
            model.random is not None
            and is_linear_normal(problem)
            and type(model.structure) is Independence
            and model.widths["variance"] == 1
            and n_rows * model.random.size * model.widths["mean"] <= _MOST_CELLS
        ):
            return None
        panel, mean = (
            problem.panels.only("Sums by subject"),
            params[model.slices["mean"]],
        )
        if panel.variance.offset is not None or np.ptp(panel.variance.linear):
            return None
        assert panel.random is not None
        columns, design = residual_columns(panel, mean), panel.random
        if panel.weights is not None:
            design = design * np.sqrt(panel.weights)[:, None]
        own, crossed = (
            np.add.reduceat(design[:, :, None] * each[:, None], panel.starts)
            for each in (design, columns)
        )
        level = panel.variance.linear[0, 0]
        return cls(
            model.random,
            is_restricted,
            mean,
            level,
            n_rows,
            own,
            crossed,
            columns.T @ columns,
        )

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        """Return the expected information, ½ Σ tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ)."""
        variance, _, half = self._factor(params)
        products = (
            self._precision(variance, half) @ self.effects.changes(params[1:])[:, None]
        )
        information = np.empty((len(params), len(params)))
        information[0, 0] = self.n_rows
        information[0, 1:] = information[1:, 0] = diagonal(products).sum(axis=(1, 2))
        information[1:, 1:] = as_rows(products) @ as_rows(products.mT).T
        change = self._from_scaling(params)
        return change @ information @ change.T / 2

    def _evaluate(self, params: Array) -> tuple[float, Array]:
        variance, log_sd, half = self._factor(params)
        absorbed = half @ self.crossed
        flat = absorbed.reshape(-1, len(self.total))
        products = (self.total - flat.T @ flat) / variance
        value, combinations = self._profile(products, params)
        left = self.crossed - (half @ self.own).mT @ absorbed
        scores = (left.reshape(flat.shape) @ combinations.T / variance).reshape(
            *half.shape[:2], -1
        )
        in_covariance = np.tensordot(scores, scores, ([0, 2], [0, 2]))
        in_covariance -= self._precision(variance, half).sum(axis=0)
        in_scaling = np.sum(combinations @ products * combinations) - self.n_rows
        gradient = np.append(
            in_scaling, contract(self.effects.changes(params[1:]), in_covariance)
        )
        return value - log_sd, self._from_scaling(params) @ gradient / 2

    def _factor(self, params: Array) -> tuple[float, float, Array]:
        """Return σ², ½ Σ log |Σ|, and each H for which Σ⁻¹ = (I − ZH'HZ')/σ²."""
        log_variance = self.level * params[0]
        root = self.effects.root(params[1:]) * np.exp(-log_variance / 2)
        # Products of whole stacks are far quicker than one for each subject.
        size, shape = len(root), self.own.shape
        inner = as_rows(self.own) @ np.kron(root, root)
        lower = np.linalg.cholesky(np.eye(size) + inner.reshape(shape))
        log_sd = self.n_rows * log_variance / 2 + np.log(diagonal(lower)).sum()
        half = invert_lower(lower).reshape(-1, size) @ root.T
        return np.exp(log_variance), log_sd, half.reshape(shape)

    def _precision(self, variance: float, half: Array) -> Array:
        """Return each subject's Z'Σ⁻¹Z."""
        absorbed = half @ self.own
        return (self.own - absorbed.mT @ absorbed) / variance

    def _from_scaling(self, params: Array) -> Array:
        """Turn derivatives in log c, where Σ becomes cΣ, into those in σ²'s parameter."""
        change, size = np.eye(len(params)), self.effects.size
        change[0, 1 : 1 + size] = -params[1 : 1 + size]
        change[0] *= self.level
        return change
