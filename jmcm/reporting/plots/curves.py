"""Fitted values with their limits: a curve in a band, or points with error bars."""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jmcm.prediction.components import PredictionResults
from jmcm.reporting.plots.axes import add_legend, draw_band, name_level, plain
from jmcm.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_SHARED = "0.25"  # the colour of a curve that belongs to every group


class Style(NamedTuple):
    """The user's choices for the curves, and the columns that pick one of several responses."""

    alpha: float
    by: Hashable
    simultaneous: bool
    response: Mapping[Hashable, object] = MappingProxyType({})

    def values(self, band: PredictionResults) -> Array:
        """Return the estimates and their lower and upper limits, as three columns."""
        limits = band.conf_int(alpha=self.alpha, simultaneous=self.simultaneous)
        return np.column_stack([band.predicted_mean, limits])


def draw_curves(
    ax: "Axes", x: Array, curves: Mapping[str, Array], is_point: Array
) -> list["Line2D"]:
    """Draw each curve with a band, and the values marked by `is_point` with error bars."""
    gap = np.diff(x).min(initial=np.ptp(x) or 1.0) if is_point.all() else np.ptp(x) / 15
    if len(x) == 1:  # or else the panel would be only as wide as the points are apart
        ax.update_datalim([(x[0] - 0.5, 0), (x[0] + 0.5, 0)], updatey=False)
    lines, (first, *others) = [], curves.values()
    # Equal curves would hide each other, and seem to be the last group's alone.
    is_shared = bool(others) and not is_point.any()
    is_shared &= all(
        np.allclose(each, first, rtol=1e-9, atol=0, equal_nan=True) for each in others
    )
    if is_shared:
        (shared,) = ax.plot(x, first[:, 0], color=_SHARED, zorder=3)
        draw_band(ax, x, first[:, 1:], shared)
    for k, (label, values) in enumerate(curves.items()):
        y, limits = values[:, 0], values[:, 1:]
        dodged = x + is_point * 0.25 * gap * (k - (len(curves) - 1) / 2) / len(curves)
        on_line = is_point.all() | ~is_point
        (line,) = ax.plot(dodged[on_line], y[on_line], label=plain(label))
        lines.append(line)
        if not (is_shared or is_point.all()):
            draw_band(ax, x[~is_point], limits[~is_point], line)
        if is_point.any():
            ax.plot(
                dodged[is_point], y[is_point], "o", color=line.get_color(), markersize=4
            )
            ax.vlines(dodged[is_point], *limits[is_point].T, color=line.get_color())
    return lines


def finish_curves(
    ax: "Axes", factor: Hashable, lines: list["Line2D"], style: Style
) -> None:
    """Put the curves above the data, and name them if there are several."""
    name_level(ax, style.alpha, style.simultaneous)
    for line in lines:
        line.remove()
        ax.add_line(line)
    is_flat = all(len(np.unique(line.get_ydata())) == 1 for line in ax.lines)
    if is_flat and ax.get_autoscaley_on():  # or else its band would fill the panel
        ax.margins(y=0.4)
    if len(lines) > 1:
        add_legend(ax, lines, factor)


def grey_shared_curves(figure: "Figure") -> "Figure":
    """Where some panels name groups by colour, turn the other panels' curves grey."""
    from matplotlib.colors import to_rgb

    if any(ax.get_legend() for ax in figure.axes):
        for ax in [ax for ax in figure.axes if not ax.get_legend()]:
            for line in ax.lines:
                if to_rgb(line.get_color()) == to_rgb("C0"):
                    line.set_color(_SHARED)
            for shading in ax.collections:
                if shading.get_array() is None:  # and so is no heat map
                    shading.set_color(_SHARED)
    return figure
