"""Each subject's responses over time."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from jmcm.data.levels import encode
from jmcm.design.design import Design
from jmcm.inference.diagnostics.sample_covariance import bin_values
from jmcm.reporting.plots.axes import (
    add_legend,
    draw_points,
    get_axes,
    plain,
    set_time_axis,
)
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


_MOST_LINES = 200  # in one panel, beyond which a sample is drawn
_MOST_TIMES = 30
_OUTCOME_COLOURS = ("lightsteelblue", "darkorange")


def plot_trajectories(
    design: Design, response: str, by: Hashable, axes: AxesLike
) -> "Figure":
    """Draw the subjects' lines and their mean, in a panel for each level of `by`."""
    visits, panel = (
        design.visits.only("plot_subjects"),
        design.panels.only("plot_subjects"),
    )
    is_binary = set(np.unique(panel.response)) == {0, 1}
    name = response if response.isidentifier() else f"({response})"
    labels = [f"{name} = {each}" for each in design.spec.outcomes or (0, 1)]
    measure = f"proportion with {labels[1]}" if is_binary else response
    codes, titles = np.zeros(len(panel.time), dtype=int), [""]
    if by is not None:
        (levels,) = design.spec.factor_levels(by)
        codes = encode(visits.table.columns[by][visits.order], levels, str(by))
        titles = [f"{by} = {level}: " for level in levels]
    figure, axes = get_axes(axes, len(titles), width=1.4 if by is None else 1.0)
    for code, (ax, title) in enumerate(zip(axes, titles, strict=False)):
        own = codes == code
        points = np.column_stack([panel.time, panel.response])[own]
        lines = np.split(points, np.flatnonzero(np.diff(visits.subject[own])) + 1)
        shown = [
            lines[k]
            for k in np.random.default_rng(0).permutation(len(lines))[:_MOST_LINES]
        ]
        if is_binary:
            keys = _draw_outcomes(ax, shown, labels)
        else:
            keys = []
            _draw_lines(ax, shown)
        is_few = len(np.unique(points[:, 0])) <= _MOST_TIMES
        times, cell = bin_values(
            points[:, 0], _MOST_TIMES if is_few else _MOST_TIMES // 2
        )
        mean = ax.plot(
            times,
            np.bincount(cell, points[:, 1]) / np.bincount(cell),
            linewidth=2.5,
            color="black" if is_binary else None,
            label="mean of all subjects",
        )
        count = (
            f"{len(shown)} of " * (len(shown) < len(lines)) + f"{len(lines):,} subjects"
        )
        ax.update_datalim(
            [
                [panel.time.min(), panel.response.min()],
                [panel.time.max(), panel.response.max()],
            ]
        )
        ax.autoscale_view()
        ax.set(ylabel=plain(measure), title=plain(title + count))
        set_time_axis(ax, design, panel.time)
        add_legend(ax, mean + keys)
    return figure


def _draw_lines(ax: "Axes", subjects: list[Array]) -> None:
    from matplotlib.collections import LineCollection

    opacity = float(np.clip(3 / np.sqrt(len(subjects)), 0.15, 0.7))
    ax.add_collection(
        LineCollection(subjects, colors="0.35", linewidths=0.7, alpha=opacity)
    )
    if singles := [line[0] for line in subjects if len(line) == 1]:
        draw_points(ax, *np.transpose(singles))


def _draw_outcomes(
    ax: "Axes", subjects: list[Array], labels: list[str]
) -> list["Line2D"]:
    """Give each subject a row of coloured marks, since lines between 0 and 1 all coincide.

    The subjects with the most events are lowest, so the events pile up to the proportion.
    """
    ranked = sorted(subjects, key=lambda rows: (-rows[:, 1].mean(), *-rows[:, 1]))
    heights = (np.arange(len(ranked)) + 0.5) / len(ranked)
    heights = heights.repeat([len(rows) for rows in ranked])
    times, outcomes = np.concatenate(ranked).T
    keys = []
    for code, (label, colour) in enumerate(zip(labels, _OUTCOME_COLOURS, strict=True)):
        keys += ax.plot(
            times[outcomes == code],
            heights[outcomes == code],
            "_",
            color=colour,
            markersize=np.clip(150 / len(np.unique(times)), 4, 20),
            markeredgewidth=np.clip(130 / len(ranked), 0.8, 5),
            label=plain(label),
        )
    return keys
