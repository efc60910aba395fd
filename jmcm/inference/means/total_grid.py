"""The reference grid of a total standard deviation or correlation."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import check_choice, listing, quote, unknown
from jmcm.data.columns import as_column
from jmcm.data.frames import RowOrder
from jmcm.design.design import Design
from jmcm.design.newdata import as_time, read_rows
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import Variable
from jmcm.inference.means.grid import (
    as_averages,
    cross,
    default_values,
    frequencies_of,
    listed_values,
)
from jmcm.inference.means.scales import CORRELATION


def total_grid(
    design: Design,
    component: str,
    shown: Sequence[Hashable],
    at: Mapping[Hashable, object],
    weights: str,
    uses_mean: bool,
) -> tuple[pd.DataFrame, sparse.csr_array, pd.Index, str]:
    """Return the rows, each mean's weights on them, its label, and the values that are held.

    With `uses_mean`, the covariates of the mean may be named too.
    """
    check_choice("value of weights", weights, ("equal", "proportional"))
    spec, known, courses = design.spec, design.all_known, design.time_courses
    covariates = [*known.constant, *known.by_visit, *known.unknown]
    _check_names(design, component, [*shown, *at], covariates, uses_mean)
    values = {name: listed_values(name, given) for name, given in at.items()}
    if "lag" in shown and "lag" not in at:
        raise ValueError("Give the values of lag, as in at={'lag': [1, 2]}.")
    categories = []
    for name in dict.fromkeys([*shown, *covariates]):
        if name in ("lag", spec.scale.name) or (name in courses and name not in shown):
            continue
        variable = Variable(name)
        is_category = _is_category(design, name)
        if is_category and name not in shown:
            categories.append(variable)
        if name not in values:
            values[name] = default_values(design, variable, is_category, name in shown)
    follows = [n for n in values if n in courses and not courses[n].has_offsets]
    if spec.scale.name not in [*values, RowOrder()] and (
        spec.scale.name in shown or not follows
    ):
        values[spec.scale.name] = _times(design, shown, values.get("lag"))
    frame, labels = cross(values, shown, at)

    for name, course in courses.items():
        if name not in frame and spec.scale.name == RowOrder():
            frame[name] = default_values(design, Variable(name), False, False)[0]
        elif name not in frame and course.has_offsets:
            time = read_rows(spec, frame, [spec.scale.name]).times(spec.scale.name)
            frame[name] = course.at(time)
    shares = np.ones(len(frame))
    if weights == "proportional" and categories:
        table = read_rows(spec, frame, [variable.name for variable in categories])
        shares = frequencies_of(
            design, categories, Inputs.of_columns(table.columns, len(table))
        )
    held = [
        f"{name} = {own[0]:.4g}"
        if own.dtype.kind in "fiu"
        else f"{name} = {quote(own[0])}"
        for name, own in values.items()
        if len(own) == 1 and name not in shown
    ]
    if averaged := [
        name for name, own in values.items() if len(own) > 1 and name not in shown
    ]:
        held.append(f"the average over {' and '.join(map(str, averaged))}")
    return frame, as_averages(shares.reshape(len(labels), -1)), labels, ", ".join(held)


def _check_names(
    design: Design,
    component: str,
    names: list[Hashable],
    covariates: list[Hashable],
    uses_mean: bool,
) -> None:
    description = design.spec.description
    choices = [
        key for key in (description.time, description.weights) if key is not None
    ]
    choices = [name for name in [*choices, *covariates] if name != RowOrder()]
    if component == CORRELATION:
        choices += ["lag", *(f"later({name})" for name in design.all_known.unknown)]
    if uses_mean:
        choices += description.mean.columns
    for name in names:
        if name in description.mean.columns and name not in choices:
            raise ValueError(
                f"The covariance of this model does not depend on {name!r}, so it is the same "
                f"at every value. Add {name!r} to the variance or the dependence formula."
            )
        if name not in choices:
            raise unknown(f"variable of the {component}", name, choices)


def _is_category(design: Design, name: Hashable) -> bool:
    summary = design.column_summary(name)
    has_levels = summary.counts is not None and bool(design.spec.factor_levels(name))
    return bool(np.isnan(summary.mean)) or has_levels


def _times(
    design: Design, shown: Sequence[Hashable], lags: pd.Index | None
) -> pd.Index:
    """Choose the times that ``at`` leaves open: the shared visits, or else the mean time."""
    spec, scale = design.spec, design.spec.scale
    steps = np.zeros(1)
    if lags is not None:
        steps = as_column(pd.Series(lags), "lag")
        steps = steps if scale.is_nominal else as_time(spec, steps, "lag")
    if design.grid is None:
        if scale.name in shown:
            return default_values(design, Variable(scale.name), False, True)
        # A pair of visits is centred on the mean time.
        return pd.Index([design.column_summary(scale.name).mean - steps.max() / 2])
    times = design.grid.times
    later = times[:, None] + np.maximum(steps, 0)
    is_inside = design.grid.find(later) >= 0
    if not (scale.is_nominal or spec.schedule is not None):
        is_inside |= later < times[-1]
    if not is_inside.all(axis=1).any():
        raise ValueError(
            f"None of the visits {listing(design.grid.labels)} has another one at each lag of "
            f"{listing(steps)} after it."
        )
    return scale.to_labels(times[is_inside.all(axis=1)])
