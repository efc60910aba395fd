"""The covariance of the visits that were attended: a submatrix of the schedule's."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import as_rows, combine, gram, multiply, outer
from jmcm.core.triangular import diagonal
from jmcm.structures.cholesky import Cholesky, GridCholesky
from jmcm.structures.tangents import Tangents, lower_half
from jmcm.typing import Array

# Sums over Kronecker products take the fourth power of the visits for each covariance.
_MOST_VISITS = 64
_MOST_SOURCES = 8


class Attended(Cholesky):
    """Σᵢ = Sᵢ Σ Sᵢ', where Sᵢ picks a subject's visits from the grid."""

    def __init__(self, whole: GridCholesky, batch: Batch) -> None:
        assert batch.attendance is not None
        self.whole, self.is_row, self.n_sharing = whole, batch.is_row, batch.n_sharing
        self.source, self.position = batch.attendance
        size = whole.grid.shape[1]
        in_grid = self.source[:, None] * size + self.position
        self._cells = in_grid[:, :, None] * size + self.position[:, None, :]
        self._is_cell = batch.is_row & batch.is_row.mT
        padding = np.eye(self.position.shape[1])
        picked = np.where(self._is_cell, whole.covariance.take(self._cells), padding)
        self.root = np.linalg.cholesky(picked)
        self.log_sd = np.log(diagonal(self.root))

    def whiten(self, values: Array) -> Array:
        return self.whitener @ values

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        dual, precision = self.whitener.mT @ whitened, self.whitener.mT @ self.whitener
        own = (outer(dual, dual) - self.n_sharing * precision) * self._is_cell / 2
        shape = self.whole.grid.shape
        summed = np.bincount(self._cells.ravel(), own.ravel(), math.prod(shape))
        return dual, self.whole.adjoint(summed.reshape(shape))

    def tangents(self) -> Tangents:
        changes = self.whole.changes()
        n_params, n_sources, size, _ = changes.shape
        picks = (self.position[:, :, None] == np.arange(size)) * self.is_row
        tangents = _GridTangents(changes, self.source, self.whitener @ picks)
        is_large = (
            n_params > 2 * size and size <= _MOST_VISITS and n_sources <= _MOST_SOURCES
        )
        return tangents if is_large else Tangents(tangents.lower)


class _GridTangents(Tangents):
    """A = L ∂Σ L', with sums formed on the grid so that no subject's A is.

    With many parameters that is far cheaper: for instance the information is
    ½ (∂vec Σ)' [Σᵢ Pᵢ ⊗ Pᵢ] (∂vec Σ), where P = L'L.
    """

    def __init__(self, changes: Array, source: Array, onto_rows: Array) -> None:
        self.changes, self.source, self.onto_rows = changes, source, onto_rows

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        changes = (
            self.changes if self.changes.shape[1] == 1 else self.changes[:, self.source]
        )
        return lower_half(self.onto_rows @ changes @ self.onto_rows.mT)

    @cached_property
    def precision(self) -> Array:
        return self.onto_rows.mT @ self.onto_rows

    def traces(self) -> Array:
        return self._against_grid(self.precision)

    def moved(self, columns: Array) -> Array:
        changes = (
            self.changes if self.changes.shape[1] == 1 else self.changes[:, self.source]
        )
        return self.onto_rows @ (
            changes[:, None] @ multiply(self.onto_rows.mT, columns)
        )

    def quadratic(self, columns: Array) -> Array:
        on_grid = multiply(self.onto_rows.mT, columns).transpose(1, 3, 2, 0)
        return self._against_grid(on_grid @ on_grid.mT)

    def information(self, weights: Array | None = None) -> Array:
        scale = 1.0 if weights is None else weights[:, None, None]
        return self._crossed(scale * self.precision) / 2

    def combined(self, step: Array) -> Array:
        return (
            self.onto_rows
            @ combine(step, self.changes)[self.source]
            @ self.onto_rows.mT
        )

    def against(self, matrices: Array) -> Array:
        return self._against_grid(self.onto_rows.mT @ matrices @ self.onto_rows)

    def on_columns(self, columns: Array) -> tuple[Array, Array]:
        # The shape is (P, S, T, c).
        on_grid = multiply(self.onto_rows.mT, columns).transpose(1, 3, 2, 0)
        size, n_columns = on_grid.shape[2:]
        forms = np.zeros((len(self.changes), n_columns, n_columns))
        for own, changes in self._by_source():
            flat = on_grid[own].reshape(own.sum() * on_grid.shape[1], -1)
            products = (flat.T @ flat).reshape(size, n_columns, size, n_columns)
            forms += np.tensordot(changes, products, axes=([1, 2], [0, 2]))
        return self._crossed((on_grid @ on_grid.mT).sum(axis=1)), forms

    def along(self, columns: Array, directions: Array) -> Array:
        size, squares = self.precision.shape[1], np.empty(self.precision.shape)
        for own, changes in self._by_source():
            middle = gram((directions.T @ as_rows(changes)).T).reshape((size,) * 4)
            squares[own] = np.tensordot(
                self.precision[own], middle, axes=([1, 2], [1, 2])
            )
        on_grid = multiply(self.onto_rows.mT, columns)
        return as_rows(on_grid) @ as_rows(multiply(squares, on_grid)).T

    def _by_source(self) -> Iterator[tuple[Array, Array]]:
        for code in range(self.changes.shape[1]):
            yield self.source == code, self.changes[:, code]

    def _against_grid(self, matrices: Array) -> Array:
        """Return ½ tr(∂Σ M) for (P, ..., T, T) matrices."""
        traces = np.empty((len(self.changes), *matrices.shape[:-2]))
        for own, changes in self._by_source():
            traces[:, own] = np.tensordot(
                changes, matrices[own], axes=([1, 2], [-2, -1])
            )
        return traces / 2

    def _crossed(self, matrices: Array) -> Array:
        """Sum tr(∂ₐΣ P ∂_bΣ M) over the patterns."""
        size = matrices.shape[1]
        total = np.zeros((len(self.changes),) * 2)
        for own, changes in self._by_source():
            products = as_rows(self.precision[own]).T @ as_rows(matrices[own])
            middle = products.reshape((size,) * 4).transpose(3, 0, 1, 2)
            total += as_rows(changes) @ middle.reshape(size**2, -1) @ as_rows(changes).T
        return total
