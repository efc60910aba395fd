"""A model's data as flat sorted arrays, and their division into batches."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jmcm.core.batch import Array, Batch

# Sizes are counted in cells of the subjects' covariance matrices.
#: About what the fixed cost of one more batch would pay for.
BATCH_OVERHEAD = 2048
_CACHE_CELLS = 32_768


@dataclass(frozen=True)
class Window:
    """A kernel's bandwidth and shape. None leaves the choice open."""

    bandwidth: float | None = None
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
    """

    linear: Array
    kernel: Array

    @classmethod
    def of(cls, linear: Array) -> Self:
        """Wrap a design without kernel terms."""
        return cls(linear, np.empty((len(linear), 0)))

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.linear[rows], self.kernel[rows])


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
    dependence : ndarray
        A row for each pair of each pattern, by later and then earlier visit.
    variance_offset : ndarray, optional
        A known part of each row's log variance.
    """

    sizes: Array
    pattern: Array
    pair_start: Array
    time: Array
    response: Array
    mean: Covariates
    variance: Covariates
    dependence: Array
    variance_offset: Array | None = None

    @cached_property
    def starts(self) -> Array:
        """The first row of each subject."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def batches(self) -> list[Batch]:
        """The subjects in stacks that fit the processor's cache."""
        return [self._stack(subjects) for subjects in self._groups()]

    def rows_of(self, subjects: Array) -> Array:
        """List the rows of some subjects."""
        return ranges(self.starts[subjects], self.sizes[subjects])

    def take(self, subjects: Array) -> Self:
        """Make a panel of some subjects. One listed twice counts as two."""
        rows = self.rows_of(subjects)
        offset = self.variance_offset
        return replace(
            self,
            sizes=self.sizes[subjects],
            pattern=self.pattern[subjects],
            pair_start=self.pair_start[subjects],
            time=self.time[rows],
            response=self.response[rows],
            mean=self.mean.take(rows),
            variance=self.variance.take(rows),
            variance_offset=None if offset is None else offset[rows],
        )

    def pair_rows(self) -> Array:
        """List the row of `dependence` for every pair of every subject."""
        return ranges(self.pair_start, count_pairs(self.sizes))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "batches"}

    def _groups(self) -> Iterator[Array]:
        """Yield the (P, S) subjects of each batch."""
        n_sharing = np.bincount(self.pattern)[self.pattern]
        is_shared = (n_sharing > 1) & (n_sharing * self.sizes**2 >= BATCH_OVERHEAD)
        shared = np.flatnonzero(is_shared)
        for subjects in _runs(shared, self.pattern[shared]):
            for chunk in _chunks(subjects, _CACHE_CELLS // self.sizes[subjects[0]]):
                yield chunk[None, :]
        alone = np.flatnonzero(~is_shared)
        for subjects in self._similar_sizes(alone):
            for chunk in _chunks(
                subjects, _CACHE_CELLS // self.sizes[subjects[0]] ** 2
            ):
                yield chunk[:, None]

    def _similar_sizes(self, subjects: Array) -> list[Array]:
        """Group by size, largest first; pad where that is cheaper than a new group."""
        groups: list[Array] = []
        for run in _runs(subjects, -self.sizes[subjects]):
            size = self.sizes[run[0]]
            padded = self.sizes[groups[-1][0]] if groups else np.inf
            if len(run) * (padded**2 - size**2) < BATCH_OVERHEAD:
                groups[-1] = np.concatenate([groups[-1], run])
            else:
                groups.append(run)
        return groups

    def _stack(self, subjects: Array) -> Batch:
        leaders = subjects[:, 0]
        visit = np.arange(self.sizes[leaders].max())
        is_row = (visit < self.sizes[leaders, None])[:, :, None]
        rows = (self.starts[subjects][:, None, :] + visit[:, None]) * is_row
        is_pair = is_row & (visit[:, None] > visit)

        def stacked(design: Array, rows: Array) -> Array:
            return np.multiply(np.moveaxis(design[rows], -1, 0), is_row, order="C")

        pairs = ranges(self.pair_start[leaders], count_pairs(self.sizes[leaders]))
        dependence = np.zeros((self.dependence.shape[1], is_pair.size))
        dependence[:, np.flatnonzero(is_pair)] = self.dependence[pairs].T
        offset = self.variance_offset
        return Batch(
            subjects=subjects,
            rows=rows,
            is_row=is_row,
            is_pair=is_pair,
            response=self.response[rows] * is_row,
            mean=stacked(self.mean.linear, rows),
            variance=stacked(self.variance.linear, rows[:, :, :1])[..., 0],
            dependence=dependence.reshape(len(dependence), *is_pair.shape),
            variance_offset=0.0 if offset is None else (offset[rows] * is_row)[..., 0],
        )


def count_pairs(sizes: Array) -> Array:
    """Count the pairs of rows of subjects of these sizes."""
    return sizes * (sizes - 1) // 2


def ranges(starts: Array, lengths: Array) -> Array:
    """Join ``arange(start, start + length)`` for each start and length."""
    ends = np.cumsum(lengths)
    return np.arange(lengths.sum()) + np.repeat(starts - ends + lengths, lengths)


def list_pairs(starts: Array, sizes: Array) -> tuple[Array, Array]:
    """List the later and the earlier row of each pair of some subjects."""
    rows, first = ranges(starts, sizes), np.repeat(starts, sizes)
    return np.repeat(rows, rows - first), ranges(first, rows - first)


def _runs(members: Array, keys: Array) -> list[Array]:
    if not len(members):
        return []
    order = np.argsort(keys, kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(keys[order])) + 1)


def _chunks(members: Array, most: int) -> list[Array]:
    return np.array_split(members, -(-len(members) // max(most, 1)))
