"""Axes to draw on, and their labels. matplotlib is imported only when one is needed."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jmcm.design.design import Design
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_PANEL_SIZE = (4.2, 3.4)  # inches


def get_axes(
    axes: AxesLike, count: int, least: int | None = None, *, width: float = 1.0
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and its axes: the user's, of which `least` will do, or new ones."""
    if axes is not None:
        given, least = list(np.asarray(axes).flat), least or count
        if len(given) < least:
            raise ValueError(f"This plot needs {least} axes; got {len(given)}.")
        return given[0].figure, given
    import matplotlib.pyplot as plt

    n_columns, n_rows = min(count, 3), -(-count // 3)
    size = np.multiply(_PANEL_SIZE, [n_columns * width, n_rows])
    figure = plt.figure(figsize=tuple(size), layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]


def plain(name: Hashable) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(name).replace("$", r"\$")


def add_legend(ax: "Axes", lines: Sequence["Artist"]) -> None:
    """Name some lines. Left to itself, matplotlib would hide a name that starts with _."""
    legend = ax.legend(lines, [" "] * len(lines), frameon=False, fontsize="small")
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set_text(line.get_label())


def time_label(design: Design) -> str:
    """Name the time axis."""
    scale = design.spec.scale
    unit = "position" if scale.labels is not None else scale.meaning
    return plain(f"{scale.name} ({unit})" if unit else scale.name)


def lag_label(design: Design) -> str:
    """Name the lag axis."""
    return plain(f"lag in {design.spec.scale.name}")


def name_visits(ax: "Axes", design: Design) -> None:
    """Mark a time axis with the visits' names, if they are text."""
    scale = design.spec.scale
    if scale.is_nominal and scale.labels:
        ax.set_xticks(range(1, len(scale.labels) + 1), list(map(plain, scale.labels)))
        ax.set_xlabel(plain(scale.name))


def draw_band(ax: "Axes", x: Array, limits: Array, line: "Line2D") -> None:
    """Shade the (n, 2) confidence limits of a line."""
    ax.fill_between(x, *limits.T, color=line.get_color(), alpha=0.2, lw=0)
