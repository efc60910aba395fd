"""The alternative Cholesky decomposition (Chen and Dunson, 2003)."""

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.triangular import diagonal
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky, ScaledCholesky
from jmcm.typing import Array


class ACD(Structure):
    """Σ = D^½ (I + A)(I + A)' D^½: the correlations do not depend on D.

    Notes
    -----
    The dependence formula models the strictly lower triangular A, and the variance formula
    models log Dⱼⱼ.

    References
    ----------
    Chen and Dunson (2003). Random effects selection in linear mixed models. Biometrics.
    """

    name = "acd"
    title = "alternative Cholesky"
    has_innovations = True
    variance_meaning = "log innovation variance"
    dependence_meaning = "rescaled moving-average coefficient"

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _RescaledMovingAverage(grid, log_variance, params)

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        root = np.linalg.cholesky(covariance)
        return 2 * np.log(root.diagonal()), root / root.diagonal()[:, None]


class _RescaledMovingAverage(ScaledCholesky):
    def __init__(self, grid: Grid, log_variance: Array, params: Array) -> None:
        super().__init__(grid, log_variance)
        self.shape = grid.to_matrices(grid.predict_dependence(params))
        diagonal(self.shape)[...] = 1.0
        self.log_sd = self.log_scale

    def pull_back(self, dual: Array, whitened: Array) -> Array:
        return self.grid.dependence.dot(self.grid.products(dual, whitened))

    def tangents_times(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        in_shape = self.grid.row_sums(whitened.take(self.grid.earlier))
        return self.after_scale(resid, in_shape, np.zeros(in_shape.shape[:3]))

    def dependence_tangents(self) -> Array:
        return self.inverse_shape @ self.grid.to_matrices(self.grid.dependence)
