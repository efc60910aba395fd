"""The response's standard deviation and correlation, fitted beside observed."""

from typing import TYPE_CHECKING

import numpy as np

from jmcm.inference.estimates import Estimates
from jmcm.prediction.moments import Moments
from jmcm.reporting.plots.axes import (
    add_legend,
    draw_sample,
    get_axes,
    lag_label,
    plain,
    set_time_axis,
    tick_like,
    time_label,
)
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


_MOST_LABELS = 12


def plot_covariance(estimates: Estimates, axes: AxesLike) -> "Figure":
    """Draw them against time and lag and, on a schedule, as heat maps."""
    moments, design = Moments.of(estimates), estimates.design
    figure, axes = get_axes(axes, 2 if moments.matrices is None else 4, least=2)
    latent = "latent " * estimates.is_latent
    _draw_beside(axes[0], moments.times, moments.sd)
    set_time_axis(axes[0], design, estimates.rows("A plot")[1].time)
    axes[0].set(
        ylabel=plain(f"{latent}standard deviation of {estimates.response_name}"),
        title="Spread",
    )
    axes[0].set_ylim(0, 1.15 * np.nanmax(moments.sd))
    axes[1].axhline(0, color="0.6", linewidth=0.8)
    lines = _draw_beside(axes[1], moments.lags, moments.correlation)
    tick_like(axes[1], moments.lags)
    axes[1].set(
        xlabel=lag_label(design), ylabel=f"{latent}correlation", title="Correlation"
    )
    for ax in axes[:2]:
        add_legend(ax, lines)
    if moments.matrices is not None and design.grid is not None:
        labels = design.grid.labels
        places = np.arange(len(labels))[:: -(-len(labels) // _MOST_LABELS)]
        names = [
            plain(f"{v:.4g}" if isinstance(v, float) else v) for v in labels[places]
        ]
        for ax, matrix, kind in zip(
            axes[2:], moments.matrices, ("Observed", "Fitted"), strict=False
        ):
            image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
            ax.figure.colorbar(image, ax=ax, label=f"{latent}correlation")
            ax.set_xticks(places, names, rotation=90 * (max(map(len, names)) > 3))
            ax.set_yticks(places, names)
            name = (
                plain(labels.name) if design.spec.scale.labels else time_label(design)
            )
            ax.set(xlabel=name, ylabel=name, title=f"{kind} correlations")
    return figure


def _draw_beside(ax: "Axes", x: Array, values: Array) -> list["Line2D"]:
    return [draw_sample(ax, x, values[0]), *ax.plot(x, values[1], ".-", label="fitted")]
