"""A model's data as flat sorted arrays, and their division into batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from jmcm.core.batch import Batch, ClusterBatch, Grid
from jmcm.core.memory import Demand, check_memory
from jmcm.core.ragged import cell_of, count_pairs, list_pairs, members_of, ranges
from jmcm.core.stacks import combine
from jmcm.typing import Array

# Sizes are counted in cells of the subjects' covariance matrices.
# From this size, subjects who share a covariance are worth a batch of their own.
_WORTH_SHARING = 2048
_BATCH_OVERHEAD = 9000  # the fixed cost of one more batch, in cells
_FEW_SHARING = 8  # subjects: so few must save the whole cost of their batch
_CACHE_CELLS = 32_768

_CLUSTER_ROWS = 2**14  # in a batch of clusters, unless one cluster has more
_MEMO_CELLS = 2**20  # the largest panel whose last Cholesky factors are cached

# The Kalman filter has a fixed cost for each row, whatever the number of subjects. It is used
# from _LONG rows, if the dense factors would cost at least _SERIAL_COST for each row.
_LONG, _SERIAL_COST, _SERIAL_ROWS = 32, 150_000, 2**15
_OF_MATRICES = 3  # how many times longer the series must be, if a state is not a scalar

#: The bandwidth that asks for a plug-in rule.
PLUG_IN = "plugin"


@dataclass(frozen=True)
class Window:
    """A kernel's bandwidth and shape. None leaves the choice open."""

    bandwidth: float | str | None = None
    shape: str | None = None


@dataclass(frozen=True)
class Covariates:
    """One component's inputs, a row for each row of data.

    Attributes
    ----------
    linear : ndarray
        The conditioned design.
    kernel : ndarray
        The variable of the kernel terms, then the columns whose coefficients vary
        with it. It has no columns where there are no such terms.
    offset : ndarray, optional
        A known part of the linear predictor.
    """

    linear: Array
    kernel: Array
    offset: Array | None = None

    @classmethod
    def of(cls, linear: Array) -> Self:
        """Wrap a design without kernel terms."""
        return cls(linear, np.empty((len(linear), 0)))

    def take(self, rows: Array | slice) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        if isinstance(rows, slice):
            return type(self)(self.linear[rows], self.kernel[rows], offset)
        return type(self)(self.linear.take(rows, 0), self.kernel.take(rows, 0), offset)

    def spread(self, is_own: Array) -> Self:
        """Place the rows where a mask is True, with rows of zeros between them."""
        parts = [self.linear, self.kernel] + (
            [] if self.offset is None else [self.offset]
        )
        spread = [np.zeros((len(is_own), *part.shape[1:])) for part in parts]
        for whole, part in zip(spread, parts, strict=True):
            whole[is_own] = part
        return type(self)(*spread)

    def predict(self, params: Array) -> Array:
        return combine(params, self.linear.T, self.offset)


@dataclass(frozen=True)
class Attendance:
    """Covariances on a schedule, of which each subject has a submatrix.

    Attributes
    ----------
    sizes, pair_start : ndarray
        For each covariance: its number of visits, and where its pairs begin.
    variance : Covariates
        A row for each visit of each covariance.
    source : ndarray
        Each subject's covariance.
    position : ndarray
        Each row's index among the visits of its subject's covariance.
    """

    sizes: Array
    pair_start: Array
    variance: Covariates
    source: Array
    position: Array

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def take(self, subjects: Array, rows: Array) -> Self:
        return replace(self, source=self.source[subjects], position=self.position[rows])


@dataclass(frozen=True)
class Panel:
    """Rows sorted by subject and time.

    Attributes
    ----------
    sizes, pattern, pair_start : ndarray
        For each subject: its number of rows, a number that it shares with subjects
        known to have its covariance, and where its pairs begin in `dependence`.
    time, response, mean, variance
        A row for each row of data.
    dependence : Covariates
        A row for each pair of each pattern, by later and then earlier visit.
    attendance : Attendance, optional
        With it, `dependence` has the pairs of its covariances instead.
    weights : ndarray, optional
        Each row's precision weight.
    random : ndarray, optional
        The design of the random effects.
    is_serial : bool
        Whether the pairs are left unlisted. `dependence` then has a row for each row of
        data, with its time and any group.
    n_states : int
        The size of a serial structure's state, without any random effects.
    cluster : ndarray, optional
        Each subject's cluster, numbered from 0 without gaps.
    cluster_random : ndarray, optional
        The design of the clusters' random effects.
    status : ndarray, optional
        For each row, 0 if its response is exact, and otherwise LEFT, RIGHT or UNSEEN.
    which : ndarray, optional
        With several responses, each row's.
    """

    sizes: Array
    pattern: Array
    pair_start: Array
    time: Array
    response: Array
    mean: Covariates
    variance: Covariates
    dependence: Covariates
    attendance: Attendance | None = None
    weights: Array | None = None
    random: Array | None = None
    is_serial: bool = False
    n_states: int = 1
    cluster: Array | None = None
    cluster_random: Array | None = None
    status: Array | None = None
    which: Array | None = None

    @cached_property
    def starts(self) -> Array:
        """The first row of each subject."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def batches(self) -> list[Batch]:
        """The subjects in stacks that fit the processor's cache."""
        batches = [self._stack(*group) for group in self._groups()]
        if sum(_cells(batch) for batch in batches) > _MEMO_CELLS:
            return batches
        return [replace(batch, memo=[(None, b"", None)]) for batch in batches]

    @cached_property
    def blocks(self) -> list[Batch]:
        """Batches of the covariance's diagonal blocks: clusters, if those have effects."""
        if self.cluster_random is None:
            return self.batches
        sizes = np.bincount(self.units, self.sizes).astype(int)
        if len(sizes) * sizes.max() <= _CLUSTER_ROWS:  # padding costs less than batches
            return [self._stack_clusters(np.arange(len(sizes)), sizes)]
        # Clusters that are padded to one size differ by less than a half.
        runs = _runs(
            np.arange(len(sizes)),
            (np.log(sizes.max() / sizes) / np.log(1.5)).astype(int),
        )
        chunks = (
            c for run in runs for c in _chunks(run, _CLUSTER_ROWS // sizes[run].max())
        )
        return [self._stack_clusters(chunk, sizes[chunk]) for chunk in chunks]

    @property
    def effects_design(self) -> Array:
        """The design of the subjects' random effects, which has no columns without them."""
        return np.zeros((len(self.time), 0)) if self.random is None else self.random

    @property
    def units(self) -> Array:
        """Each subject's independent unit: its cluster, or else itself."""
        return np.arange(len(self.sizes)) if self.cluster is None else self.cluster

    @property
    def n_units(self) -> int:
        return int(self.units.max(initial=-1)) + 1

    def subjects_of(self, units: Array) -> Array:
        """List the subjects of some units."""
        return members_of(self.units, units)

    def sum_by_unit(self, values: Array) -> Array:
        """Add up, within each unit, values whose last axis is the rows."""
        sums = np.add.reduceat(values, self.starts, axis=-1)
        if self.cluster is None:
            return sums
        counts = np.bincount(self.cluster)
        order = np.argsort(self.cluster, kind="stable")
        return np.add.reduceat(sums[..., order], np.cumsum(counts) - counts, axis=-1)

    def varies(self, values: Array) -> Array:
        """Mark the subjects whose rows do not all hold the same value."""
        low, high = (f.reduceat(values, self.starts) for f in (np.minimum, np.maximum))
        return low < high

    def take_units(self, units: Array) -> Self:
        """Make a panel of some units. One listed twice counts as two."""
        if self.cluster is None:
            return self.take(units)
        numbers = np.repeat(np.arange(len(units)), np.bincount(self.cluster)[units])
        return replace(self.take(self.subjects_of(units)), cluster=numbers)

    def each_alone(self) -> Self:
        """Make each subject its own cluster, so that the blocks are single subjects."""
        return self if self.cluster_random is None else replace(self, cluster=None)

    def given_clusters(self) -> Self:
        """Drop the clusters' effects, which leaves the covariance given those effects."""
        return (
            self if self.cluster_random is None else replace(self, cluster_random=None)
        )

    def rows_of(self, subjects: Array) -> Array:
        """List the rows of some subjects."""
        return ranges(self.starts[subjects], self.sizes[subjects])

    def take(self, subjects: Array) -> Self:
        """Make a panel of some subjects. One listed twice counts as two."""
        rows = self.rows_of(subjects)
        return replace(
            self,
            sizes=self.sizes[subjects],
            pattern=self.pattern[subjects],
            pair_start=self.pair_start[subjects],
            time=self.time[rows],
            response=self.response[rows],
            mean=self.mean.take(rows),
            variance=self.variance.take(rows),
            dependence=self.dependence.take(rows)
            if self.is_serial
            else self.dependence,
            attendance=self.attendance and self.attendance.take(subjects, rows),
            weights=None if self.weights is None else self.weights[rows],
            random=None if self.random is None else self.random[rows],
            status=None if self.status is None else self.status[rows],
            which=None if self.which is None else self.which[rows],
            cluster=None
            if self.cluster is None
            else np.unique(self.cluster[subjects], return_inverse=True)[1],
            cluster_random=None
            if self.cluster_random is None
            else self.cluster_random[rows],
        )

    def distinct(self) -> Self:
        """Make a panel of one subject for each pattern."""
        return self.take(np.unique(self.pattern, return_index=True)[1])

    def on_pairs(self) -> Covariates:
        """Return the dependence design of every pair of every subject."""
        counts = count_pairs(self.sizes)
        check_memory(
            [Demand.of(8 * int(counts.sum()) * (self.dependence.linear.shape[1] + 8))],
            f"all {counts.sum():,} pairs of visits",
            "Give the pairs that you need instead, as in {'lag': [1, 2]}.",
        )
        if self.is_serial:
            return self._lags(self.starts, self.sizes)
        if self.attendance is None:
            return self.dependence.take(ranges(self.pair_start, counts))
        cells = cell_of(
            *self.attendance.position[np.array(list_pairs(self.starts, self.sizes))]
        )
        return self.dependence.take(np.repeat(self.pair_start, counts) + cells)

    def schedule_grid(self) -> Grid:
        """Return the grid of every covariance on the schedule."""
        assert self.attendance is not None
        return self._grid(self.attendance, np.arange(len(self.attendance.sizes)), 1)

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("batches", "blocks")
        }

    def _groups(self) -> Iterator[tuple[Array, bool]]:
        """Yield the (P, S) subjects of each batch, and whether it uses the Kalman filter."""
        n_sharing = np.bincount(self.pattern)[self.pattern]
        is_shared = is_worth_sharing(n_sharing, self.sizes)
        is_left = np.ones(len(self.sizes), dtype=bool)
        if self.is_serial:
            for subjects in self._long_series(is_shared):
                is_left[subjects] = False
                yield subjects[:, None], True
        shared = np.flatnonzero(is_shared & is_left)
        for subjects in _runs(shared, self.pattern[shared]):
            for chunk in _chunks(subjects, _CACHE_CELLS // self.sizes[subjects[0]]):
                yield chunk[None, :], False
        for subjects in self._similar_sizes(np.flatnonzero(~is_shared & is_left)):
            # On a schedule each batch also pays for the structure, and so is larger.
            cells = _CACHE_CELLS * (1 if self.attendance is None else 4)
            for chunk in _chunks(subjects, cells // self.sizes[subjects[0]] ** 2):
                yield chunk[:, None], False

    def _long_series(self, is_shared: Array) -> Iterator[Array]:
        """Group the subjects for whom the Kalman filter is faster, by similar length."""
        is_scalar = self.n_states == 1 and self.random is None
        long = np.flatnonzero(self.sizes >= _LONG * (1 if is_scalar else _OF_MATRICES))
        for run in _runs(
            long, np.log2(self.sizes.max() / self.sizes[long]).astype(int)
        ):
            size = self.sizes[run].max()
            n_factors = np.sum(~is_shared[run]) + len(
                np.unique(self.pattern[run[is_shared[run]]])
            )
            if n_factors * size * max(size, 100) >= _SERIAL_COST:
                yield from _chunks(run, max(_SERIAL_ROWS // size, 16))

    def _lags(self, starts: Array, sizes: Array) -> Covariates:
        later, earlier = list_pairs(starts, sizes)
        design = self.dependence.linear[later]
        design[:, 0] -= self.time[earlier]
        return Covariates.of(design)

    def _similar_sizes(self, subjects: Array) -> list[Array]:
        """Group subjects by their number of rows, trading padding against more batches."""
        subjects = subjects[np.argsort(-self.sizes[subjects], kind="stable")]
        sizes = self.sizes[subjects]
        edges = np.flatnonzero(np.diff(sizes, prepend=0, append=0))
        cells = sizes[edges[:-1]] ** 2
        # The cheapest division of the subjects before each edge, and its last cut.
        cost, last = np.zeros(len(edges)), np.zeros(len(edges), dtype=int)
        for end in range(1, len(edges)):
            options = cost[:end] + cells[:end] * (edges[end] - edges[:end])
            last[end] = options.argmin()
            cost[end] = options[last[end]] + _BATCH_OVERHEAD
        groups, end = [], len(edges) - 1
        while end > 0:
            groups.append(subjects[edges[last[end]] : edges[end]])
            end = last[end]
        return groups[::-1]

    def _stack(self, subjects: Array, as_series: bool) -> Batch:
        rows, is_row = _padded(self.starts[subjects], self.sizes[subjects[:, 0]])
        leaders, attendance, n_sharing = subjects[:, 0], None, subjects.shape[1]
        layout: Panel | Attendance = self
        if self.attendance is not None:
            layout, n_sharing = self.attendance, 1
            leaders, source = np.unique(layout.source[leaders], return_inverse=True)
            attendance = source, layout.position[rows[..., 0]] * is_row[..., 0]
        if as_series:
            variance = _on_rows(self.variance.take(rows[..., 0]), is_row[..., 0])
            series = _on_rows(self.dependence.take(rows[..., 0]), is_row[..., 0])[0]
            no_pairs = np.zeros(0, dtype=int)
            grid = Grid(n_sharing, no_pairs, *variance, np.zeros((1, 0)), None, series)
        else:
            grid = self._grid(layout, leaders, n_sharing)
        mean = _on_rows(self.mean.take(rows), is_row)
        response = self.response[rows] * is_row
        weights = self.weights
        if weights is not None:
            weights = np.where(is_row[..., 0], weights[rows[..., 0]], 1.0)
        random = None if self.random is None else self.random[rows[..., 0]] * is_row
        status = None if self.status is None else self.status[rows] * is_row
        return Batch(
            subjects,
            rows,
            is_row,
            response,
            *mean,
            grid,
            attendance,
            weights,
            random,
            status=status,
        )

    def _stack_clusters(self, clusters: Array, sizes: Array) -> ClusterBatch:
        assert self.cluster_random is not None
        subjects = self.subjects_of(clusters)
        own, is_row = _padded((np.cumsum(sizes) - sizes)[:, None], sizes)
        rows, cells = self.rows_of(subjects)[own], np.flatnonzero(is_row)
        parts = tuple(
            (part, np.where(part.is_row, cells[part.rows], is_row.size))
            for part in self.take(subjects).batches
        )
        mean, offset = _on_rows(self.mean.take(rows), is_row)
        return ClusterBatch(
            subjects=clusters[:, None],
            rows=rows,
            is_row=is_row,
            response=self.response[rows] * is_row,
            mean=mean,
            mean_offset=offset,
            grid=parts[0][0].grid,
            attendance=None,
            weights=None,
            random=self.cluster_random[rows[..., 0]] * is_row,
            memo=[(None, b"", None)] if len(self.time) <= _MEMO_CELLS // 16 else None,
            status=None if self.status is None else self.status[rows] * is_row,
            parts=parts,
            of_parts=subjects[np.concatenate([part.members for part, _ in parts])],
        )

    def _grid(
        self, layout: "Panel | Attendance", chosen: Array, n_sharing: int
    ) -> Grid:
        sizes = layout.sizes[chosen]
        rows, is_row = _padded(layout.starts[chosen, None], sizes)
        is_pair = is_row & np.tri(rows.shape[1], k=-1, dtype=bool)
        if self.is_serial:
            pairs = self._lags(layout.starts[chosen], sizes)
        else:
            pairs = self.dependence.take(
                ranges(layout.pair_start[chosen], count_pairs(sizes))
            )
        variance = _on_rows(layout.variance.take(rows[..., 0]), is_row[..., 0])
        dependence = np.ascontiguousarray(pairs.linear.T), pairs.offset
        return Grid(n_sharing, np.flatnonzero(is_pair), *variance, *dependence)


def _cells(batch: Batch) -> int:
    n_patterns, size, _ = batch.rows.shape
    if batch.grid.series is not None:
        return 8 * n_patterns * size
    return max(n_patterns * size**2, math.prod(batch.grid.shape))


def _padded(starts: Array, sizes: Array) -> tuple[Array, Array]:
    """List the (P, m, S) rows that follow (P, S) starts, and mark the real ones."""
    visit = np.arange(sizes.max())[:, None]
    is_row = visit < sizes[:, None, None]
    return (starts[:, None, :] + visit) * is_row, is_row


def _on_rows(covariates: Covariates, is_row: Array) -> tuple[Array, Array | None]:
    linear = covariates.linear
    columns = linear.transpose(-1, *range(linear.ndim - 1))
    design = np.multiply(columns, is_row.astype(float), order="C")
    return design, None if covariates.offset is None else covariates.offset * is_row


def is_worth_sharing(n_sharing: Array, sizes: Array) -> Array:
    """Mark the subjects whose common covariance is worth a batch of its own.

    If all the subjects share one covariance, that takes no further batch, and so always pays.
    """
    least = np.where(n_sharing > _FEW_SHARING, _WORTH_SHARING, _BATCH_OVERHEAD)
    is_large = n_sharing * sizes**2 >= least
    return (n_sharing > 1) & (is_large | (n_sharing == len(sizes)))


def _runs(members: Array, keys: Array) -> list[Array]:
    order = np.argsort(keys, kind="stable")
    members, keys = members[order], keys[order]
    edges = [0, *np.flatnonzero(keys[1:] != keys[:-1]) + 1, len(members)]
    return [members[start:stop] for start, stop in pairwise(edges) if stop]


def _chunks(members: Array, most: int) -> list[Array]:
    count = -(-len(members) // max(most, 1))
    return np.array_split(members, count) if count > 1 else [members]
