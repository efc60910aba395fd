"""The three fitted components, drawn over the data or the sample values."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmcm.core.panel import Covariates
from jmcm.core.ragged import list_pairs
from jmcm.design.pairs import BY_POSITION, LAG
from jmcm.formula.scope import FIRST, SIDES, Variable
from jmcm.inference.estimates import Estimates
from jmcm.inference.sample_covariance import SampleCovariance, sample_values
from jmcm.prediction.anova import anova_components
from jmcm.prediction.components import (
    Targets,
    find_targets,
    predict,
    predict_with_errors,
)
from jmcm.reporting.plots.axes import (
    add_legend,
    get_axes,
    lag_label,
    name_visits,
    plain,
    time_label,
)
from jmcm.reporting.plots.grids import axis_values, typical_rows
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SURFACE_POINTS = 80


def plot_components(estimates: Estimates, axes: AxesLike, alpha: float) -> "Figure":
    """Draw the mean, the log variance, and the dependence as a curve or a surface."""
    visits, panel = estimates.rows("A plot")
    design, structure = estimates.design, estimates.structure
    kind, surface_term = _dependence_kind(estimates), _surface_term(estimates)
    has_parts = kind == "surface" and surface_term is not None
    figure, axes = get_axes(axes, 6 if has_parts else 3, least=3)
    resid = estimates.predictor.residuals(panel)
    resid *= 1.0 if panel.weights is None else np.sqrt(panel.weights)
    try:
        sample = sample_values(
            SampleCovariance.of(visits.subject, panel.time, resid), structure
        )
    except ValueError:  # too few subjects for an unstructured estimate
        sample = None

    if panel.random is not None:  # the sample values would include what those explain
        sample = None

    name = _axis_column(estimates, "mean")
    draw_points(axes[0], visits.table.times(name)[visits.order], panel.response)
    _draw_rows(estimates, axes[0], "mean", name, alpha)
    axes[0].set(ylabel=plain(estimates.response_name), title="Mean")

    name = _axis_column(estimates, "variance")
    if sample and name == design.spec.description.time:
        draw_sample(axes[1], sample[0]["time"], sample[0]["log_variance"])
    _draw_rows(estimates, axes[1], "variance", name, alpha)
    axes[1].set(ylabel=structure.variance_meaning, title="Variance")

    axes[2].set(xlabel=lag_label(design), title="Dependence")
    if kind == "surface":
        _draw_surface(
            estimates, axes[2:6] if len(axes) >= 6 else axes[2:3], surface_term
        )
        return figure
    axes[2].set(ylabel=structure.sample_meaning)
    if sample:
        draw_sample(axes[2], sample[1]["lag"], sample[1]["value"])
    panel = panel.distinct()
    if panel.is_serial and kind == "curve":
        lags = np.array([design.stats.shortest_lag, design.stats.longest_lag])
        lags = lags[: 2 * bool(design.stats.longest_lag)]
    else:
        later, earlier = list_pairs(panel.starts, panel.sizes)
        lags = panel.time[later] - panel.time[earlier]
    if kind == "points":
        _draw_fitted_pairs(estimates, axes[2], lags, panel.on_pairs(), alpha)
    elif len(lags):
        lags = axis_values(design.spec.components.get("dependence"), LAG, lags)
        _draw_curves(estimates, axes[2], "dependence", "lag", lags, alpha)
    return figure


def draw_points(ax: "Axes", x: Array, y: Array) -> None:
    """Scatter many points faintly."""
    opacity = float(np.clip(15 / np.sqrt(len(x)), 0.05, 0.7))
    ax.plot(
        x, y, ".", color="0.45", markersize=3, alpha=opacity, rasterized=len(x) > 5000
    )


def draw_sample(ax: "Axes", x: Array, y: Array) -> None:
    """Mark sample values with open circles."""
    ax.plot(x, y, "o", color="0.35", markerfacecolor="none", markersize=4)


def _axis_column(estimates: Estimates, component: str) -> Hashable:
    """Choose time, unless the formula has a continuous column and no time."""
    columns = estimates.rows("A plot")[0].table.columns
    time, used = (
        estimates.spec.description.time,
        estimates.spec.components[component].formula.columns,
    )
    continuous = [
        n
        for n in used
        if columns[n].dtype.kind == "f" and len(np.unique(columns[n])) > 2
    ]
    return time if time in used or not continuous else continuous[0]


def _draw_rows(
    estimates: Estimates, ax: "Axes", component: str, name: Hashable, alpha: float
) -> None:
    design, observed = estimates.design, estimates.rows("A plot")[0].table.times(name)
    values = axis_values(design.spec.components[component], Variable(name), observed)
    is_time, distinct = name == design.spec.description.time, np.unique(observed)
    # Between the observed values a window may be empty, and a label means nothing.
    if len(distinct) <= len(values) and (
        component in estimates.solution.curves
        or (is_time and design.spec.scale.is_nominal)
    ):
        values = distinct
    _draw_curves(estimates, ax, component, name, values, alpha)
    ax.set(xlabel=time_label(design) if is_time else plain(name))
    if is_time:
        name_visits(ax, design)


def _draw_curves(
    estimates: Estimates,
    ax: "Axes",
    component: str,
    name: Hashable,
    values: Array,
    alpha: float,
) -> None:
    design, table = estimates.design, estimates.rows("A plot")[0].table
    is_time = component != "dependence" and name == design.spec.scale.name
    moving = {name: design.spec.scale.to_column(values) if is_time else values}
    if component == "variance" and FIRST in design.spec.description.variance.variables:
        moving[FIRST.name] = (values == values.min()) & is_time
    curves = typical_rows(design.spec.components.get(component), table, moving)
    for label, rows in curves:
        targets = find_targets(design, rows, component)
        band = predict_with_errors(
            estimates, targets, component, component == "variance"
        )
        (line,) = ax.plot(values, band.predicted_mean, label=label and plain(label))
        limits = band.conf_int(alpha=alpha)
        ax.fill_between(
            values, limits[0], limits[1], color=line.get_color(), alpha=0.2, lw=0
        )
    if len(curves) > 1:
        add_legend(ax, ax.lines[-len(curves) :])


def _draw_fitted_pairs(
    estimates: Estimates, ax: "Axes", lags: Array, pairs: Covariates, alpha: float
) -> None:
    targets = Targets(pairs, pd.RangeIndex(len(lags)), np.ones(len(lags), dtype=bool))
    band = predict_with_errors(estimates, targets, "dependence", False)
    columns = np.column_stack([lags, band.predicted_mean, band.conf_int(alpha=alpha)])
    lags, values, low, high = np.unique(columns, axis=0).T
    (line,) = ax.plot(lags, values, ".")
    ax.vlines(lags, low, high, color=line.get_color(), alpha=0.2)


def _dependence_kind(estimates: Estimates) -> str:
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
    if (
        spec.description.pair_columns
        or spec.groups
        or spec.scale.is_nominal
        or variables & by_visit
    ):
        return "points"
    if component is None or not variables & placing:
        return "curve"
    expressions, levels = component.formula.expressions, component.layout.coding.levels
    is_gridded = any(
        (placing | {LAG}).intersection(expressions[n].variables) for n in levels
    )
    return "points" if is_gridded else "surface"


def _surface_term(estimates: Estimates) -> str | None:
    component = estimates.spec.components.get("dependence")
    for penalty in component.penalties if component else []:
        smooth = component.formula.expressions[penalty.term].transform  # type: ignore[union-attr]
        if len(smooth.margins) == 2:
            return penalty.term
    return None


def _draw_surface(estimates: Estimates, axes: list["Axes"], term: str | None) -> None:
    design, (visits, panel) = estimates.design, estimates.rows("A plot")
    first, last, stats = panel.time.min(), panel.time.max(), design.stats
    lag, mid = np.meshgrid(
        np.linspace(stats.shortest_lag, stats.longest_lag, _SURFACE_POINTS),
        np.linspace(first, last, _SURFACE_POINTS),
    )
    is_inside = (mid - lag / 2 >= first) & (mid + lag / 2 <= last)
    times: dict[Hashable, Array] = {"lag": lag[is_inside], "mid": mid[is_inside]}
    times[f"later({design.spec.description.time})"] = times["mid"] + times["lag"] / 2
    label, rows = typical_rows(
        design.spec.components["dependence"], visits.table, times
    )[0]

    def heat_map(
        ax: "Axes", values: pd.Series, title: str, meaning: str = "", **style: Any
    ) -> None:
        image = np.full(lag.shape, np.nan)
        image[is_inside] = values
        mesh = ax.pcolormesh(lag, mid, image, rasterized=True, **style)
        ax.figure.colorbar(mesh, ax=ax, label=meaning)
        ax.set(
            xlabel=lag_label(design),
            ylabel=f"mid {time_label(design)}",
            title=plain(title),
        )

    surface = predict(
        estimates, find_targets(design, rows, "dependence"), "dependence", False
    )
    title = f"Dependence, {label}" if label else "Dependence"
    heat_map(axes[0], surface, title, estimates.structure.dependence_meaning)
    if term is not None:
        parts = anova_components(estimates, rows, "dependence", term)
        # With by=, the other levels' parts are zero on these rows.
        parts = parts.loc[:, [not name.startswith("constant") for name in parts]]
        if parts.shape[1] > 3:
            parts = parts.loc[:, parts.abs().max() > 1e-12 * parts.abs().max().max()]
        reach = parts.abs().max().max()
        for ax, (name, values) in zip(axes[1:], parts.items(), strict=False):
            heat_map(
                ax,
                values,
                f"ANOVA part: {name}",
                cmap="RdBu_r",
                vmin=-reach,
                vmax=reach,
            )
