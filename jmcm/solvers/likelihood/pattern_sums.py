"""The normal likelihood on a schedule, from each visit pattern's sufficient statistics.

The likelihood reads a pattern's subjects only through the sum of the outer products of their
designs and residuals. That sufficient statistic is kept as a square root of a few rows, and a
row with a negative sign takes a subject out again. So the cost of an evaluation does not grow
with the subjects.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpstrf

from jmcm.core.batch import Grid
from jmcm.core.panel import Panel
from jmcm.core.stacks import as_rows
from jmcm.core.triangular import diagonal, invert_lower
from jmcm.observations.model import ResponseModel
from jmcm.solvers.likelihood.sums import (
    LEAST_SHARE,
    Products,
    Sums,
    is_linear_normal,
    normal_constant,
    residual_columns,
)
from jmcm.solvers.problem import Problem
from jmcm.structures.cholesky import GridCholesky
from jmcm.typing import Array

_MOST_VISITS = 24  # the information takes their fourth power
_MOST_SOURCES = 8
_MOST_CELLS = 2**22  # of the subjects' designs on the schedule


class _Whitened(NamedTuple):
    """The grid's factor, each pattern's log standard deviations and Σ⁻¹, and Σ⁻¹[X r]."""

    whole: GridCholesky
    log_sd: Array
    precision: Array
    dual: Array
    products: Products


@dataclass
class PatternSums(Sums):
    """The sums of a schedule.

    Attributes
    ----------
    source, is_cell, counts : ndarray
        Each pattern's covariance on the grid, the cells of it that are seen, and its subjects.
    rows, pattern, signs : ndarray
        The (n, visits, columns) rows that stand for the subjects, with each one's pattern and
        sign. The last column has the residuals from `mean`.
    subjects : tuple of ndarray
        The rows and the patterns of the subjects themselves.
    """

    model: ResponseModel
    is_restricted: bool
    grid: Grid
    mean: Array
    constant: float
    source: Array
    is_cell: Array
    counts: Array
    rows: Array
    pattern: Array
    signs: Array
    subjects: tuple[Array, Array]
    large_gain: float = 1.0
    _last: tuple[bytes, _Whitened] | None = field(default=None, init=False)

    @classmethod
    def of(cls, problem: Problem, params: Array, is_restricted: bool) -> Self | None:
        """Form the sums about the mean of some parameters, if the problem is suited to them."""
        if not _is_suited(problem):
            return None
        panel, model = problem.panels.only("Sums by pattern"), problem.model
        assert panel.attendance is not None
        mean, grid = params[model.slices["mean"]], panel.schedule_grid()
        rows, is_seen = _on_schedule(panel, mean, grid.shape[1])
        keys = panel.attendance.source << grid.shape[1] | is_seen @ 2 ** np.arange(
            grid.shape[1]
        )
        _, first, of_subject, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        is_large = counts > 2 * grid.shape[1]
        parts = [_fewer(rows[of_subject == k]) for k in np.flatnonzero(is_large)]
        is_kept = ~is_large[of_subject]
        pattern = np.append(
            of_subject[is_kept],
            np.flatnonzero(is_large).repeat([len(part) for part in parts]),
        )
        return cls(
            model,
            is_restricted,
            grid,
            mean,
            normal_constant(panel),
            source=panel.attendance.source[first],
            is_cell=is_seen[first, :, None] & is_seen[first, None, :],
            counts=counts,
            rows=np.concatenate([rows[is_kept], *parts]),
            pattern=pattern,
            signs=np.ones(len(pattern)),
            subjects=(rows, of_subject),
        )

    def without(self, subjects: Array) -> Self:
        """Leave out some subjects."""
        rows, pattern = (each[subjects] for each in self.subjects)
        return replace(
            self,
            counts=self.counts - np.bincount(pattern, minlength=len(self.counts)),
            rows=np.concatenate([self.rows, rows]),
            pattern=np.append(self.pattern, pattern),
            signs=np.append(self.signs, -np.ones(len(pattern))),
        )

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        whole, _, precision, *_ = self._whiten(params)
        changes, size, total = (
            whole.changes(),
            self.grid.shape[1],
            np.zeros((len(params),) * 2),
        )
        for source in range(self.grid.shape[0]):
            flat, own = as_rows(precision), as_rows(changes[:, source])
            products = (flat.T * (self.counts * (self.source == source))) @ flat
            total += (
                own
                @ products.reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
                @ own.T
            )
        return total / 2

    def products(self, params: Array) -> Products:
        return self._whiten(params).products

    def gradient(self, params: Array, combinations: Array) -> Array:
        whole, _, precision, dual, _ = self._whiten(params)
        resid = (dual.reshape(-1, dual.shape[2]) @ combinations.T).reshape(
            *dual.shape[:2], -1
        )
        is_own = np.arange(self.grid.shape[0])[:, None] == self.source
        excess = is_own[:, self.pattern] * self.signs @ as_rows(resid @ resid.mT.copy())
        excess -= is_own * self.counts @ as_rows(precision)
        return whole.adjoint(excess.reshape(self.grid.shape) / 2)

    def is_accurate(self, params: Array, least_log_sd: float) -> bool:
        whole, log_sd, *_ = self._whiten(params)
        is_seen, variances = (
            diagonal(self.is_cell),
            diagonal(whole.covariance)[self.source],
        )
        least = np.maximum(least_log_sd, np.log(LEAST_SHARE * variances[is_seen]) / 2)
        return bool((log_sd[is_seen] > least).all())

    def _whiten(self, params: Array) -> _Whitened:
        if self._last is not None and self._last[0] == params.tobytes():
            return self._last[1]
        grid, n_variance, width = (
            self.grid,
            self.model.widths["variance"],
            self.rows.shape[2],
        )
        whole = self.model.on_grid(
            grid,
            grid.predict_variance(params[:n_variance]),
            np.append(self.mean, params),
        )
        root = np.linalg.cholesky(
            np.where(self.is_cell, whole.covariance[self.source], np.eye(grid.shape[1]))
        )
        whitener, log_sd = invert_lower(root), np.log(diagonal(root))
        precision = whitener.mT.copy() @ whitener * self.is_cell
        dual = precision[self.pattern] @ self.rows
        signed = dual * self.signs[:, None, None]
        products = Products(
            self.counts @ log_sd.sum(axis=1),
            self.rows.reshape(-1, width).T @ signed.reshape(-1, width),
        )
        self._last = (
            params.tobytes(),
            _Whitened(whole, log_sd, precision, dual, products),
        )
        return self._last[1]


def _is_suited(problem: Problem) -> bool:
    model = problem.model
    if model.random is not None or not is_linear_normal(problem):
        return False
    if model.innovations is not None:  # whose correlations the structure alone lacks
        return False
    attendance = problem.panels.only("Sums by pattern").attendance
    return (
        attendance is not None
        and len(attendance.sizes) <= _MOST_SOURCES
        and attendance.sizes[0] <= _MOST_VISITS
        and problem.stats.n_subjects * attendance.sizes[0] * model.widths["mean"]
        <= _MOST_CELLS
    )


def _on_schedule(panel: Panel, mean: Array, size: int) -> tuple[Array, Array]:
    """Lay out each subject's design and residuals by visit, and mark the visits attended."""
    assert panel.attendance is not None
    columns = residual_columns(panel, mean)
    cells = (
        np.repeat(np.arange(len(panel.sizes)), panel.sizes),
        panel.attendance.position,
    )
    rows = np.zeros((len(panel.sizes), size, columns.shape[1]))
    is_seen = np.zeros(rows.shape[:2], dtype=bool)
    rows[cells], is_seen[cells] = columns, True
    return rows, is_seen


def _fewer(rows: Array) -> Array:
    """Return a square root of the rows' sum of outer products, with the fewest rows."""
    flat = as_rows(rows)
    products = flat.T @ flat
    scale = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    upper, order, rank, _ = dpstrf(products / scale / scale[:, None])
    return (np.triu(upper[:rank])[:, np.argsort(order)] * scale).reshape(
        rank, *rows.shape[1:]
    )
