"""The moving-average Cholesky decomposition (Zhang and Leng, 2012)."""

import numpy as np

from jmcm.core.batch import Array, Batch, combine, contract
from jmcm.core.triangular import diagonal, embed_diagonal, solve_lower
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import Cholesky, outer


class MA(Structure):
    """Σ = (I + A) D (I + A)': each visit is regressed on the earlier innovations."""

    name = "ma"
    title = "moving-average Cholesky"
    variance_meaning = "log innovation variance"
    dependence_meaning = "moving-average coefficient"

    def cholesky(self, batch: Batch, log_variance: Array, params: Array) -> Cholesky:
        return _MovingAverage(batch, log_variance, params)

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        root = np.linalg.cholesky(covariance)
        return 2 * np.log(root.diagonal()), root / root.diagonal()


class _MovingAverage(Cholesky):
    def __init__(self, batch: Batch, log_variance: Array, params: Array) -> None:
        self.batch = batch
        self.log_sd = log_variance / 2
        self.scale = np.exp(self.log_sd)[:, :, None]
        self.root = combine(params, batch.dependence)
        diagonal(self.root)[...] = 1.0
        self.root *= self.scale.mT

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array, Array]:
        dual = solve_lower(self.root, whitened, transposed=True)
        return (
            dual,
            self.in_variance(whitened, whitened),
            contract(self.batch.dependence, outer(dual, whitened * self.scale)),
        )

    def variance_tangents(self) -> Array:
        return embed_diagonal(self.batch.variance / 2)

    def dependence_tangents(self) -> Array:
        tangents = self.whitener @ self.batch.dependence
        tangents *= self.scale.mT
        return tangents
