"""The moving-average Cholesky decomposition (Zhang and Leng, 2012)."""

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.triangular import diagonal, solve_lower
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky
from jmcm.typing import Array


class MA(Structure):
    """Σ = (I + A) D (I + A)': each visit is regressed on the earlier innovations.

    Notes
    -----
    The dependence formula models Aⱼₖ, the coefficient of the innovation at visit k in the
    response at visit j. The variance formula models the log innovation variance, log Dⱼⱼ.

    References
    ----------
    Zhang and Leng (2012). A moving average Cholesky factor model in covariance modeling for
    longitudinal data. Biometrika 99, 141–150.
    """

    name = "ma"
    title = "moving-average Cholesky"
    has_innovations = has_units = True
    variance_meaning = "log innovation variance"
    dependence_meaning = "moving-average coefficient"

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _MovingAverage(grid, log_variance, params)

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        root = np.linalg.cholesky(covariance)
        return 2 * np.log(root.diagonal()), root / root.diagonal()


class _MovingAverage(GridCholesky):
    def __init__(self, grid: Grid, log_variance: Array, params: Array) -> None:
        self.grid = grid
        self.log_sd = log_variance / 2
        scale = np.exp(self.log_sd)
        self.on_earlier = scale.take(grid.earlier)
        self.root = grid.to_matrices(grid.predict_dependence(params) * self.on_earlier)
        diagonal(self.root)[...] = scale

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        dual = solve_lower(self.root, whitened, transposed=True)
        on_pairs = self.grid.products(dual, whitened) * self.on_earlier
        return dual, self.in_params(
            whitened, whitened, self.grid.dependence.dot(on_pairs)
        )

    def tangents_times(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        innovations = whitened.take(self.grid.earlier) * self.on_earlier
        moved = self.whiten_each(self.grid.row_sums(innovations))
        return self.after_variance(whitened, moved)

    def dependence_tangents(self) -> Array:
        return self.whitener @ self.grid.to_matrices(
            self.grid.dependence * self.on_earlier
        )
