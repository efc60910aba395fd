"""What every solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jmcm.core.panel import Covariates, Panel
from jmcm.solvers.block_cholesky import BlockCholesky
from jmcm.solvers.equations import Equations, ScoreSums
from jmcm.solvers.kernel.curves import MeanCurve, VarianceCurve
from jmcm.solvers.problem import Problem
from jmcm.solvers.response_model import ResponseModel
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.typing import Array


@dataclass(frozen=True)
class Controls:
    """Where a solver starts, in the basis of the fit, and when it stops.

    `starts` is the number of starts to add to the search for a higher maximum. With 0 there is
    no such search.
    """

    start: Array | None = None
    maxiter: int = 500
    tol: float = 1e-12
    starts: int | None = None


@dataclass(frozen=True)
class Predictor:
    """The part of a fit that predicts: its parameters and any kernel curves."""

    model: ResponseModel
    params: Array
    curves: Mapping[str, MeanCurve | VarianceCurve] = field(default_factory=dict)

    def block(self, component: str) -> Array:
        return self.params[self.model.slices[component]]

    def linear(self, component: str, covariates: Covariates) -> Array:
        """Evaluate g(μ), log σ², the dependence predictor or the correlation."""
        if component in self.curves:
            return self.curves[component].value(covariates)
        structure = self.model.structure
        if component == "dependence" and isinstance(structure, ParametricCorrelation):
            return structure.at_pairs(covariates.linear.T, self.block(component))[0]
        return covariates.predict(self.block(component))

    def mean(self, panel: Panel) -> Array:
        return self.model.mean(self.linear("mean", panel.mean))

    def residuals(self, panel: Panel) -> Array:
        """Return the residuals whose covariance is Σ: for a family, the Pearson residuals."""
        return self.model.standardize(panel.response, self.linear("mean", panel.mean))[
            0
        ]

    def raw_residuals(self, panel: Panel) -> Array:
        """Return y − μ."""
        return self.residuals(panel) * self.sd(panel)

    def sd(self, panel: Panel) -> Array:
        """Return √v(μ) for each row."""
        sd = self.model.family.sd(self.mean(panel))
        return np.ones(len(panel.time)) if sd is None else sd

    def normalized_residuals(self, panel: Panel) -> Array:
        """Return the residuals multiplied by the inverse Cholesky factor of Σ."""
        return self.block_cholesky(panel).whiten(self.residuals(panel))

    @property
    def nu(self) -> float:
        """The family's degrees of freedom."""
        return self.model.family.nu(self.block("distribution"))

    @property
    def inflation(self) -> float:
        """The covariance as a multiple of the scale matrix Σ."""
        return self.model.family.inflation(self.block("distribution"))

    def block_cholesky(self, panel: Panel) -> BlockCholesky:
        """Factor the fitted covariances of any subjects."""
        if "variance" in self.curves:
            known = self.linear("variance", panel.variance)
            panel = replace(panel, variance=replace(panel.variance, offset=known))
        return BlockCholesky(panel, self.model, self.params)


@dataclass(frozen=True)
class Solution:
    """Fitted parameters in the conditioned basis, and the inputs of their standard errors.

    Attributes
    ----------
    problem : Problem
        The data that `equations` are summed over.
    equations : Equations
    params : ndarray
    llf : float
    score_sums : ScoreSums
    is_free : ndarray
        False for a parameter that is held at a bound, or has no effect.
    penalty : ndarray
        The diagonal of the total penalty.
    n_iter : int
    failure : str or None
        Why the fit did not converge.
    curves : dict
        The kernel estimates, by component.
    details : dict
        What only one method has, such as its smoothing parameters.
    """

    problem: Problem
    equations: Equations
    params: Array
    llf: float
    score_sums: ScoreSums
    is_free: Array
    penalty: Array
    n_iter: int
    failure: str | None
    curves: Mapping[str, MeanCurve | VarianceCurve] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.problem.model, self.params, self.curves)
