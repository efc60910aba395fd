"""A fit's subjects: their fitted curves over their data, and their predicted effects."""

import textwrap
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jmcm.arguments import unknown
from jmcm.core.memory import check_limit
from jmcm.data.encodings import as_text
from jmcm.design.components.random_effects import subject_levels
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.largest_t import critical_value
from jmcm.prediction.subjects import cluster_effects, conditional_means, random_effects
from jmcm.reporting.plots.axes import (
    add_legend,
    draw_sample,
    get_axes,
    plain,
    set_time_axis,
)
from jmcm.reporting.plots.observed import draw_censored
from jmcm.reporting.plots.unordered import is_unordered
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL_PANELS, _MOST_PANELS = 12, 48
_LABEL_WIDTH = 22  # the characters that fit under a small panel
_MOST_NAMED = 40  # the subjects whose labels fit along an axis


def plot_fitted_subjects(
    estimates: Estimates, subjects: object, axes: AxesLike
) -> "Figure":
    """Draw a panel for each subject, with its responses and the fitted means at its visits."""
    visits, panel = estimates.rows("plot_subjects()")
    chosen = chosen_subjects(visits.table.labels, subjects)
    has_effects = estimates.spec.description.has_effects
    curves = {
        "fixed effects only"
        if has_effects
        else "fitted mean": estimates.predictor.mean(panel)
    }
    if has_effects:
        own = conditional_means(estimates).to_numpy()[visits.order]
        curves = {"with the predicted effects": own, **curves}
    figure, panels = get_axes(axes, len(chosen), is_small=True)
    for ax, subject in zip(panels, chosen, strict=False):
        rows = panel.rows_of(np.array([subject]))
        lines = [draw_sample(ax, panel.time[rows], panel.response[rows])]
        if panel.status is not None:
            draw_censored(
                ax, panel.time[rows], panel.response[rows], panel.status[rows]
            )
        for (label, values), style in zip(curves.items(), ("-", "--"), strict=False):
            if len(rows) == 1 or is_unordered(estimates):
                style = "_"  # a mark at each row, since a line would suggest an order
            lines += ax.plot(panel.time[rows], values[rows], style, label=label)
        title = f"{visits.table.labels.name} {_as_text(visits.table.labels[subject])}"
        ax.set_title(plain(textwrap.fill(title, _LABEL_WIDTH)), size="medium")
        set_time_axis(ax, estimates.design, panel.time)
        ax.set_ylabel(plain(estimates.outcome_name))
        if axes is None:
            ax.label_outer()
    if axes is None:
        for ax in panels[-panels[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
            set_time_axis(ax, estimates.design, panel.time)
            ax.set_xlabel(textwrap.fill(ax.get_xlabel(), _LABEL_WIDTH))
            ax.tick_params(labelbottom=True)
        figure.legend(handles=lines, loc="outside lower center", ncols=3, frameon=False)
    else:
        add_legend(panels[0], lines)
    return figure


def _as_text(label: Hashable) -> str:
    """Write a label of several columns as their name is written, with colons."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def chosen_subjects(labels: pd.Index, subjects: object) -> Array:
    """Find the places of the subjects that the user names, or of some evenly spread."""
    if subjects is None:
        return np.unique(
            np.linspace(0, len(labels) - 1, _USUAL_PANELS).round().astype(int)
        )
    is_one = not pd.api.types.is_list_like(subjects) or (
        isinstance(subjects, tuple) and subjects in labels
    )
    listed = [subjects] if is_one else list(cast(Iterable[Hashable], subjects))
    if not listed:
        raise ValueError(
            "subjects is empty. Name at least one subject, or leave it out."
        )
    check_limit(
        len(listed),
        _MOST_PANELS,
        f"There would be {len(listed)} panels",
        "Name fewer subjects.",
    )
    for subject in listed:
        if as_text(subject) not in labels:
            raise unknown("subject", subject, labels)
    return np.array([labels.get_loc(as_text(subject)) for subject in listed])


def plot_effects(estimates: Estimates, alpha: float, axes: AxesLike) -> "Figure":
    """Draw each predicted effect of the subjects, and then those of any clusters."""
    means, sd = random_effects(estimates)
    count = means.shape[1]
    clusters = estimates.problem.model.cluster
    # Any spare axes of the user's may be meant for something else.
    n_more = len(clusters.names) if clusters is not None and axes is None else 0
    figure, panels = get_axes(axes, count + n_more)
    _draw_effects(panels, means, sd, alpha, *_groups_of_effects(estimates))
    if n_more:
        means, sd = cluster_effects(estimates)
        everyone = {"": np.ones(len(means), dtype=bool)}
        _draw_effects(panels[count:], means, sd, alpha, None, everyone)
    return figure


def _draw_effects(
    panels: list["Axes"],
    means: pd.DataFrame,
    sd: pd.DataFrame,
    alpha: float,
    factor: str | None,
    groups: dict[str, Array],
) -> None:
    """Draw each effect with its interval, with the units ranked by the first."""
    quantile = critical_value(alpha, np.inf)
    order = np.argsort(means.iloc[:, 0].to_numpy(), kind="stable")
    ranks = np.arange(len(means)) + 1
    is_named = len(means) <= _MOST_NAMED
    for ax, name in zip(panels, means.columns, strict=False):
        values, margin = (
            means[name].to_numpy()[order],
            quantile * sd[name].to_numpy()[order],
        )
        ax.axvline(0, color="0.6", linewidth=0.8)
        opacity = 1.0 if is_named else 0.3
        lines = []
        for k, (label, is_own) in enumerate(groups.items()):
            own, colour = is_own[order], f"C{k}"
            ax.hlines(
                ranks[own],
                (values - margin)[own],
                (values + margin)[own],
                color=colour,
                linewidth=0.8,
                alpha=opacity,
            )
            lines += ax.plot(
                values[own],
                ranks[own],
                "o",
                color=colour,
                markersize=3 if is_named else 1.5,
                label=plain(label),
            )
        ax.set(
            title=plain(name),
            xlabel=f"predicted effect, with {1 - alpha:.0%} interval\n"
            "(as if the parameters were known)",
            ylabel=plain(
                means.index.name if is_named else f"rank of {means.index.name}"
            ),
        )
        if factor:
            add_legend(ax, lines, factor)
        if is_named:
            ax.set_yticks(
                ranks,
                [plain(_as_text(label)) for label in means.index[order]],
                size="x-small",
            )


def _groups_of_effects(estimates: Estimates) -> tuple[str | None, dict[str, Array]]:
    """Mark the subjects of each level that has its own covariance of the effects."""
    terms, component = estimates.spec.description.random, estimates.spec.random
    table = estimates.rows("A plot")[0].table
    if terms is None or component is None or not terms.by:
        return None, {"": np.ones(len(table.labels), dtype=bool)}
    by = terms.by[0]
    codes, levels = (
        subject_levels(terms, component, table)[by],
        component.layout.coding.levels[by],
    )
    return by, {str(level): codes == k for k, level in enumerate(levels)}
