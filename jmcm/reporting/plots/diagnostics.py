"""Plots that show where a fit departs from its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jmcm.core.panel import Panel
from jmcm.inference.diagnostics.each_response import each_response, given_earlier_visits
from jmcm.inference.diagnostics.residual_pairs import (
    correlation_by_lag,
    fitted_covariances,
    has_binned_times,
    sample_covariances,
)
from jmcm.inference.diagnostics.sample_covariance import bin_values
from jmcm.inference.estimates import Estimates
from jmcm.observations.traits import Feature
from jmcm.prediction.simulation import simulated_residuals
from jmcm.prediction.subjects import subject_weights
from jmcm.reporting.plots.axes import (
    add_remark,
    draw_points,
    draw_sample,
    get_axes,
    lag_label,
    plain,
    set_time_axis,
    tick_like,
    time_label,
)
from jmcm.reporting.plots.observed import Stratum, draw_responses, name_drawn_values
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_N_BINS = 20
_GUIDE: dict[str, Any] = {"color": "C3", "linewidth": 1}
_N_NAMED = 3
# The samples of a discrete response whose median covariances stand for the fitted ones.
_N_SAMPLES = 40


def plot_diagnostics(estimates: Estimates, axes: AxesLike) -> "Figure":
    """Draw four views of the normalized residuals, and one of the covariance."""
    if estimates.spec.labels:
        return _plot_each_response(estimates, axes)
    _, panel = estimates.rows("A plot")
    predictor, has_t = estimates.predictor, Feature.T in estimates.problem.features
    figure, axes = get_axes(axes, 5 + has_t, least=5)
    if has_t and len(axes) > 5:
        _draw_weights(axes[5], subject_weights(estimates))
    fitted, normalized = predictor.mean(panel), predictor.normalized_residuals(panel)

    against = {
        "time": (panel.time, time_label(estimates.design)),
        "fitted": (fitted, f"fitted {plain(estimates.outcome_name)}"),
    }
    is_binomial = estimates.spec.description.is_binomial and predictor.model.is_direct
    kind = (
        "normalized "
        + "Pearson " * (not estimates.observation.is_continuous)
        + "residual"
    )
    kind = kind if predictor.model.is_direct else "quantile residual"
    for ax, (name, (x, label)) in zip(axes, against.items(), strict=False):
        ax.axhline(0, **_GUIDE)
        if is_binomial:
            _draw_binned(ax, x, normalized)
        else:
            _draw_residuals(ax, x, normalized)
        title = f"{'Binned residuals' if is_binomial else 'Residuals'} against {name}"
        ax.set(xlabel=label, ylabel="mean " * is_binomial + kind, title=title)
    set_time_axis(axes[0], estimates.design, panel.time)
    nu = predictor.nu
    if is_binomial:
        draw_responses(
            axes[2], estimates, fitted, Stratum(np.ones(len(fitted), dtype=bool))
        )
        axes[2].axline((fitted.mean(),) * 2, slope=1, **_GUIDE)
        axes[2].set(
            xlabel=against["fitted"][1],
            ylabel="observed proportion",
            title="Calibration",
        )
    else:
        _draw_quantiles(axes[2], normalized, nu)

    _draw_correlation(axes[3], panel, normalized)
    axes[3].set(
        xlabel=lag_label(estimates.design),
        ylabel="correlation",
        title="Residual correlation",
    )
    _draw_covariances(axes[4], estimates, panel)
    return figure


def _draw_covariances(ax: "Axes", estimates: Estimates, panel: Panel) -> None:
    """Draw the fitted covariances against the sample's, for each two bins of time."""
    predictor = estimates.predictor
    has_covariance = predictor.nu > 2
    alone = panel.each_alone()
    if estimates.is_latent:
        sample, modelled = (
            np.median([sample_covariances(alone, each) for each in kind], 0)
            for kind in simulated_residuals(predictor, panel, _N_SAMPLES)
        )
    else:
        sample = sample_covariances(alone, predictor.residuals(panel))
        modelled = fitted_covariances(panel, predictor.block_cholesky(alone))
        modelled *= predictor.inflation if has_covariance else 1.0
    draw_sample(ax, sample, modelled)
    if has_binned_times(panel):
        add_remark(ax, "each averages the pairs of rows in two bins of time")
    name_drawn_values(ax, estimates)
    if estimates.is_latent:
        add_remark(ax, "fitted: the medians of simulated samples")
    ax.axline((modelled.mean(),) * 2, slope=1, **_GUIDE)
    ax.set(
        xlabel="sample covariance",
        ylabel="fitted covariance" if has_covariance else "fitted scale",
        title="Covariance",
    )


def _plot_each_response(estimates: Estimates, axes: AxesLike) -> "Figure":
    """Draw a row for each response: its residuals against time and fit, and their Q-Q plot."""
    panel, predictor = estimates.rows("A plot")[1], estimates.predictor
    figure, axes = get_axes(axes, 3 * estimates.spec.n_responses)
    normalized = given_earlier_visits(estimates, predictor.normalized_residuals(panel))
    for k, own in enumerate(each_response(estimates, "A plot")):
        row, resid, name = (
            axes[3 * k : 3 * k + 3],
            normalized[own.rows],
            plain(own.label),
        )
        against = {"time": own.panel.time, "fitted": predictor.mean(own.panel)}
        for ax, (kind, x) in zip(row, against.items(), strict=False):
            ax.axhline(0, **_GUIDE)
            _draw_residuals(ax, x, resid)
            ax.set(
                ylabel="normalized residual", title=f"{name}: residuals against {kind}"
            )
        set_time_axis(row[0], estimates.design, panel.time)
        row[1].set_xlabel(f"fitted {name}")
        _draw_quantiles(row[2], resid, predictor.nu)
        row[2].set_title(f"{name}: {row[2].get_title()}")
    return figure


def _draw_residuals(ax: "Axes", x: Array, resid: Array) -> None:
    draw_points(ax, x, resid)
    centres, cell = bin_values(x, _N_BINS)
    ax.plot(centres, np.bincount(cell, resid) / np.bincount(cell))


def _draw_binned(ax: "Axes", x: Array, resid: Array) -> None:
    """Draw the mean residual in bins, inside the limits that hold 95% of such means."""
    centres, cell = bin_values(x, int(np.clip(np.sqrt(len(x)), 2, _N_BINS)))
    counts = np.bincount(cell)
    draw_sample(ax, centres, np.bincount(cell, resid) / counts)
    margin = special.ndtri(0.975) / np.sqrt(counts)
    ax.fill_between(centres, -margin, margin, alpha=0.2, lw=0)


def _draw_quantiles(ax: "Axes", resid: Array, nu: float) -> None:
    shares = (np.arange(len(resid)) + 0.5) / len(resid)
    quantiles = special.ndtri(shares) if np.isinf(nu) else special.stdtrit(nu, shares)
    reference = "normal" if np.isinf(nu) else f"t({nu:.3g})"
    ax.plot(quantiles, np.sort(resid), ".", color="0.35", markersize=3)
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(
        xlabel=f"{reference} quantile",
        ylabel="normalized residual",
        title="Normal Q-Q" if np.isinf(nu) else "t Q-Q",
    )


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
    tick_like(ax, np.arange(len(weights) + 8))
    ax.set(xlabel="subjects, by rank", ylabel="weight", title="Subject weights")


def _draw_correlation(ax: "Axes", panel: Panel, normalized: Array) -> None:
    ax.axhline(0, **_GUIDE)
    if panel.sizes.max() < 2:
        return
    centres, correlations, counts = correlation_by_lag(panel, normalized)
    draw_sample(ax, centres, correlations)
    tick_like(ax, centres)
    margin = np.minimum(special.ndtri(0.975) / np.sqrt(counts), 1)
    ax.fill_between(centres, -margin, margin, alpha=0.2, lw=0)


def plot_influence(table: pd.DataFrame, unit: str, axes: AxesLike) -> "Figure":
    """Draw the two distances in the units' order, and name the largest."""
    figure, axes = get_axes(axes, 2)
    places = np.arange(1, len(table) + 1)
    for ax, column, part in zip(
        axes, table.columns, ("mean", "covariance"), strict=False
    ):
        values = table[column].to_numpy()
        ax.vlines(places, 0, values, linewidth=1, rasterized=len(table) > 5000)
        for k in np.argsort(-values)[: min(_N_NAMED, np.count_nonzero(values))]:
            ax.annotate(
                plain(table.index[k]),
                (places[k], values[k]),
                (0, 2),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
        ax.set(
            xlabel=f"{unit}s, in order of their labels",
            ylabel="Cook's distance",
            title=f"Influence on the {part}",
            ylim=(0, 1.1 * values.max() or 1),
        )
        tick_like(ax, places)
    return figure
