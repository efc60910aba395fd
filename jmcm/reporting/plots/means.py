"""Marginal means and contrasts, drawn with their intervals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.arguments import level_texts
from jmcm.inference.intervals.scale import Scale
from jmcm.inference.means.by_response import OF_PAIRS, response_level
from jmcm.inference.means.estimation import Combinations
from jmcm.inference.means.scales import TOTALS
from jmcm.prediction.total_rows import DISTANT_WORDS
from jmcm.prediction.totals import UNSTEADY_WORDS
from jmcm.reporting.plots.axes import (
    ON_UNSTEADY_TOTALS,
    add_legend,
    add_remark,
    draw_band,
    get_axes,
    name_level,
    name_ticks,
    plain,
    tick_like,
    wrapped,
)
from jmcm.reporting.plots.observed import qualify_totals
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_SPREAD = 0.25  # of the distance between ticks, over which a tick's points are spread
_MOST_TICKS = 12  # beyond this many values of a numeric variable, a curve gets a band


def plot_means(
    means: Combinations, alpha: float, simultaneous: bool, axes: AxesLike
) -> "Figure":
    """Draw the estimates and their limits, with a panel for each of several responses."""
    limits = means.estimate_set.intervals(alpha, simultaneous)
    labels = means.printed_index.to_frame(index=False)
    level = response_level(means.estimates.spec, means.index)
    # Responses have their own units, but their correlations do not.
    if level not in means.index.names[: means.n_by] or means.component in OF_PAIRS:
        figure, (ax, *_) = get_axes(axes, 1, width=1.25)
        _draw(ax, means, labels, means.values, limits, (means.scale, means.title))
        name_level(ax, alpha, simultaneous)
        return figure
    codes, responses = pd.factorize(means.index.to_frame(index=False)[level])
    figure, panels = get_axes(axes, len(responses), width=1.25)
    for code, (label, ax) in enumerate(zip(responses, panels, strict=False)):
        own = codes == code
        rows = labels[own].drop(columns=[level])
        title = means.title.replace(means.estimates.response_name, str(label))
        described = means.by_response.get(label, (means.scale, title))
        _draw(ax, means, rows, means.values[own], limits[own], described)
        name_level(ax, alpha, simultaneous)
        ax.set_title(f"{ax.get_title()}: {plain(labels[level][own].iloc[0])}")
    return figure


def _draw(
    ax: "Axes",
    means: Combinations,
    labels: pd.DataFrame,
    values: Array,
    limits: Array,
    described: tuple[Scale, str],
) -> None:
    """Draw some rows along the time or the lag, or else along the first variable."""
    time, (scale, title) = means.estimates.spec.scale.name, described
    in_time = [name for name in (time, "lag") if name in labels]
    along = max(
        in_time, key=lambda name: labels[name].nunique(), default=labels.columns[0]
    )
    codes, ticks = pd.factorize(labels.pop(along))  # type: ignore[arg-type]
    is_numeric = ticks.dtype.kind in "fiu"
    is_curve = is_numeric and len(ticks) > _MOST_TICKS
    places = ticks.to_numpy(float) if is_numeric else np.arange(len(ticks))
    columns = {k: level_texts(own) for k, (_, own) in enumerate(labels.items())}
    texts = pd.DataFrame(columns, labels.index).to_numpy()
    curves, names = pd.factorize(np.array([", ".join(row) for row in texts]))
    step = (
        _SPREAD * np.diff(np.sort(places)).min(initial=np.ptp(places) or 1) / len(names)
    )
    lines = []
    for code, name in enumerate(names):
        own = curves == code
        x = places[codes[own]] + step * (code - (len(names) - 1) / 2) * (not is_curve)
        style = "-" if is_curve else "o-" if along == time or is_numeric else "o"
        lines += ax.plot(x, values[own], style, label=plain(name))
        if is_curve:
            draw_band(ax, x, limits[own], lines[-1])
        else:
            ax.vlines(x, *limits[own].T, color=lines[-1].get_color())
    if means.has_tests:
        null = scale.function(np.zeros(len(values)))[0]
        ax.axhline(null, color="0.6", linewidth=0.8)
    if not is_curve:
        name_ticks(ax, places, ticks)
    else:
        grid = means.estimates.design.grid if along == time else None
        tick_like(ax, places if grid is None else grid.times)
    if not is_numeric:
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    kind, _, quantity = title.partition(": ")
    quantity += f", for {means.exposure}" * bool(means.exposure)
    if means.is_contrast or means.slope is not None:
        quantity += f" ({kind[0].lower()}{kind[1:]})"
    ax.set(xlabel=plain(along), ylabel=wrapped(plain(quantity)), title=plain(kind))
    conditions = [means.held] if means.held else []
    if means.estimates.is_subject_specific and means.component == "mean":
        whom = "the population" if means.is_population else "random effects of 0"
        conditions.insert(0, whom)
    if means.grid.warning.startswith(DISTANT_WORDS):
        conditions.append("some times at which nobody was seen")
    if conditions:
        add_remark(ax, f"for {', '.join(conditions)}")
    if means.component in TOTALS:
        qualify_totals(ax, means.estimates)
    elif means.estimates.is_censored:
        add_remark(ax, "before censoring")
    if UNSTEADY_WORDS in means.grid.warning:
        add_remark(ax, ON_UNSTEADY_TOTALS)
    if means.averages_before_transforming:
        add_remark(ax, "averaged on the model's scale")
    if labels.shape[1]:
        add_legend(ax, lines, ", ".join(map(str, labels.columns)))
