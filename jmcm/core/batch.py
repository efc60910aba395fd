"""Subjects stacked into arrays, the only form in which solvers see them."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

COMPONENTS = ("mean", "variance", "dependence")


@dataclass(frozen=True)
class Batch:
    """P visit patterns of m rows, each shared by S subjects.

    Subjects of one pattern have the same covariance, which is factored once. Either P
    or S is 1. A pattern with fewer than m rows is padded at its end with rows whose
    designs are zero; they act as independent standard normals observed at zero, and
    add nothing to any score or information.

    Attributes
    ----------
    subjects : (P, S) ndarray
        The subjects' positions in their panel.
    rows : (P, m, S) ndarray
        The rows' positions in their panel.
    is_row : (P, m, 1) ndarray
        False for padding.
    is_pair : (P, m, m) ndarray
        True in the strict lower triangle, padding aside.
    response : (P, m, S) ndarray
    mean : (p, P, m, S) ndarray
    variance : (q, P, m) ndarray
    dependence : (d, P, m, m) ndarray
        The designs, columns first. For a structure without a formula, `dependence`
        has one column, the lag.
    variance_offset : (P, m) ndarray or float
        A known part of the log variance.
    """

    subjects: Array
    rows: Array
    is_row: Array
    is_pair: Array
    response: Array
    mean: Array
    variance: Array
    dependence: Array
    variance_offset: Array | float = 0.0

    @property
    def n_sharing(self) -> int:
        """The number of subjects to a pattern, S."""
        return self.rows.shape[2]

    def gather(self, values: Array) -> Array:
        """Stack the panel's (..., rows) values as (..., P, m, S)."""
        return values.take(self.rows, axis=-1) * self.is_row

    def scatter(self, stacked: Array, values: Array) -> None:
        """Write (..., P, m, S) values into the panel's (..., rows)."""
        real = np.broadcast_to(self.is_row, self.rows.shape)
        values[..., self.rows[real]] = stacked[..., real]


def as_rows(stack: Array) -> Array:
    """View a stack of any shape, even an empty one, as one row for each member."""
    return stack.reshape(len(stack), stack[0].size if len(stack) else 0)


def combine(params: Array, stack: Array) -> Array:
    """Form the linear predictor of a design whose columns come first."""
    if not len(stack):
        return np.zeros(stack.shape[1:])
    return (params @ as_rows(stack)).reshape(stack.shape[1:])


def contract(stack: Array, values: Array) -> Array:
    """Take the inner product of each column of a design with some values."""
    return as_rows(stack) @ values.ravel() if len(stack) else np.zeros(0)


def gram(stack: Array) -> Array:
    """Take the inner products of a design's columns with each other."""
    rows = as_rows(stack)
    return rows @ rows.T


def row_products(left: Array, right: Array) -> Array:
    """Multiply every column of `left` by every one of `right`, which runs fastest."""
    products = left[:, :, None] * right[:, None, :]
    return products.reshape(len(left), left.shape[1] * right.shape[1])
