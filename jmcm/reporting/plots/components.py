"""The fitted components, drawn over the data or the sample values."""

import warnings
from collections.abc import Hashable
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.arguments import caller_level, unknown
from jmcm.core.memory import check_limit
from jmcm.core.panel import Panel
from jmcm.core.ragged import list_pairs
from jmcm.data.frames import RowOrder
from jmcm.data.model_frame import WHICH
from jmcm.data.visits import Visits
from jmcm.design.components.component import Component
from jmcm.design.design import Design
from jmcm.design.pairs import BY_POSITION, LAG
from jmcm.formula.scope import FIRST, SIDES, Variable
from jmcm.inference.estimates import Estimates
from jmcm.observations.traits import Feature
from jmcm.prediction.components import (
    PredictionResults,
    Targets,
    find_targets,
    predict_with_errors,
)
from jmcm.prediction.derived import Derived, is_derived
from jmcm.reporting.plots.axes import (
    add_remark,
    dependence_label,
    get_axes,
    lag_label,
    name_held,
    plain,
    set_categories,
    set_time_axis,
    tick_like,
    wrapped,
)
from jmcm.reporting.plots.companions import course_in_time, with_subject_mean
from jmcm.reporting.plots.curves import (
    Style,
    draw_curves,
    finish_curves,
    grey_shared_curves,
)
from jmcm.reporting.plots.grids import (
    MOST_CHOSEN,
    axis_values,
    held_values,
    typical_rows,
)
from jmcm.reporting.plots.observed import (
    draw_regressogram,
    draw_responses,
    level_codes,
    levels_of,
)
from jmcm.reporting.plots.surfaces import Surfaces
from jmcm.reporting.plots.totals import TotalPanels, total_components
from jmcm.reporting.plots.unordered import draw_kinds_of_pairs, is_unordered
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


_MOST_RESPONSES = 8


def plot_components(
    estimates: Estimates, axes: AxesLike, alpha: float, by: Hashable, simultaneous: bool
) -> "Figure":
    """Draw the mean, any log variance, and the dependence as a curve or a surface."""
    _check_by(estimates.design, estimates.rows("A plot")[0], by)
    style = Style(alpha, by, simultaneous)
    if estimates.spec.labels:
        return _plot_responses(estimates, axes, style)
    kind = _dependence_kind(estimates)
    surfaces = Surfaces(estimates, by) if kind == "surface" else None
    has_variance = (
        not estimates.is_latent or estimates.observation.dispersion is not None
    )
    least = 2 + has_variance
    count = least - 1 + (surfaces.n_panels if surfaces else 1)
    # Any spare axes of the user's may be meant for something else.
    is_new = axes is None
    totals = total_components(estimates) if is_new else []
    figure, axes = get_axes(axes, count + len(totals), least)
    if totals:
        panels = TotalPanels(estimates, style)
        for ax, component in zip(axes[count:], totals, strict=True):
            panels.draw(ax, component)
        axes = axes[:count]
    _mean_panel(estimates, axes[0], style)
    if has_variance:
        _variance_panel(estimates, axes[1], style)
    last, title = axes[least - 1 :], _title(estimates, "dependence")
    if surfaces:
        if by is not None and len(last) < len(surfaces.rows):
            warnings.warn(
                f"Only {len(last)} of the {len(surfaces.rows)} surfaces of by={by!r} are "
                f"drawn. For all of them, give {least - 1 + len(surfaces.rows)} axes.",
                stacklevel=caller_level(),
            )
        surfaces.draw(last, title)
    else:
        _dependence_panel(estimates, last[0], kind, style)
    return grey_shared_curves(figure) if is_new else figure


def _plot_responses(estimates: Estimates, axes: AxesLike, style: Style) -> "Figure":
    """Draw a row for each response, and then the cross-correlations of each two."""
    responses, labels = estimates.spec.description.responses, estimates.spec.labels
    assert responses is not None
    check_limit(
        len(labels),
        _MOST_RESPONSES,
        f"A plot of {len(labels)} responses would have too many panels",
        "Use marginal_means(...).plot().",
    )
    has_time = estimates.spec.scale.name != RowOrder()
    pairs = list(combinations(labels, 2)) if has_time else []
    least, is_new = 2 * len(labels), axes is None
    figure, axes = get_axes(axes, least + len(pairs), least, n_columns=2)
    for code, label in enumerate(labels):
        own = style._replace(
            response=dict.fromkeys(responses.keys, label) | {WHICH: code}
        )
        mean, variance = axes[2 * code : 2 * code + 2]
        _mean_panel(estimates, mean, own)
        _variance_panel(estimates, variance, own)
        mean.set_ylabel(wrapped(plain(responses.expression_of(label).name)))
        for ax in mean, variance:
            ax.set_title(plain(f"{ax.get_title()} of {label}"))
    totals = TotalPanels(estimates, style)
    for ax, pair in zip(axes[least:], pairs, strict=False):
        totals.draw_cross_correlation(ax, *pair)
    return grey_shared_curves(figure) if is_new else figure


def _mean_panel(estimates: Estimates, ax: "Axes", style: Style) -> None:
    visits, name = estimates.rows("A plot")[0], _axis_column(estimates, "mean")
    factor, lines = _draw_rows(estimates, ax, "mean", name, style)
    levels = levels_of(visits, factor, lines)
    for k, level in enumerate(levels):
        if name is None:
            x = np.full(len(visits.time), k + 0.15)  # beside the fitted value
        else:
            x = visits.table.times(name)[visits.order]
        if style.response:
            level = level._replace(
                rows=level.rows & (visits.which == style.response[WHICH])
            )
        draw_responses(ax, estimates, x, level)
    finish_curves(ax, factor, lines, style)
    description = estimates.spec.description
    kind = (
        "probability of " * description.is_binomial
        + "mean class of " * description.is_ordinal
    )
    title = "Population mean" if estimates.is_subject_specific else "Mean"
    ax.set(ylabel=wrapped(plain(kind + estimates.outcome_name)), title=title)


def _variance_panel(estimates: Estimates, ax: "Axes", style: Style) -> None:
    visits, name = estimates.rows("A plot")[0], _axis_column(estimates, "variance")
    factor, lines = _draw_rows(estimates, ax, "variance", name, style)
    description = estimates.spec.description
    if name == description.time and not (
        estimates.is_latent or description.has_effects or style.response
    ):
        draw_regressogram(ax, estimates, levels_of(visits, factor, lines), "variance")
    finish_curves(ax, factor, lines, style)
    if Feature.T in estimates.problem.features:
        add_remark(ax, "the squared scale of the t")
    title = "Dispersion" if estimates.is_latent else _title(estimates, "variance")
    ax.set(ylabel=wrapped(estimates.variance_meaning), title=title)


def _dependence_panel(
    estimates: Estimates, ax: "Axes", kind: str, style: Style
) -> None:
    if kind == "unordered":
        factor = _splitting_column(estimates, style.by)
        lines = draw_kinds_of_pairs(estimates, ax, factor, style)
    else:
        factor, lines = _draw_dependence(estimates, ax, kind, style)
        ax.set_xlabel(lag_label(estimates.design))
        if not (estimates.spec.description.has_effects or estimates.is_latent):
            levels = levels_of(estimates.rows("A plot")[0], factor, lines)
            draw_regressogram(ax, estimates, levels, "dependence")
    if not np.any(ax.dataLim.intervaly):  # as under independence
        ax.set_ylim(-1, 1)
    if estimates.structure.name == "independence":
        add_remark(ax, "the model fixes this at 0")
    elif not estimates.structure.has_formula:
        add_remark(ax, "symmetric intervals, unlike the summary's")
    finish_curves(ax, factor, lines, style)
    ax.set(
        ylabel=dependence_label(
            estimates.structure.sample_meaning, estimates.is_latent
        ),
        title=_title(estimates, "dependence"),
    )


def _title(estimates: Estimates, component: str) -> str:
    """With random effects, the structure describes only what they leave."""
    if estimates.spec.description.has_effects:
        return f"Residual {component}"
    return f"Latent {component}" if estimates.is_latent else component.capitalize()


def _check_by(design: Design, visits: Visits, by: Hashable) -> None:
    if by is None:
        return
    description = design.spec.description
    names = [
        name
        for name in description.without_labels(description.covariate_columns)
        if name != design.spec.scale.name
    ]
    if by not in names:
        raise unknown("covariate in by=", by, dict.fromkeys(names))
    count = len(pd.unique(visits.table.columns[by]))
    check_limit(
        count,
        MOST_CHOSEN,
        f"by={by!r} would draw {count:,} curves",
        "Use marginal_means(...).plot().",
    )


def _axis_column(estimates: Estimates, component: str) -> Hashable:
    """Choose time, unless the formula has a continuous column and no time.

    Rows without an order may have no column to be drawn against.
    """
    columns, time = (
        estimates.rows("A plot")[0].table.columns,
        estimates.spec.description.time,
    )
    learnt = estimates.spec.components[component]
    continuous = [
        name
        for name in learnt.formula.columns
        if columns[name].dtype.kind == "f"
        and len(np.unique(columns[name])) > 2
        and not axis_values(learnt, Variable(name), columns[name])[1]
        and not _only_centres(learnt, name)
    ]
    if is_unordered(estimates):
        return next(iter(continuous), None)
    if time in learnt.formula.columns or not continuous:
        return time
    course = course_in_time(learnt, estimates.rows("A plot")[0], time)
    if course is None:
        return continuous[0]
    is_by_visit = course.has_factor or FIRST in learnt.formula.variables
    return time if is_by_visit or continuous[0] not in course.columns else continuous[0]


def _only_centres(learnt: Component, name: Hashable) -> bool:
    """Return True for a subject's mean that the formula uses only inside ``within()``."""
    users = [
        expression
        for expression in learnt.formula.expressions.values()
        if Variable(name) in expression.variables
    ]
    return all(
        name in each.subject_means
        and Variable(each.subject_means[str(name)]) in each.variables
        for each in users
    )


def _draw_rows(
    estimates: Estimates, ax: "Axes", component: str, name: Hashable, style: Style
) -> tuple[Hashable, list["Line2D"]]:
    design, visits = estimates.design, estimates.rows("A plot")[0]
    if name is None:
        return _draw_levels(estimates, ax, component, style)
    learnt, observed = design.spec.components[component], visits.table.times(name)
    values, is_factor = axis_values(learnt, Variable(name), observed)
    is_time, distinct = name == design.spec.description.time, np.unique(observed)
    # Between the observed values a window may be empty, and a label means nothing.
    is_discrete = component in estimates.solution.curves or (
        is_time and design.spec.scale.is_nominal
    )
    values = distinct if is_discrete and len(distinct) <= len(values) else values
    course = course_in_time(learnt, visits, name, style.by) if is_time else None
    if course:
        values, is_factor = course.times, is_factor or course.has_factor
    moving = {name: design.spec.scale.to_column(values) if is_time else values}
    moving |= course.columns if course else {}
    moving |= with_subject_mean(learnt, design.spec.description, name, values)
    is_point = np.full(len(values), is_factor)
    if component == "variance" and FIRST in design.spec.description.variance.variables:
        # The curve starts at the second visit.
        has_line = not is_time or len(distinct) > 2
        if not (has_line or course):
            moving[name], values = design.spec.scale.to_column(distinct), distinct
            is_point = np.ones(len(values), dtype=bool)
        elif is_time and not course and len(distinct) < len(values):
            moving[name] = values = np.append(
                distinct[0], np.linspace(distinct[1], distinct[-1], len(values) - 1)
            )
        moving[FIRST.name] = (values == values.min()) & is_time
        is_point |= moving[FIRST.name]
        if has_line:
            add_remark(ax, "the line is for visits after the first")
    drawn = _draw_curves(estimates, ax, component, values, moving, is_point, style)
    if is_time:
        set_time_axis(ax, design, observed)
    else:
        ax.set_xlabel(plain(name))
        tick_like(ax, observed)
    return drawn


def _draw_levels(
    estimates: Estimates, ax: "Axes", component: str, style: Style
) -> tuple[Hashable, list["Line2D"]]:
    """Draw a component as one point with an error bar for each level of a factor."""
    factor, levels = typical_rows(
        estimates.spec.components[component],
        estimates.rows("A plot")[0].table,
        {},
        style.by,
        style.response,
    )
    lines = []
    for k, (label, rows) in enumerate(levels.items()):
        values = style.values(_band(estimates, component, rows, {}))
        lines += draw_curves(ax, np.array([k]), {label: values}, np.ones(1, dtype=bool))
    held = held_values(levels, [factor, *(style.response or ())])
    name_held(ax, held, _has_data(estimates, component))
    everyone = "" if held else "all rows"
    set_categories(ax, [label or everyone for label in levels], factor or "")
    return factor, lines


def _draw_curves(
    estimates: Estimates,
    ax: "Axes",
    component: str,
    x: Array,
    moving: dict[Hashable, Array],
    is_point: Array,
    style: Style,
) -> tuple[Hashable, list["Line2D"]]:
    """Draw a component for each level of a factor, with the other columns held."""
    design, table = estimates.design, estimates.rows("A plot")[0].table
    factor, curves = typical_rows(
        design.spec.components.get(component), table, moving, style.by, style.response
    )
    values = {
        label: style.values(_band(estimates, component, rows, moving))
        for label, rows in curves.items()
    }
    held = held_values(curves, [factor, *moving, *(style.response or ())])
    name_held(ax, held, _has_data(estimates, component))
    return factor, draw_curves(ax, x, values, is_point)


def _has_data(estimates: Estimates, component: str) -> bool:
    """Return True if responses or sample values may be drawn beside a component."""
    spec = estimates.spec
    return component == "mean" or not (
        estimates.is_latent or spec.description.has_effects or spec.labels
    )


def _band(
    estimates: Estimates,
    component: str,
    rows: pd.DataFrame,
    moving: dict[Hashable, Array],
) -> PredictionResults:
    """Predict a curve. The mean is that of the population, as the data beside it are."""
    if component == "mean" and is_derived(
        estimates, component, linear=False, population=True
    ):
        curves = typical_rows(
            estimates.spec.random, estimates.rows("A plot")[0].table, moving
        )[1]
        rows = rows.combine_first(next(iter(curves.values())))
        return Derived.of_means(
            estimates, rows, component, population=True
        ).with_errors()
    targets = find_targets(estimates.design, rows, component)
    return predict_with_errors(estimates, targets, component, component == "variance")


def _draw_dependence(
    estimates: Estimates, ax: "Axes", kind: str, style: Style
) -> tuple[Hashable, list["Line2D"]]:
    design, panel = estimates.design, estimates.rows("A plot")[1].distinct()
    if panel.is_serial and kind == "curve":
        lags = np.unique(
            [
                design.stats.shortest_lag,
                design.stats.longest_lag,
                *np.diff(panel.time[: panel.sizes[0]]),
            ]
        )
        lags = lags[(lags > 0) & (lags <= design.stats.longest_lag)]
    else:
        later, earlier = list_pairs(panel.starts, panel.sizes)
        lags = panel.time[later] - panel.time[earlier]
    if not len(lags):
        return None, []
    tick_like(ax, lags)
    if kind == "curve":
        values, is_factor = axis_values(
            design.spec.components.get("dependence"), LAG, lags
        )
        if not np.ptp(lags):
            values, is_factor = lags[:1], True
        return _draw_curves(
            estimates,
            ax,
            "dependence",
            values,
            {"lag": values},
            np.full(len(values), is_factor),
            style,
        )
    (visits, whole), factor = (
        estimates.rows("A plot"),
        _splitting_column(estimates, style.by),
    )
    if factor is None:
        return None, _draw_pairs(estimates, ax, panel, style)
    levels, codes = level_codes(visits, factor)
    lines = []
    for code, level in enumerate(levels):
        own = whole.take(np.flatnonzero(codes[whole.starts] == code)).distinct()
        lines += _draw_pairs(estimates, ax, own, style)
        lines[-1].set_label(plain(level))
    return factor, lines


def _splitting_column(estimates: Estimates, by: Hashable) -> Hashable:
    """Name a column of the subject by which the dependence differs: `by`, or else the first."""
    spec, visits = estimates.spec, estimates.rows("A plot")[0]
    formula = spec.description.dependence
    for name in formula.columns if formula else []:
        if (
            by in (None, name)
            and name in visits.table.columns
            and len(pd.unique(visits.table.columns[name])) <= MOST_CHOSEN
            and not len(visits.changes_in(name))
        ):
            return name
    return None


def _draw_pairs(
    estimates: Estimates, ax: "Axes", panel: Panel, style: Style
) -> list["Line2D"]:
    """Draw the fitted dependence of each distinct pair of visits, with an error bar."""
    later, earlier = list_pairs(panel.starts, panel.sizes)
    lags = panel.time[later] - panel.time[earlier]
    if not len(lags):
        return ax.plot([], [], ".")
    targets = Targets(
        panel.on_pairs(), pd.RangeIndex(len(lags)), np.ones(len(lags), dtype=bool)
    )
    band = predict_with_errors(estimates, targets, "dependence", False)
    limits = band.conf_int(alpha=style.alpha, simultaneous=style.simultaneous)
    lags, values, low, high = np.unique(
        np.column_stack([lags, band.predicted_mean, limits]), axis=0
    ).T
    lines = ax.plot(lags, values, ".")
    ax.vlines(lags, low, high, color=lines[0].get_color(), alpha=0.2)
    return lines


def _dependence_kind(estimates: Estimates) -> str:
    if is_unordered(estimates):
        return "unordered"
    design = estimates.design
    variables, component = (
        set(design.spec.pair_variables),
        design.spec.components.get("dependence"),
    )
    placing = {
        Variable("mid", "pair"),
        *(Variable(design.spec.description.time, side) for side in SIDES),
    }
    by_visit = {Variable(name, "pair") for name in (*BY_POSITION, "pair", FIRST.name)}
    spec = design.spec
    following = design.time_courses.keys() - {spec.scale.name}
    if (
        spec.description.pair_columns
        or spec.groups
        or spec.scale.is_nominal
        or variables & by_visit
        # A column that follows the time cannot be held at one value as the lag grows.
        or any(v.role in SIDES and v.name in following for v in variables)
    ):
        return "points"
    if component is None or not variables & placing:
        return "curve"
    expressions, levels = component.formula.expressions, component.layout.coding.levels
    is_gridded = any(
        (placing | {LAG}).intersection(expressions[n].variables) for n in levels
    )
    return "points" if is_gridded else "surface"
