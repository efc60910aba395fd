"""Restricted maximum likelihood: the likelihood less ½ log |X'Σ⁻¹X|.

That term does not involve the mean's parameters, so maximizing over all parameters
at once gives generalized least squares for those, and REML for the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import gram
from jmcm.core.symmetric import inverse_root
from jmcm.observations.direct import LOG_2PI
from jmcm.observations.linearization import Linearization
from jmcm.solvers.equations import Equations, mean_information
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.sufficient import sums_of
from jmcm.solvers.problem import Problem
from jmcm.typing import Array


@dataclass(frozen=True)
class RestrictedEquations(Equations):
    """Scores in which each subject has its share of the REML correction.

    Attributes
    ----------
    mean_root : ndarray
        F, such that FF' = (X'Σ⁻¹X)⁻¹.
    """

    mean_root: Array

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        linearized = super().linearize(batch, params)
        scores = linearized.scores.copy()
        share = linearized.tangents.quadratic(self._orthonormal(linearized))
        scores[len(linearized.mean) :] += share
        return replace(linearized, scores=scores)

    def adjustments(self, problem: Problem, params: Array) -> tuple[Array, Array]:
        """Return the terms that Satterthwaite's approximation and REML's information need.

        The first is the information on the covariance parameters that estimating the mean
        costs. The second is the derivative of F⁻¹ Cov(β) F'⁻¹ in each covariance parameter.
        """
        sums, own, found = sums_of(problem, True), params[len(self.mean_root) :], None
        if sums is not None and sums.can_serve(own):
            found = sums.on_columns(own, self.mean_root)
        squares, slopes = found or problem.total(self._adjustments, params)
        return squares - gram(slopes) / 2, slopes

    def observed(self, problem: Problem, params: Array) -> tuple[Array, Array]:
        """Return the same for the observed information, at a maximum of a linear covariance.

        The first term is then to be added to the negative of the expected information.
        """
        squares, forms = problem.total(self._on_residuals, params)
        slopes = forms[:, 1:, 1:]
        return squares - gram(forms[:, 0, 1:]) - gram(slopes) / 2, slopes

    def _on_residuals(self, batch: Batch, params: Array) -> tuple[Array, Array]:
        linearized = super().linearize(batch, params)
        resid, columns = linearized.whitened[None], self._orthonormal(linearized)
        return linearized.tangents.on_columns(np.concatenate([resid, columns]))

    def curvature_of_mean(self, problem: Problem, params: Array, root: Array) -> Array:
        """Sum Kenward and Roger's F'X'P ∂Σ P ∂Σ PXF over the columns of `root`."""
        return problem.total(self._curvature_of_mean, params, root)[0]

    def _curvature_of_mean(
        self, batch: Batch, params: Array, root: Array
    ) -> tuple[Array]:
        linearized = super().linearize(batch, params)
        return (linearized.tangents.along(self._orthonormal(linearized), root),)

    def _adjustments(self, batch: Batch, params: Array) -> tuple[Array, Array]:
        linearized = super().linearize(batch, params)
        return linearized.tangents.on_columns(self._orthonormal(linearized))

    def _orthonormal(self, linearized: Linearization) -> Array:
        return np.tensordot(self.mean_root, linearized.mean, axes=(0, 0))


class RestrictedLikelihood(Likelihood):
    """The restricted log-likelihood, for the conditioned design."""

    def equations(self, params: Array) -> Equations:
        return RestrictedEquations(self.problem.model, self._mean_root(params))

    def _restriction(self, params: Array) -> tuple[float, Array]:
        root = self._mean_root(params)
        return np.linalg.slogdet(root)[1] + len(root) * LOG_2PI / 2, root

    def _mean_root(self, params: Array) -> Array:
        information = mean_information(self.problem, params)
        if not np.isfinite(information).all():
            raise np.linalg.LinAlgError("The covariance has overflowed.")
        return inverse_root(information)
