"""The derivatives of a batch's covariances, and the sums that solvers take of them.

In whitened coordinates the derivative of Σ in parameter a is Aₐ = C⁻¹ ∂ₐΣ C'⁻¹, which is
Bₐ + Bₐ' for the lower-triangular tangent Bₐ = C⁻¹ ∂ₐC. Columns x are (c, P, m, S).
"""

import numpy as np

from jmcm.core.stacks import combine, gram, outer
from jmcm.core.triangular import diagonal
from jmcm.typing import Array


class Tangents:
    """Holds each B, as (k, P, m, m). A subclass may find the same sums without them."""

    def __init__(self, lower: Array) -> None:
        self.lower = lower

    def traces(self) -> Array:
        """Give tr B, as (k, P)."""
        return diagonal(self.lower).sum(axis=2)

    def quadratic(self, columns: Array) -> Array:
        """Sum x'Bx over the columns, as (k, P, S)."""
        if columns.shape[3] > 1:
            total = np.zeros((len(self.lower), *columns.shape[1::2]))
            for column in columns:
                total += np.einsum("apjs,pjs->aps", self.lower @ column, column)
            return total
        beside = np.moveaxis(columns[..., 0], 0, -1)
        return np.einsum("apjk,pjk->ap", self.lower, outer(beside, beside))[..., None]

    def information(self, weights: Array | None = None) -> Array:
        """Sum ½ tr(AₐA_b) over the patterns, with any weights."""
        lower = self.lower
        if weights is not None:
            lower = lower * np.sqrt(weights)[:, None, None]
        return gram(lower) + gram(diagonal(lower))

    def combined(self, step: Array) -> Array:
        """Give the A of a step in the parameters, as (P, m, m)."""
        lower = combine(step, self.lower)
        return lower + lower.mT

    def against(self, matrices: Array) -> Array:
        """Give ½ tr(AM) for symmetric (P, m, m) matrices, as (k, P)."""
        return np.einsum("apjk,pjk->ap", self.lower, matrices)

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


def lower_half(symmetric: Array) -> Array:
    """Find the lower-triangular B with B + B' equal to each of some matrices."""
    lower = np.tril(symmetric)
    diagonal(lower)[...] /= 2
    return lower
