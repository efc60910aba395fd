"""Axes to draw on, their labels and legends. matplotlib is imported only when needed."""

import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jmcm.arguments import held_number, level_texts
from jmcm.data.frames import RowOrder
from jmcm.design.design import Design
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

_PANEL_SIZE = (4.2, 3.6)  # inches

_SMALL_PANEL = 2.0  # inches
_BELOW_THE_LABEL, _LINE_HEIGHT = 0.48, 0.17  # inches
_MOST_TICKS = 12
_MOST_CHARACTERS = 45  # that fit side by side along an axis
_LABEL_WIDTH = 30  # the characters that fit beside a panel with a legend under it
_REMARKS = "remarks"
_REMARK_WIDTH = 48  # the characters of small type that fit across a panel
# The structures' own names for their dependence, where an axis needs more words.
_DEPENDENCE_LABELS = {
    "rescaled moving-average coefficient": "moving-average coefficient (standardized)",
    "atanh of partial autocorrelation": "partial autocorrelation (Fisher's z)",
    "generalized z": "generalized z (of the matrix logarithm)",
    "angle": "angle in radians (smaller is more correlated)",
}
_USUAL_ALPHA = 0.05
_SHORT_STUDY = 7  # days
ON_LOW_INNOVATIONS = "late circles are biased low, as subjects are few"
ON_UNSTEADY_TOTALS = (
    "varies with the subjects' other visits, which the intervals take as fixed"
)


def get_axes(
    axes: AxesLike,
    count: int,
    least: int | None = None,
    *,
    width: float = 1.0,
    is_small: bool = False,
    n_columns: int | None = None,
) -> tuple["Figure", list["Axes"]]:
    """Return a figure and its axes: the user's, of which `least` will do, or new ones.

    Many small panels share their scales.
    """
    if axes is not None:
        # subplot_mosaic returns its axes as a dict.
        given: list[Any] = list(
            axes.values() if isinstance(axes, Mapping) else np.asarray(axes).flat
        )
        if len(given) < (least or count):
            raise ValueError(
                f"This plot needs {least or count} axes; got {len(given)}."
            )
        return given[0].figure, given
    import matplotlib.pyplot as plt

    if is_small:
        n_columns = min(count, 4 if count <= 16 else 6)
        shape = -(-count // n_columns), n_columns
        inches = max(_SMALL_PANEL * shape[1], 6.0), _SMALL_PANEL * shape[0] + 0.8
        figure, grid = plt.subplots(
            *shape,
            figsize=inches,
            sharex=True,
            sharey=True,
            squeeze=False,
            layout="constrained",
        )
        for unused in grid.flat[count:]:
            unused.remove()
        return figure, list(grid.flat[:count])
    n_columns = n_columns or (2 if count == 4 else min(count, 3))
    n_rows = -(-count // n_columns)
    size = np.multiply(_PANEL_SIZE, [n_columns * width, n_rows])
    figure = plt.figure(figsize=tuple(size), layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]


def one_axes(ax: AxesLike, axes: AxesLike) -> AxesLike:
    """Return whichever of ``ax`` and ``axes`` was given."""
    if ax is not None and axes is not None:
        raise ValueError("Give ax= or axes=, and not both: they mean the same.")
    return axes if ax is None else ax


def plain(name: Hashable) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return str(name).replace("$", r"\$")


def wrapped(label: str) -> str:
    """Break a label into lines that fit beside a panel, before any remark in parentheses."""
    if len(label) <= _LABEL_WIDTH:
        return label
    parts = label.replace(" (", "\n(", 1).split("\n")
    return "\n".join(textwrap.fill(part, _LABEL_WIDTH) for part in parts)


def dependence_label(meaning: str, is_latent: bool) -> str:
    """Name the axis of a structure's dependence."""
    return wrapped("latent " * is_latent + _DEPENDENCE_LABELS.get(meaning, meaning))


def set_categories(ax: "Axes", names: Sequence[Hashable], label: Hashable) -> None:
    """Name the places 0, 1, ... along the x axis."""
    size = "small" if len(names) > 2 else None
    ax.set_xticks(range(len(names)), list(map(plain, names)), size=size)
    ax.set(xlim=(-0.5, len(names) - 0.5), xlabel=plain(label))


def name_ticks(ax: "Axes", places: ArrayLike, names: Iterable[Hashable]) -> None:
    """Name some places along the x axis, at a slant if the names would overlap."""
    texts = list(map(plain, level_texts(names)))
    is_crowded = len(texts) * (1 + max(map(len, texts))) > _MOST_CHARACTERS
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_crowded else {}
    ax.set_xticks(places, texts, **slant)


def add_legend(ax: "Axes", lines: Sequence["Artist"], title: Hashable = None) -> None:
    """Name some lines in a legend that covers no data."""
    from matplotlib.transforms import ScaledTranslation

    figure: Any = ax.figure.figure
    longest = max(len(str(line.get_label())) for line in lines)
    style: dict[str, Any] = {
        "loc": "upper center",
        "frameon": False,
        "fontsize": "small",
        "title": None if title is None else plain(title),
        "title_fontsize": "small",
        "ncols": int(np.clip(55 // (longest + 7), 1, 4)),
    }
    # A layout engine makes room under the axes. Without one, the room is made inside them.
    is_below = figure.get_layout_engine() is not None
    if is_below:
        below = _BELOW_THE_LABEL + _LINE_HEIGHT * ax.get_xlabel().count("\n")
        drop = ScaledTranslation(0, -below, figure.dpi_scale_trans)
        style |= {"bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + drop}
    legend = ax.legend(lines, [" "] * len(lines), **style)
    # Left to itself, matplotlib would hide a name that starts with an underscore.
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set_text(line.get_label())
    if not is_below:
        share = min(
            legend.get_window_extent().height / ax.get_window_extent().height + 0.03,
            0.7,
        )
        low, high = ax.get_ylim()
        ax.set_ylim(low, low + (high - low) / (1 - share))


def set_time_axis(ax: "Axes", design: Design, times: Array) -> None:
    """Label a time axis, and tick it at the visits' names or at whole numbers."""
    scale = design.spec.scale
    ax.set_xlabel(time_label(design))
    if scale.labels and (scale.is_nominal or len(scale.labels) <= _MOST_TICKS):
        name_ticks(ax, range(1, len(scale.labels) + 1), scale.labels)
        ax.set_xlabel(plain(scale.name))
    else:
        tick_like(ax, times)


def tick_like(ax: "Axes", values: ArrayLike) -> None:
    """Keep the x ticks at whole numbers if all the values are whole."""
    from matplotlib.ticker import MaxNLocator

    distinct = np.unique(values)
    if (distinct % 1 == 0).all():
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
        is_few = 2 <= len(distinct) <= 7
        if is_few and len(np.unique(np.diff(distinct))) == 1:
            ax.set_xticks(distinct)


def time_label(design: Design) -> str:
    """Name the time axis."""
    scale = design.spec.scale
    if scale.name == RowOrder():
        return "visit number"
    unit = "visit number" if scale.labels is not None else scale.meaning
    if scale.origin is not None:
        # The hour is lost in the width of a line, unless the study is short.
        is_short = design.stats.longest_lag < _SHORT_STUDY
        origin = scale.origin.strftime("%Y-%m-%d %H:%M" if is_short else "%Y-%m-%d")
        unit = f"days since {origin.removesuffix(' 00:00')}"
    return plain(f"{scale.name} ({unit})" if unit else scale.name)


def lag_label(design: Design) -> str:
    """Name the axis of the time between two visits."""
    scale = design.spec.scale
    if scale.labels is not None or scale.name == RowOrder():
        return "number of visits apart"
    return plain(f"time between visits ({'days' if scale.meaning else scale.name})")


def draw_band(ax: "Axes", x: Array, limits: Array, line: "Line2D") -> None:
    """Shade the (n, 2) confidence limits of a line."""
    ax.fill_between(x, *limits.T, color=line.get_color(), alpha=0.2, lw=0)


def draw_points(ax: "Axes", x: Array, y: Array, colour: "ColorType" = "0.45") -> None:
    """Scatter many points faintly."""
    opacity = float(np.clip(15 / np.sqrt(max(len(x), 1)), 0.05, 0.7))
    ax.plot(
        x,
        y,
        ".",
        color=colour,
        markersize=3,
        alpha=opacity,
        rasterized=len(x) > 5000,
        zorder=1,
    )


def draw_sample(
    ax: "Axes", x: ArrayLike, y: ArrayLike, colour: "ColorType" = "0.35"
) -> "Line2D":
    """Mark observed values with open circles."""
    return ax.plot(
        x, y, "o", color=colour, markerfacecolor="none", markersize=4, label="observed"
    )[0]


def name_held(ax: "Axes", held: Mapping[Hashable, object], has_data: bool) -> None:
    """Say at which values a curve holds the other covariates, as any data do not."""
    values = [
        f"{name} = {held_number(value) if isinstance(value, float) else value}"
        for name, value in held.items()
    ]
    if values:
        text = f"at {', '.join(values)}"
        add_remark(
            ax, f"fitted {text}; any points are from all rows" if has_data else text
        )


def name_level(ax: "Axes", alpha: float, simultaneous: bool) -> None:
    """Say what a panel's intervals are, unless they are the usual pointwise 95% ones."""
    if simultaneous or alpha != _USUAL_ALPHA:
        add_remark(
            ax, f"{'simultaneous ' * simultaneous}{100 * (1 - alpha):g}% intervals"
        )


def add_remark(ax: "Axes", text: str) -> None:
    """Write a remark in small type between a panel and its title, after any others."""
    # As the label of an axis at the top, it makes matplotlib move the title out of its way.
    top = next((each for each in ax.child_axes if each.get_label() == _REMARKS), None)
    if top is None:
        top = ax.secondary_xaxis("top", label=_REMARKS)
        top.set_xticks([])
        top.spines["top"].set_visible(False)
    lines = [top.get_xlabel(), textwrap.fill(plain(text), _REMARK_WIDTH)]
    top.set_xlabel("\n".join(lines).strip(), fontsize="small")
