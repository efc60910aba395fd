"""The response's standard deviation, correlation and variogram, fitted beside observed."""

from collections.abc import Hashable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmcm.data.subject_levels import subject_levels
from jmcm.inference.estimates import Estimates
from jmcm.prediction.moments import Moments
from jmcm.prediction.simulation import simulated_residuals
from jmcm.reporting.plots.axes import (
    add_legend,
    add_remark,
    draw_sample,
    get_axes,
    lag_label,
    plain,
    set_time_axis,
    tick_like,
    time_label,
    wrapped,
)
from jmcm.reporting.plots.observed import name_drawn_values
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


_MOST_LABELS = 12


def plot_covariance(estimates: Estimates, axes: AxesLike, by: Hashable) -> "Figure":
    """Draw them against time and lag and, on a schedule, as heat maps."""
    design, (visits, panel) = estimates.design, estimates.rows("A plot")
    levels, codes = subject_levels(visits, by)
    subsets = [codes == code for code in range(len(levels))]
    if estimates.is_latent:
        drawn = simulated_residuals(estimates.predictor, panel)
        each = [Moments.of_discrete(estimates, drawn, rows) for rows in subsets]
    else:
        each = [Moments.of(estimates, rows) for rows in subsets]
    matrices = each[0].matrices if by is None else None
    figure, axes = get_axes(axes, 2 if matrices is None else 4, least=2)
    _draw_levels(axes[0], [(m.times, m.sd) for m in each], levels, by)
    set_time_axis(axes[0], design, panel.time)
    axes[0].set(
        ylabel=plain(f"standard deviation of {estimates.outcome_name}"),
        title="Spread",
    )
    axes[0].set_ylim(0, 1.15 * max(np.nanmax(m.sd) for m in each))
    axes[1].axhline(0, color="0.6", linewidth=0.8)
    lines = _draw_levels(axes[1], [(m.lags, m.correlation) for m in each], levels, by)
    tick_like(axes[1], np.concatenate([m.lags for m in each]))
    kind = "standardized " * (not estimates.is_latent)
    axes[1].set(
        xlabel=lag_label(design),
        ylabel=wrapped(f"correlation of {kind}residuals"),
        title="Correlation",
    )
    for ax in axes[:2]:
        add_legend(ax, lines, _legend_title(by))
        if all(
            len(m.times) < len(np.unique(panel.time[rows]))
            for m, rows in zip(each, subsets, strict=True)
        ):
            add_remark(ax, "in bins of time")
        name_drawn_values(ax, estimates)
        if estimates.is_latent:
            add_remark(ax, "fitted: the medians of simulated samples")
    if matrices is not None and design.grid is not None:
        labels = design.grid.labels
        places = np.arange(len(labels))[:: -(-len(labels) // _MOST_LABELS)]
        names = [
            plain(f"{v:.4g}" if isinstance(v, float) else v) for v in labels[places]
        ]
        for ax, matrix, kind in zip(
            axes[2:], matrices, ("Observed", "Fitted"), strict=False
        ):
            image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
            # On white, a missing value would look like a correlation of 0.
            ax.set_facecolor("0.7")
            ax.figure.colorbar(image, ax=ax, label="correlation")
            ax.set_xticks(places, names, rotation=90 * (max(map(len, names)) > 3))
            ax.set_yticks(places, names)
            name = (
                plain(labels.name) if design.spec.scale.labels else time_label(design)
            )
            ax.set(xlabel=name, ylabel=name, title=f"{kind} correlations")
    return figure


def plot_variogram(
    estimates: Estimates, table: pd.DataFrame, ax: AxesLike, by: Hashable
) -> "Figure":
    """Draw a table of the variogram against lag, with a panel for each of several responses."""
    tables: dict[Any, pd.DataFrame] = {estimates.response_name: table}
    if estimates.spec.labels:
        by = by if table.index.nlevels > 2 else None
        each = table.groupby(level=0, sort=False)
        tables = {label: part.droplevel(0) for label, part in each}
    figure, axes = get_axes(ax, len(tables), width=1.3)
    for panel, (name, own) in zip(axes, tables.items(), strict=False):
        _draw_variogram(panel, own, by)
        panel.set(
            xlabel=lag_label(estimates.design), title=plain(f"Variogram of {name}")
        )
    return figure


def _draw_variogram(ax: "Axes", table: pd.DataFrame, by: Hashable) -> None:
    parts = (
        {None: table} if by is None else dict(list(table.groupby(level=0, sort=False)))
    )
    curves = [
        (part["lag"].to_numpy(), part[["observed", "fitted"]].to_numpy().T)
        for part in parts.values()
    ]
    lines = _draw_levels(ax, curves, list(parts), by)
    tick_like(ax, table["lag"])
    ax.set(
        ylabel="half the squared difference of residuals",
        ylim=(0, 1.1 * max(values.max() for _, values in curves)),
    )
    add_legend(ax, lines, _legend_title(by))


def _draw_levels(
    ax: "Axes",
    curves: Sequence[tuple[Array, Array]],
    levels: Sequence[Hashable],
    by: Hashable,
) -> list["Line2D"]:
    """Draw each level's observed and fitted values, and return the lines for a legend."""
    if by is None:
        ((x, (observed, fitted)),) = curves
        return [draw_sample(ax, x, observed), *ax.plot(x, fitted, ".-", label="fitted")]
    lines = []
    # Lines that coincide can be told apart by their dashes.
    styles = cycle(["-", "--", ":", "-."])
    for (x, (observed, fitted)), level in zip(curves, levels, strict=True):
        lines += ax.plot(
            x, fitted, marker=".", linestyle=next(styles), label=plain(level)
        )
        draw_sample(ax, x, observed, lines[-1].get_color())
    return lines


def _legend_title(by: Hashable) -> str | None:
    return None if by is None else f"{by} (circles observed, lines fitted)"
