"""The modified Cholesky decomposition (Pourahmadi, 1999)."""

from functools import cached_property

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.triangular import diagonal, invert_lower
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky
from jmcm.structures.tangents import PairTangents, Tangents
from jmcm.typing import Array

_MANY_COLUMNS = 16


class MCD(Structure):
    """(I − A) Σ (I − A)' = D: each visit is regressed on the earlier ones."""

    name = "mcd"
    title = "modified Cholesky"
    variance_meaning = "log innovation variance"
    dependence_meaning = "autoregressive coefficient"

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _Autoregression(grid, log_variance, params)

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        root = np.linalg.cholesky(covariance)
        return 2 * np.log(root.diagonal()), -np.linalg.inv(root / root.diagonal())


class _Autoregression(GridCholesky):
    """C⁻¹ = D^-½ (I − A) is explicit, so the gradient needs no solve."""

    def __init__(self, grid: Grid, log_variance: Array, params: Array) -> None:
        self.grid = grid
        self.log_sd = log_variance / 2
        self.scale = np.exp(self.log_sd)[:, :, None]
        #: I − A.
        self.unit = grid.to_matrices(-grid.predict_dependence(params))
        diagonal(self.unit)[...] = 1.0

    @cached_property
    def whitener(self) -> Array:
        return self.unit / self.scale

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        return invert_lower(self.whitener)

    def whiten(self, values: Array) -> Array:
        return self.unit @ values / self.scale

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        weighted = whitened / self.scale
        on_pairs = self.grid.dependence.dot(self.grid.products(weighted, resid))
        return self.unit.mT @ weighted, self.in_params(whitened, whitened, on_pairs)

    def tangents(self) -> Tangents:
        grid, width = self.grid, len(self.grid.dependence)
        if width < _MANY_COLUMNS:
            return super().tangents()
        cells = np.zeros((*grid.shape, width))
        cells.reshape(-1, width)[grid.pairs] = grid.dependence_by_pair
        cells = self.root.mT[:, None] @ cells
        cells /= self.scale[..., None]
        return PairTangents(grid.variance / 2, cells, grid.pairs)

    def dependence_tangents(self) -> Array:
        grid = self.grid
        return (
            grid.to_matrices(grid.dependence / self.scale.take(grid.later)) @ self.root
        )
