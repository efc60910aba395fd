"""The derivatives of a batch's covariances, and the sums that solvers take of them.

In whitened coordinates the derivative of Σ in parameter a is Aₐ = C⁻¹ ∂ₐΣ C'⁻¹, which is
Bₐ + Bₐ' for the lower-triangular tangent Bₐ = C⁻¹ ∂ₐC. Columns x are (c, P, m, S).
"""

from functools import cached_property

import numpy as np

from jmcm.core.stacks import as_rows, combine, gram, multiply, outer
from jmcm.core.symmetric import block_diagonal
from jmcm.core.triangular import below_diagonal, diagonal, embed_diagonal, identity
from jmcm.typing import Array


class Tangents:
    """Holds each B, as (k, P, m, m). A subclass may find the same sums without them."""

    def __init__(self, lower: Array) -> None:
        self.lower = lower

    def diagonal(self) -> Array:
        """Return the diagonal of each B, as (k, P, m)."""
        return diagonal(self.lower)

    def traces(self) -> Array:
        """Return tr B, as (k, P)."""
        return self.diagonal().sum(axis=2)

    def times(self, values: Array) -> Array:
        """Multiply (P, m, S) values by each B."""
        return self.lower @ values

    def changes_times(self, values: Array) -> Array:
        """Multiply (P, m, S) values by each A."""
        return self.lower @ values + self.lower.mT @ values

    def moved(self, columns: Array) -> Array:
        """Multiply the columns by each A, giving (k, c, P, m, S)."""
        return (self.lower + self.lower.mT)[:, None] @ columns

    def quadratic(self, columns: Array) -> Array:
        """Sum x'Bx over the columns, as (k, P, S)."""
        if columns.shape[3] > 1:
            total = np.zeros((len(self.lower), *columns.shape[1::2]))
            for column in columns:
                total += np.einsum("apjs,pjs->aps", self.lower @ column, column)
            return total
        beside = columns[..., 0].transpose(1, 2, 0)
        return self.against(outer(beside, beside))[..., None]

    def information(self, weights: Array | None = None) -> Array:
        """Sum ½ tr(AₐA_b) over the patterns, with any weights."""
        lower = self.lower
        if weights is not None:
            lower = lower * np.sqrt(weights)[:, None, None]
        return gram(lower) + gram(diagonal(lower))

    def each_information(self) -> Array:
        """Return ½ tr(AₐA_b) for each pattern, as (P, k, k)."""
        k, n_patterns, size, _ = self.lower.shape
        cells = self.lower.reshape(k, n_patterns, size * size)
        rows = np.concatenate([cells, self.diagonal()], axis=2).swapaxes(0, 1)
        return rows @ rows.mT

    def information_times(self, step: Array) -> Array:
        """Multiply each pattern's information by a vector, giving (k, P)."""
        return self.against(self.combined(step))

    def along(self, columns: Array, directions: Array) -> Array:
        """Sum x'A²y over the A of some steps in the parameters, as (c, c)."""
        squares = np.zeros((columns.shape[1], *(columns.shape[2],) * 2))
        for direction in directions.T:
            change = self.combined(direction)
            squares += change @ change
        return as_rows(columns) @ as_rows(multiply(squares, columns)).T

    def combined(self, step: Array) -> Array:
        """Return the A of a step in the parameters, as (P, m, m)."""
        lower = combine(step, self.lower)
        return lower + lower.mT

    def against(self, matrices: Array) -> Array:
        """Return ½ tr(AM) for symmetric (P, m, m) matrices, as (k, P)."""
        k, n_patterns, size, _ = self.lower.shape
        return np.vecdot(self.lower.reshape(k, n_patterns, size**2), as_rows(matrices))

    def on_columns(self, columns: Array) -> tuple[Array, Array]:
        """Sum (Aₐx)'(A_b x) over the columns, as (k, k); and x'Aₐy, as (k, c, c)."""
        changes = self.lower + self.lower.mT
        squares = np.zeros((len(changes),) * 2)
        forms = np.zeros((len(changes), len(columns), len(columns)))
        for place, column in enumerate(columns):
            moved = changes @ column
            squares += gram(moved)
            forms[:, place] = np.tensordot(moved, columns, axes=([1, 2, 3],) * 2)
        return squares, forms


class ImplicitTangents(Tangents):
    """Tangents too large to hold, which supply `moved` and `each_information` instead."""

    def information(self, weights: Array | None = None) -> Array:
        each = self.each_information()
        return each.sum(axis=0) if weights is None else combine(weights, each)

    def information_times(self, step: Array) -> Array:
        return (self.each_information() @ step).T

    def on_columns(self, columns: Array) -> tuple[Array, Array]:
        moved = self.moved(columns)
        return gram(moved), np.tensordot(moved, columns, axes=([2, 3, 4], [1, 2, 3]))

    def along(self, columns: Array, directions: Array) -> Array:
        return gram(np.tensordot(self.moved(columns), directions, axes=(0, 0)))


class InnovationTangents(Tangents):
    """Where the variance moves just the diagonal of B, and the dependence just the rest.

    Parameters
    ----------
    on_diagonal : (q, P, m) ndarray
    below : (d, P, m, m) ndarray
    """

    def __init__(self, on_diagonal: Array, below: Array) -> None:
        self.on_diagonal, self.below = on_diagonal, below

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        return np.concatenate([embed_diagonal(self.on_diagonal), self.below])

    def diagonal(self) -> Array:
        return np.concatenate([self.on_diagonal, np.zeros(self.below.shape[:3])])

    def times(self, values: Array) -> Array:
        return np.concatenate(
            [self.on_diagonal[..., None] * values, self.below @ values]
        )

    def changes_times(self, values: Array) -> Array:
        in_variance = 2 * self.on_diagonal[..., None] * values
        return np.concatenate([in_variance, Tangents(self.below).changes_times(values)])

    def quadratic(self, columns: Array) -> Array:
        in_variance = np.einsum(
            "apj,pjs->aps", self.on_diagonal, (columns**2).sum(axis=0)
        )
        return np.concatenate([in_variance, Tangents(self.below).quadratic(columns)])

    def information(self, weights: Array | None = None) -> Array:
        if weights is not None:
            return super().information(weights)
        return block_diagonal(2 * gram(self.on_diagonal), gram(self.below))


def lower_half(symmetric: Array) -> Array:
    """Find the lower-triangular B with B + B' equal to each of some matrices."""
    size = symmetric.shape[-1]
    return symmetric * (below_diagonal(size) + identity(size) / 2)
