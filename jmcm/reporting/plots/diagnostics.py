"""Plots that show where a fit departs from its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jmcm.core.batch import Batch
from jmcm.core.memory import Demand
from jmcm.core.panel import Panel
from jmcm.core.ragged import count_pairs
from jmcm.design.pairs import MOST_ROWS_A_SUBJECT
from jmcm.inference.estimates import Estimates
from jmcm.inference.sample_covariance import bin_values
from jmcm.prediction.subjects import subject_weights
from jmcm.reporting.plots.axes import get_axes, lag_label, plain, time_label
from jmcm.reporting.plots.components import draw_points, draw_sample
from jmcm.solvers.block_cholesky import BlockCholesky
from jmcm.structures.tangents import lower_half
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_N_BINS = 20
_FEWEST_PAIRS = 10
_SHORT_REACH = 20  # in rows of a subject
_PAIR_BYTES = 120  # at the peak, while the lags are binned
_GUIDE: dict[str, Any] = {"color": "C3", "linewidth": 1}


def plot_diagnostics(estimates: Estimates, axes: AxesLike) -> "Figure":
    """Draw four views of the normalized residuals, and one of the covariance."""
    _, panel = estimates.rows("A plot")
    predictor, has_t = estimates.predictor, "t" in estimates.problem.features
    figure, axes = get_axes(axes, 5 + has_t, least=5)
    if has_t and len(axes) > 5:
        _draw_weights(axes[5], subject_weights(estimates))
    fitted, resid = predictor.mean(panel), predictor.residuals(panel)
    block_cholesky = predictor.block_cholesky(panel)
    normalized = block_cholesky.whiten(resid)

    against = {
        "time": (panel.time, time_label(estimates.design)),
        "fitted": (fitted, f"fitted {plain(estimates.response_name)}"),
    }
    for ax, (name, (x, label)) in zip(axes, against.items(), strict=False):
        draw_points(ax, x, normalized)
        centres, cell = bin_values(x, _N_BINS)
        ax.axhline(0, **_GUIDE)
        ax.plot(centres, np.bincount(cell, normalized) / np.bincount(cell))
        ax.set(
            xlabel=label,
            ylabel="normalized residual",
            title=f"Residuals against {name}",
        )

    axes[0].set_ylabel(
        label := "normalized "
        + "Pearson " * (not estimates.family.has_likelihood)
        + "residual"
    )
    axes[1].set_ylabel(label)
    nu, shares = predictor.nu, (np.arange(len(resid)) + 0.5) / len(resid)
    quantiles = special.ndtri(shares) if np.isinf(nu) else special.stdtrit(nu, shares)
    reference = "normal" if np.isinf(nu) else f"t({nu:.3g})"
    axes[2].plot(quantiles, np.sort(normalized), ".", color="0.35", markersize=3)
    axes[2].axline((0, 0), slope=1, **_GUIDE)
    axes[2].set(
        xlabel=f"{reference} quantile",
        ylabel="normalized residual",
        title="Normal Q-Q" if np.isinf(nu) else "t Q-Q",
    )

    _draw_correlation(axes[3], panel, normalized)
    axes[3].set(
        xlabel=lag_label(estimates.design),
        ylabel="correlation",
        title="Residual correlation",
    )
    sample, modelled = _covariances(
        panel, predictor.block_cholesky(panel.each_alone()), resid
    )
    has_covariance = nu > 2
    modelled *= predictor.inflation if has_covariance else 1.0
    draw_sample(axes[4], sample, modelled)
    axes[4].axline((modelled.mean(),) * 2, slope=1, **_GUIDE)
    axes[4].set(
        xlabel="sample covariance",
        ylabel="fitted covariance" if has_covariance else "fitted scale",
        title="Covariance",
    )
    return figure


def _draw_weights(ax: "Axes", weights: pd.Series) -> None:
    weights = weights.sort_values()
    draw_sample(ax, np.arange(1, len(weights) + 1), weights.to_numpy())
    ax.axhline(1, **_GUIDE)
    for rank, (label, weight) in enumerate(weights[weights < 0.5].head(3).items(), 1):
        ax.annotate(
            plain(label),
            (rank, weight),
            (6, 0),
            textcoords="offset points",
            va="center",
        )
    ax.set(xlabel="subjects, by rank", ylabel="weight", title="Subject weights")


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


def _draw_correlation(ax: "Axes", panel: Panel, normalized: Array) -> None:
    ax.axhline(0, **_GUIDE)
    if panel.sizes.max() < 2:
        return
    lags, *totals = _pool_pairs(panel, normalized)
    centres, cell = bin_values(lags, _N_BINS)
    counts, products, of_later, of_earlier = (
        np.bincount(cell, total) for total in totals
    )
    draw_sample(ax, centres, products / np.sqrt(of_later * of_earlier))
    margin = np.minimum(special.ndtri(0.975) / np.sqrt(counts), 1)
    ax.fill_between(centres, -margin, margin, alpha=0.2, lw=0)


def _covariances(
    panel: Panel, block_cholesky: BlockCholesky, resid: Array
) -> tuple[Array, Array]:
    """Average rⱼrₖ and its fitted value over the subjects seen at each two times."""
    n_distinct = len(np.unique(panel.time))
    centres, cell = bin_values(
        panel.time, _N_BINS if n_distinct <= _N_BINS else _N_BINS // 2
    )
    sums = np.zeros((3, len(centres), len(centres)))
    for batch, cholesky in block_cholesky:
        own, n_sharing = batch.gather(resid), batch.n_sharing
        in_bin = np.eye(len(centres))[cell[batch.rows[:, :, 0]]] * batch.is_row
        counted, coloured = in_bin.sum(axis=1), cholesky.colour_transposed(in_bin)
        sums += [
            n_sharing * _over_pairs(counted, in_bin, batch.is_row[:, :, 0]),
            _over_pairs(own.mT @ in_bin, in_bin, np.sum(own**2, axis=2)),
            n_sharing * _over_pairs(coloured, in_bin, cholesky.variances()),
        ]
    counts, sample, modelled = sums[:, sums[0] >= min(_FEWEST_PAIRS, sums[0].max())]
    return sample / counts, modelled / counts


def _over_pairs(root: Array, in_bin: Array, own: Array) -> Array:
    """Sum each M's lower triangle by bins H, given a root of H'MH and M's diagonal."""
    rows = root.reshape(-1, in_bin.shape[2])
    return lower_half(rows.T @ rows + np.diag(np.tensordot(own, in_bin, axes=2)))
