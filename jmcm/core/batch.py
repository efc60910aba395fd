"""Subjects stacked into arrays, the only form in which solvers see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmcm.core.stacks import combine
from jmcm.typing import Array

COMPONENTS = ("mean", "variance", "dependence")


@dataclass(frozen=True)
class Grid:
    """The m visits on which each of P covariances is built, for `n_sharing` subjects.

    Attributes
    ----------
    is_pair : (P, m, m) ndarray
        True in the strict lower triangle, padding aside.
    variance : (q, P, m) ndarray
    dependence : (d, P, m, m) ndarray
        The designs. For a structure without a formula, `dependence` holds the lag or
        its like, and then any group.
    variance_offset, dependence_offset : ndarray or None
        Known parts of the two linear predictors.
    series : (1 or 2, P, m) ndarray, optional
        For long series, each row's time and any group. The pairs' arrays are then empty.
    """

    n_sharing: int
    is_pair: Array
    variance: Array
    variance_offset: Array | None
    dependence: Array
    dependence_offset: Array | None
    series: Array | None = None

    def predict_variance(self, params: Array) -> Array:
        return combine(params, self.variance, self.variance_offset)

    def predict_dependence(self, params: Array) -> Array:
        return combine(params, self.dependence, self.dependence_offset)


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
    response, mean_offset : (P, m, S) ndarray
    mean : (p, P, m, S) ndarray
    grid : Grid
        The visits of the covariance, which need not be those with a response.
    attendance : tuple or None
        Where they differ: each pattern's place among the grid's, (P,), and each row's
        place among its visits, (P, m).
    weights : (P, m) ndarray or None
        Precision weights; 1 for padding.
    random : (P, m, r) ndarray or None
        The design of the random effects.
    memo : list or None
        Room for the last factor, with its model and parameters, where the data are small.
    """

    subjects: Array
    rows: Array
    is_row: Array
    response: Array
    mean: Array
    mean_offset: Array | None
    grid: Grid
    attendance: tuple[Array, Array] | None
    weights: Array | None
    random: Array | None
    memo: list[tuple[object, bytes, object]] | None = None

    @property
    def n_sharing(self) -> int:
        """The number of subjects to a pattern, S."""
        return self.rows.shape[2]

    @cached_property
    def sizes(self) -> Array:
        """The number of rows of each pattern, as (P, 1)."""
        return self.is_row.sum(axis=1)

    def gather(self, values: Array) -> Array:
        """Stack the panel's (..., rows) values as (..., P, m, S)."""
        return values.take(self.rows, axis=-1) * self.is_row

    def scatter(self, stacked: Array, values: Array) -> None:
        """Write (..., P, m, S) values into the panel's (..., rows)."""
        real = np.broadcast_to(self.is_row, self.rows.shape)
        values[..., self.rows[real]] = stacked[..., real]
