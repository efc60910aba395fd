"""The modified Cholesky decomposition (Pourahmadi, 1999)."""

from functools import cached_property

import numpy as np
from scipy import sparse

from jmcm.core.batch import Grid
from jmcm.core.ragged import ranges
from jmcm.core.stacks import gram
from jmcm.core.symmetric import block_diagonal
from jmcm.core.triangular import diagonal, invert_lower
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky
from jmcm.structures.tangents import InnovationTangents, Tangents
from jmcm.typing import Array

_MANY_COLUMNS = 16


class MCD(Structure):
    """(I − A) Σ (I − A)' = D: each visit is regressed on the earlier ones.

    Notes
    -----
    The dependence formula models Aⱼₖ, the coefficient of visit k in the regression of visit
    j on all its earlier visits. The variance formula models log Dⱼⱼ, the log variance of
    that regression's innovation.

    References
    ----------
    Pourahmadi (1999). Joint mean-covariance models with applications to longitudinal data:
    unconstrained parameterisation. Biometrika 86, 677–690.
    """

    name = "mcd"
    title = "modified Cholesky"
    has_innovations = has_units = True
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
        if len(self.grid.dependence) < max(_MANY_COLUMNS, self.grid.shape[1]):
            return super().tangents()
        return _PairTangents(self)

    def tangents_times(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        moved = self.grid.row_sums(resid.take(self.grid.earlier)) / self.scale
        return self.after_variance(whitened, moved)

    def dependence_tangents(self) -> Array:
        grid = self.grid
        return (
            grid.to_matrices(grid.dependence / self.scale.take(grid.later)) @ self.root
        )


class _PairTangents(InnovationTangents):
    """Sums over the pairs, which spare forming a matrix for each of a smooth's many columns."""

    def __init__(self, factor: _Autoregression) -> None:
        self.factor, self.grid = factor, factor.grid
        self.on_diagonal = factor.grid.variance / 2
        self.weights = 1 / factor.scale.take(factor.grid.later)

    @cached_property
    def below(self) -> Array:  # type: ignore[override]
        return self.factor.dependence_tangents()

    def diagonal(self) -> Array:
        return np.concatenate(
            [
                self.on_diagonal,
                np.zeros((len(self.grid.dependence), *self.grid.shape[:2])),
            ]
        )

    def times(self, values: Array) -> Array:
        if values.shape[2] > 1:
            return super().times(values)
        grid = self.grid
        earlier = self.weights * self.factor.colour(values).take(grid.earlier)
        starts = np.searchsorted(grid.later, np.arange(values.size + 1))
        to_rows = sparse.csr_array(
            (earlier, np.arange(len(earlier)), starts),
            shape=(values.size, len(earlier)),
        )
        below = (to_rows @ grid.dependence_by_pair).T.reshape(-1, *values.shape)
        return np.concatenate([self.on_diagonal[..., None] * values, below])

    def quadratic(self, columns: Array) -> Array:
        if len(columns) > 1 or columns.shape[3] > 1:
            return super().quadratic(columns)
        return np.einsum("apjs,pjs->aps", self.times(columns[0]), columns[0])

    def information(self, weights: Array | None = None) -> Array:
        if weights is not None:
            return super().information(weights)
        # Cell (j, l) of B sums the design of each pair (j, k) with k ≥ l, times Cₖₗ/σⱼ.
        grid, size = self.grid, self.grid.shape[1]
        counts, places = grid.later - grid.earlier, np.arange(len(grid.pairs))
        pair, other = places.repeat(counts), ranges(places, counts)
        values = (
            self.factor.root.take(
                grid.earlier[other] * size + grid.earlier[pair] % size
            )
            * self.weights[pair]
        )
        to_cells = sparse.csr_array(
            (values, other, np.append(0, counts.cumsum())), shape=(len(places),) * 2
        )
        cells = to_cells @ grid.dependence_by_pair
        return block_diagonal(2 * gram(self.on_diagonal), cells.T @ cells)
