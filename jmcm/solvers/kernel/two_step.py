"""Scores of the correlation that allow for the kernel variance being estimated.

Fan and Wu's Theorem 3 takes the variance function as known. A strong correlation is
sensitive to it, and its standard errors are then too small by as much as half.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.solvers.block_cholesky import BlockCholesky
from jmcm.solvers.equations import Equations, Linearization
from jmcm.solvers.kernel.curves import VarianceCurve
from jmcm.solvers.response_model import ResponseModel
from jmcm.typing import Array


@dataclass(frozen=True)
class TwoStepEquations(Equations):
    """The Gaussian scores, corrected for each row's effect on the estimated variance curve."""

    through_variance: Array

    @classmethod
    def of(
        cls,
        model: ResponseModel,
        block_cholesky: BlockCholesky,
        variance: VarianceCurve,
    ) -> Self:
        # The information between a parameter and a row's log variance: ½ (∂Σ Σ⁻¹)ⱼⱼ.
        crossed = np.zeros((model.widths["dependence"], len(variance.squares)))
        for batch, cholesky in block_cholesky:
            tangents = cholesky.tangents().lower
            changes = cholesky.root @ (tangents + tangents.mT)
            halves = np.sum(changes * cholesky.whitener.mT, axis=3, keepdims=True) / 2
            batch.scatter(np.repeat(halves, batch.n_sharing, axis=3), crossed)
        weights = variance.smoother.transposed(
            (crossed / np.exp(variance.value(block_cholesky.panel.variance))).T
        )
        return cls(model, weights.T * variance.resid)

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        linearized = super().linearize(batch, params)
        linearized.scores[self.model.slices["dependence"]] -= batch.gather(
            self.through_variance
        ).sum(axis=2)
        return linearized
