"""Sums over pairs of a subject's residuals, by lag and by time, for the diagnostic plots."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.memory import Demand
from jmcm.core.panel import Panel
from jmcm.core.ragged import count_pairs
from jmcm.data.schedule import merge_lags
from jmcm.design.pairs import MOST_ROWS_A_SUBJECT
from jmcm.inference.diagnostics.sample_covariance import bin_values, centred
from jmcm.solvers.block_cholesky import BlockCholesky
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.tangents import lower_half
from jmcm.typing import Array

_N_BINS = 20

_FEWEST_PAIRS = 10

_SHORT_REACH = 20  # in rows of a subject

_PAIR_BYTES = 120  # at the peak, while the lags are binned


def correlation_by_lag(panel: Panel, resid: Array) -> tuple[Array, Array, Array]:
    """Return the centres of some bins of lags, the correlation in each, and its pairs."""
    lags, *totals = _pool_pairs(panel, resid)
    centres, cell = bin_values(merge_lags(lags), _N_BINS)
    counts, products, of_later, of_earlier = (
        np.bincount(cell, total) for total in totals
    )
    return centres, products / np.sqrt(of_later * of_earlier), counts


def sample_covariances(panel: Panel, resid: Array) -> Array:
    """Return the covariances of the residuals of the subjects seen at each two times."""
    resid = centred(resid, _time_bins(panel))

    def products(batch: Batch, in_bin: Array) -> Array:
        own = batch.gather(resid)
        return _over_pairs(own.mT @ in_bin, in_bin, np.sum(own**2, axis=2))

    return _by_times(panel, ((each, partial(products, each)) for each in panel.batches))


def fitted_covariances(panel: Panel, block_cholesky: BlockCholesky) -> Array:
    """Average the fitted covariances over the same pairs."""

    def covariances(batch: Batch, cholesky: Cholesky, in_bin: Array) -> Array:
        coloured = cholesky.colour_transposed(in_bin)
        return batch.n_sharing * _over_pairs(coloured, in_bin, cholesky.variances())

    parts = ((b, partial(covariances, b, cholesky)) for b, cholesky in block_cholesky)
    return _by_times(panel, parts)


def _by_times(
    panel: Panel, parts: Iterable[tuple[Batch, Callable[[Array], Array]]]
) -> Array:
    """Average over the pairs in each two bins of time, leaving out those with few pairs.

    Each batch comes with a function that sums its pairs, given the indicators of its bins.
    """
    cell = _time_bins(panel)
    n_bins = cell.max() + 1
    counts, totals = np.zeros((2, n_bins, n_bins))
    for batch, total in parts:
        in_bin = np.eye(n_bins)[cell[batch.rows[:, :, 0]]] * batch.is_row
        counted = _over_pairs(in_bin.sum(axis=1), in_bin, batch.is_row[:, :, 0])
        counts += batch.n_sharing * counted
        totals += total(in_bin)
    is_kept = counts >= min(_FEWEST_PAIRS, counts.max())
    return totals[is_kept] / counts[is_kept]


def has_binned_times(panel: Panel) -> bool:
    """Return True if the times are too many for a covariance of each two."""
    return len(np.unique(panel.time)) > _N_BINS


def _time_bins(panel: Panel) -> Array:
    n_bins = _N_BINS // 2 if has_binned_times(panel) else _N_BINS
    return bin_values(panel.time, n_bins)[1]


def _reach(panel: Panel) -> int:
    """Say how many rows apart a pair may be: any number, unless they are too many to list."""
    n_pairs = sum(int(count_pairs(batch.sizes).sum()) for batch in panel.batches)
    needed, limit, _ = Demand.of(_PAIR_BYTES * n_pairs)
    longest = int(panel.sizes.max())
    return _SHORT_REACH if longest > MOST_ROWS_A_SUBJECT or needed > limit else longest


def _sums_on_pairs(batch: Batch, time: Array, resid: Array, reach: int) -> Array:
    """List each pair's lag, and its subjects' count, products and two sums of squares."""
    own, time = batch.gather(resid), time[batch.rows[:, :, 0]]
    is_pair = np.tri(time.shape[1], min(reach, time.shape[1]), -1, dtype=bool)
    place, later, skipped = np.nonzero(batch.is_row & is_pair)
    earlier, squares = later - skipped - 1, np.sum(own**2, axis=2)
    listed = np.empty((5, len(place)))
    listed[0], listed[1] = time[place, later] - time[place, earlier], batch.n_sharing
    listed[2] = np.vecdot(own[place, later], own[place, earlier])
    listed[3], listed[4] = squares[place, later], squares[place, earlier]
    return listed


def _pool_pairs(panel: Panel, resid: Array) -> Array:
    """Sum the subjects of one pattern first, so that their pairs are listed once."""
    on_pairs: dict[int, Array] = {}
    reach = _reach(panel)
    for batch in panel.batches:
        first = batch.subjects[0, 0]
        key = first if batch.n_sharing == 1 else -1 - panel.pattern[first]
        listed = _sums_on_pairs(batch, panel.time, resid, reach)
        listed[1:] += on_pairs[key][1:] if key in on_pairs else 0.0
        on_pairs[key] = listed
    return np.hstack(list(on_pairs.values()))


def _over_pairs(root: Array, in_bin: Array, own: Array) -> Array:
    """Sum each M's lower triangle by bins H, given a root of H'MH and M's diagonal."""
    rows = root.reshape(-1, in_bin.shape[2])
    return lower_half(rows.T @ rows + np.diag(np.tensordot(own, in_bin, axes=2)))
