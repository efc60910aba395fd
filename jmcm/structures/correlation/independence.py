"""No correlation within subjects."""

import numpy as np

from jmcm.core.batch import Array, Batch
from jmcm.core.stats import PanelStats
from jmcm.core.triangular import embed_diagonal
from jmcm.structures.base import Search
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.correlation.base import Correlation


class Independence(Correlation):
    """Σ = D. Robust errors still allow for correlation within subjects."""

    name = "independence"
    title = "uncorrelated visits"
    allows_ties = True

    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        return np.zeros(len(lags)), np.zeros((0, len(lags)))

    def cholesky(self, batch: Batch, log_variance: Array, params: Array) -> Cholesky:
        return _Diagonal(batch, log_variance)

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        return [Search([np.zeros(0)], np.zeros(0), np.zeros(0))]


class _Diagonal(Cholesky):
    def __init__(self, batch: Batch, log_variance: Array) -> None:
        self.batch = batch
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

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array, Array]:
        return self.whiten(whitened), self.in_variance(whitened, whitened), np.zeros(0)

    def variance_tangents(self) -> Array:
        return embed_diagonal(self.batch.variance / 2)

    def dependence_tangents(self) -> Array:
        return np.zeros((0, *self.batch.is_pair.shape))
