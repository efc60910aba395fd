"""No correlation within subjects."""

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.triangular import embed_diagonal
from jmcm.structures.cholesky import GridCholesky
from jmcm.structures.correlation.base import Correlation
from jmcm.structures.serial.system import Mixture
from jmcm.typing import Array


class Independence(Correlation):
    """Σ = D. Robust standard errors still allow for correlation within subjects."""

    name = "independence"
    title = "uncorrelated visits"
    allows_ties = True
    time_use = "identity"

    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        return np.zeros(len(lags)), np.zeros((0, len(lags)))

    def mixture(self, params: Array) -> Mixture:
        return Mixture(
            np.zeros((1, 1)), np.zeros((1, 1)), np.zeros((0, 1, 1)), np.zeros((0, 1, 1))
        )

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _Diagonal(grid, log_variance)


class _Diagonal(GridCholesky):
    def __init__(self, grid: Grid, log_variance: Array) -> None:
        self.grid = grid
        self.log_sd = log_variance / 2
        self.scale = np.exp(self.log_sd)

    @property
    def root(self) -> Array:  # type: ignore[override]
        return embed_diagonal(self.scale)

    @property
    def whitener(self) -> Array:
        return embed_diagonal(1 / self.scale)

    def whiten(self, values: Array) -> Array:
        return values / self.scale[:, :, None]

    def whiten_each(self, stack: Array) -> Array:
        return self.whiten(stack)

    def colour(self, values: Array) -> Array:
        return values * self.scale[:, :, None]

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        return self.whiten(whitened), self.in_params(whitened, whitened, np.zeros(0))

    def dependence_tangents(self) -> Array:
        return np.zeros((0, *self.grid.shape))
