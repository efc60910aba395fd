"""A centile chart, with some subjects drawn over it."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.arguments import unknown
from jmcm.core.memory import check_limit
from jmcm.data.visits import Visits
from jmcm.formula.response import response_transform
from jmcm.inference.estimates import Estimates
from jmcm.prediction.centiles import centiles
from jmcm.reporting.plots.axes import (
    add_legend,
    draw_points,
    get_axes,
    plain,
    set_time_axis,
)
from jmcm.reporting.plots.companions import course_in_time
from jmcm.reporting.plots.subjects import chosen_subjects
from jmcm.typing import Array, AxesLike, Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_POINTS = 60
_MOST_PANELS = 6


def plot_centiles(
    estimates: Estimates,
    subjects: object,
    q: Vector | float,
    at: Mapping[Hashable, object] | None,
    axes: AxesLike,
) -> "Figure":
    """Draw a chart for each combination of the categories that `at` leaves open."""
    (visits, panel), design = estimates.rows("plot_centiles()"), estimates.design
    chosen = (
        np.zeros(0, dtype=int)
        if subjects is None
        else chosen_subjects(visits.table.labels, subjects)
    )
    at = at or {}
    times, following = _following_time(estimates, visits, at)
    held, categories = _covariates(estimates, visits, at, following)
    combinations: list[dict[Hashable, object]] = [{}]
    if categories.shape[1]:
        distinct = categories.drop_duplicates().sort_values(list(categories.columns))
        combinations = distinct.to_dict("records")
    check_limit(
        len(combinations),
        _MOST_PANELS,
        f"There would be {len(combinations)} charts",
        "Fix some covariates with at=.",
    )
    scale, response = estimates.spec.scale, estimates.spec.description.mean.response
    rows = {scale.name: scale.to_labels(times) if scale.is_nominal else times}
    transform = response_transform(response) if response else None
    measured = transform.inverse(panel.response) if transform else panel.response

    figure, charts = get_axes(axes, len(combinations), width=1.2)
    for ax in charts[1:] if axes is None else []:
        ax.sharey(charts[0])
    for ax, levels in zip(charts, combinations, strict=False):
        is_here = (categories == pd.Series(levels, dtype=object)).all(axis=1).to_numpy()
        draw_points(ax, panel.time[is_here], measured[is_here], "0.7")
        chart = centiles(
            estimates, pd.DataFrame(rows | following | held | levels), q, None
        )
        for probability, curve in chart.items():
            ax.plot(
                times, curve, color="0.2", linewidth=1.6 if probability == 0.5 else 0.8
            )
            ax.annotate(
                f"{100 * probability:g}",  # type: ignore[operator]
                (times[-1], curve.iloc[-1]),
                (3, 0),
                textcoords="offset points",
                va="center",
                size="x-small",
            )
        lines = []
        for subject in chosen:
            own = np.flatnonzero((visits.subject == subject) & is_here)
            if len(own):
                lines += ax.plot(
                    panel.time[own],
                    measured[own],
                    "o-",
                    markersize=3,
                    label=plain(visits.table.labels[subject]),
                )
        if lines:
            add_legend(ax, lines, visits.table.labels.name)
        shown = (
            f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in (levels | held).items()
        )
        ax.set(
            title=plain(", ".join(shown)),
            ylabel=plain(transform.name if transform else estimates.outcome_name),
        )
        set_time_axis(ax, design, panel.time)
    return figure


def _following_time(
    estimates: Estimates, visits: Visits, at: Mapping[Hashable, object]
) -> tuple[Array, dict[Hashable, Array]]:
    """Return a chart's times, and the columns that restate them, such as the visit's name."""
    design, spec = estimates.design, estimates.spec
    times = None
    following: dict[Hashable, Array] = {}
    for learnt in spec.components["mean"], spec.components["variance"]:
        course = course_in_time(learnt, visits, spec.description.time)
        if course and (times is None or np.array_equal(times, course.times)):
            columns = {n: v for n, v in course.columns.items() if n not in at}
            if columns:
                times, following = course.times, following | columns
    if times is None and design.grid:
        times = design.grid.times
    elif times is None:
        times = np.linspace(visits.time.min(), visits.time.max(), _N_POINTS)
    return times, following


def _covariates(
    estimates: Estimates,
    visits: Visits,
    at: Mapping[Hashable, object],
    following: Mapping[Hashable, Array],
) -> tuple[dict[Hashable, object], pd.DataFrame]:
    """Return the values that all the charts share, and each sorted row's other categories."""
    description = estimates.spec.description
    names = [
        name
        for name in dict.fromkeys(description.covariate_columns)
        if name != description.time
    ]
    for name in at.keys() - names:
        raise unknown("covariate", name, names)
    held, categories = dict(at), pd.DataFrame(index=range(len(visits.time)))
    for name in names:
        column = pd.Series(visits.table.columns[name][visits.order])
        if name in at or name in following:
            continue
        if len(visits.changes_in(name)):
            raise ValueError(
                f"{name!r} changes within subjects, so a chart needs its value, as in "
                f"at={{{name!r}: ...}}. For values that follow the time, use centiles()."
            )
        if column.dtype.kind == "f" and column.nunique() > _MOST_PANELS:
            held[name] = column.mean()
        else:
            categories[name] = column
    return held, categories
