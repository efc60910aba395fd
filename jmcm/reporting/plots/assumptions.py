"""A sensitivity analysis as a forest plot, and a comparison against a shift."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcm.arguments import quote
from jmcm.dropout.comparisons import Sensitivity
from jmcm.reporting.plots.axes import add_legend, get_axes, plain
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8}


def plot_forest(
    sensitivity: Sensitivity, visit: Hashable, alpha: float, axes: AxesLike
) -> "Figure":
    """Draw each arm's difference from the reference at one visit, by assumption."""
    figure, (ax, *_) = get_axes(axes, 1, width=1.4)
    table, index = sensitivity.table(), sensitivity.index
    limits, places, lines = (
        table.intervals(alpha),
        np.arange(len(sensitivity.assumptions)),
        [],
    )
    contrasts = index.get_level_values(2).unique()
    for k, contrast in enumerate(contrasts):
        own = (index.get_level_values(1) == visit) & (
            index.get_level_values(2) == contrast
        )
        y = places + 0.5 * (k - (len(contrasts) - 1) / 2) / len(contrasts)
        lines += ax.plot(table.values[own], y, "o", label=plain(contrast))
        ax.hlines(y, *limits[own].T, color=lines[-1].get_color())
    ax.axvline(0, **_GUIDE)
    ax.set_yticks(places, list(map(_in_words, sensitivity.assumptions)))
    ax.set(
        ylim=(len(places) - 0.5, -0.5),
        xlabel=plain(
            f"difference in {sensitivity.response_name}, with {1 - alpha:.0%} interval"
        ),
        ylabel="assumption",
        title=plain(f"{sensitivity.visits.name} = {visit}"),
    )
    add_legend(ax, lines)
    return figure


def plot_tipping_point(
    sensitivity: Sensitivity,
    arm: Hashable,
    visit: Hashable,
    alpha: float,
    axes: AxesLike,
) -> "Figure":
    """Draw a comparison's p-value against the shift, with each tipping point marked."""
    names = sensitivity.assumptions
    unit = sensitivity.natural_shift(names[0], arm, visit)
    if np.isinf(unit):
        raise ValueError(
            f"No value of {quote(arm)} is imputed after an event by that visit, so a "
            "shift has no effect."
        )
    figure, (ax, *_) = get_axes(axes, 1, width=1.4)
    points = np.array(
        [sensitivity.tipping_point(name, arm, visit, alpha) for name in names]
    )
    ends = np.append(points[np.isfinite(points)], 0.0)
    margin = max(0.3 * np.ptp(ends), unit)
    shifts, lines = np.linspace(ends.min() - margin, ends.max() + margin, 101), []
    for name, point in zip(names, points, strict=True):
        pvalues = sensitivity.shifted(name, arm, visit, shifts).pvalues
        lines += ax.plot(shifts, pvalues, label=_in_words(name))
        ax.plot(point, alpha, "o", color=lines[-1].get_color())
    ax.axhline(alpha, **_GUIDE)
    ax.axvline(0, **_GUIDE)
    ax.set(
        xlabel=plain(f"shift added to the imputed values of {arm}"),
        ylabel=plain(f"p-value of the difference in {sensitivity.response_name}"),
        ylim=(0, min(5 * alpha, 1)),
        title=plain(f"Tipping points at {sensitivity.visits.name} = {visit}"),
    )
    add_legend(ax, lines)
    return figure


def _in_words(assumption: str) -> str:
    return "missing at random" if assumption == "mar" else assumption.replace("_", " ")
