"""Subjects stacked into arrays, the only form in which solvers see them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jmcm.core.stacks import as_rows, combine, outer
from jmcm.typing import Array

COMPONENTS = ("mean", "variance", "dependence")

#: The status of a response that is not exact: censored on either side, or not seen at all.
LEFT, RIGHT, UNSEEN = -1.0, 1.0, 2.0
# What the subjects of a pattern do not share.
_BY_SUBJECT = (
    "response",
    "mean",
    "mean_offset",
    "status",
)


@dataclass(frozen=True)
class Grid:
    """The m visits on which each of P covariances is built, for `n_sharing` subjects.

    Attributes
    ----------
    pairs : (n,) ndarray
        The cells of the flattened (P, m, m) matrices that hold a pair of visits: the
        strict lower triangles, padding aside.
    variance : (q, P, m) ndarray
    dependence : (d, n) ndarray
        The designs. For a structure without a formula, `dependence` holds the lag or
        its like, and then any group.
    variance_offset, dependence_offset : ndarray or None
        Known parts of the two linear predictors.
    series : (1 or 2, P, m) ndarray, optional
        For long series, each row's time and any group. No pairs are then listed.
    """

    n_sharing: int
    pairs: Array
    variance: Array
    variance_offset: Array | None
    dependence: Array
    dependence_offset: Array | None
    series: Array | None = None

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the covariance matrices, (P, m, m)."""
        _, n_patterns, size = self.variance.shape
        return n_patterns, size, size

    @cached_property
    def later(self) -> Array:
        """The index of each pair's later visit in the flattened (P, m) array."""
        return self.pairs // self.shape[1]

    @cached_property
    def earlier(self) -> Array:
        """The index of each pair's earlier visit in the same array."""
        size = self.shape[1]
        return self.pairs + (self.later // size - self.later) * size

    @cached_property
    def dependence_by_pair(self) -> Array:
        """The dependence's design, with a row for each pair."""
        return np.ascontiguousarray(self.dependence.T)

    def predict_variance(self, params: Array) -> Array:
        return combine(params, self.variance, self.variance_offset)

    def predict_dependence(self, params: Array) -> Array:
        return combine(params, self.dependence, self.dependence_offset)

    def to_matrices(self, on_pairs: Array, fill: float = 0.0) -> Array:
        """Place (..., n) values in (..., P, m, m) matrices."""
        shape = on_pairs.shape[:-1] + self.shape
        matrices = np.full(shape, fill) if fill else np.zeros(shape)
        if on_pairs.ndim == 1:
            matrices.ravel()[self.pairs] = on_pairs
            return matrices
        for matrix, values in zip(matrices, on_pairs, strict=True):
            matrix.ravel()[self.pairs] = values
        return matrices

    def row_sums(self, on_pairs: Array) -> Array:
        """Sum each dependence column, times some values, over a row's pairs: (d, P, m, 1)."""
        sums = np.empty((len(self.dependence), *self.shape[:2], 1))
        for total, column in zip(as_rows(sums), self.dependence, strict=True):
            total[:] = np.bincount(self.later, column * on_pairs, len(total))
        return sums

    def products(self, later: Array, earlier: Array) -> Array:
        """Multiply two (P, m, S) arrays at each pair's two visits, and sum over S."""
        if later.shape[2] > 1:
            return outer(later, earlier).take(self.pairs)
        return later.take(self.later) * earlier.take(self.earlier)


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
        If some of the grid's visits were missed: the index of each pattern's covariance in
        the grid, (P,), and the index of each row among that covariance's visits, (P, m).
    weights : (P, m) ndarray or None
        Precision weights; 1 for padding.
    random : (P, m, r) ndarray or None
        The design of the random effects.
    memo : list or None
        A cache of the last Cholesky factor, with its model and parameters, for small data.
    status : (P, m, S) ndarray or None
        As in `Panel`.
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
    status: Array | None = None

    @property
    def n_sharing(self) -> int:
        """The number of subjects to a pattern, S."""
        return self.rows.shape[2]

    @property
    def members(self) -> Array:
        """The positions of its subjects in their panel, as one list."""
        return self.subjects.ravel()

    @cached_property
    def sizes(self) -> Array:
        """The number of rows of each pattern, as (P, 1)."""
        return self.is_row.sum(axis=1)

    @cached_property
    def n_rows(self) -> int:
        """The number of rows of all the subjects."""
        return int(self.sizes.sum()) * self.n_sharing

    @cached_property
    def distinct(self) -> tuple["Batch | None", Array]:
        """A batch without repeated subjects, if any repeat, and each subject's place in it."""
        if self.n_sharing == 1:
            return None, np.zeros(1, dtype=int)
        by_row = {
            name: values
            for name in _BY_SUBJECT
            if (values := getattr(self, name)) is not None
        }
        keys = np.vstack([each.reshape(-1, self.n_sharing) for each in by_row.values()])
        records = np.ascontiguousarray(keys.T).view(f"V{8 * len(keys)}")[:, 0]
        _, first, case_of = np.unique(records, return_index=True, return_inverse=True)
        if len(first) == self.n_sharing:
            return None, np.arange(self.n_sharing)
        by_row |= {"subjects": self.subjects, "rows": self.rows}
        return replace(
            self, memo=None, **{k: v[..., first] for k, v in by_row.items()}
        ), case_of

    @cached_property
    def modes(self) -> dict[tuple[int, int], Array]:
        """Where the effects were last most likely, by their number and that of the shifts."""
        return {}

    @cached_property
    def last_integrals(self) -> dict[str, tuple[Any, ...]]:
        """What an integrated likelihood last computed, after what it was computed for."""
        return {}

    def at_rows(self, on_grid: Array) -> Array:
        """Pick the attended visits from (..., P, m) values on the grid."""
        if self.attendance is None:
            return on_grid
        source, position = self.attendance
        return on_grid[..., source[:, None], position] * self.is_row[:, :, 0]

    def gather(self, values: Array) -> Array:
        """Stack the panel's (..., rows) values as (..., P, m, S)."""
        return values.take(self.rows, axis=-1) * self.is_row

    def scatter(self, stacked: Array, values: Array) -> None:
        """Write (..., P, m, S) values into the panel's (..., rows)."""
        real = np.broadcast_to(self.is_row, self.rows.shape)
        values[..., self.rows[real]] = stacked[..., real]


@dataclass(frozen=True)
class ClusterBatch(Batch):
    """P whole clusters, each laid out like one subject with all the cluster's rows.

    `subjects` numbers the clusters, and `random` is the design of their random effects.

    Attributes
    ----------
    parts : tuple
        Ordinary batches of the same subjects. With each comes the index of its rows in the
        flattened (P, m) array, which is one past the end for padding.
    of_parts : ndarray
        The positions in the panel of the subjects of each part in turn.
    """

    parts: tuple[tuple[Batch, Array], ...] = ()
    of_parts: Array | None = None

    @property
    def members(self) -> Array:
        assert self.of_parts is not None
        return self.of_parts

    def split(self, values: Array) -> Iterator[Array]:
        """Lay out (P, m, c) values for each part, as (P', m', S'c)."""
        width = values.shape[2]
        flat = np.vstack([values.reshape(self.rows.size, width), np.zeros(width)])
        for _, cells in self.parts:
            yield flat.take(cells, axis=0).reshape(
                *cells.shape[:2], cells.shape[2] * width
            )

    def join(self, each: Iterable[Array]) -> Array:
        """Undo `split`. The arrays may have further leading axes."""
        flat = None
        for (_, cells), values in zip(self.parts, each, strict=True):
            lead, width = values.shape[:-3], values.shape[-1] // cells.shape[2]
            if flat is None:
                flat = np.zeros((*lead, self.rows.size + 1, width))
            flat[..., cells.ravel(), :] = values.reshape(*lead, cells.size, width)
        assert flat is not None
        return flat[..., :-1, :].reshape(*lead, *self.rows.shape[:2], width)

    def pool(self, each: Iterable[Array]) -> Array:
        """Add up, by cluster, (P', ...) values that a pattern's subjects share."""
        n_clusters, size, _ = self.rows.shape
        totals = []
        for (_, cells), values in zip(self.parts, each, strict=True):
            counts = np.zeros((n_clusters, len(cells)))
            np.add.at(
                counts, (cells[:, 0] // size, np.arange(len(cells))[:, None]), 1.0
            )
            totals.append(np.tensordot(counts, values, axes=1))
        return np.sum(totals, axis=0)
