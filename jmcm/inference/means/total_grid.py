"""The reference grid of a total standard deviation or correlation."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import check_choice, joined, listing, unknown
from jmcm.data.frames import RowOrder
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.time_courses import GroupedCourse, TimeCourse
from jmcm.design.design import Design
from jmcm.design.newdata import as_time, read_rows
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import Variable
from jmcm.inference.means.by_response import response_keys, stack_grid
from jmcm.inference.means.grid import (
    as_averages,
    cross,
    default_values,
    frequencies_of,
    listed_values,
)
from jmcm.inference.means.held import describe_held
from jmcm.inference.means.scales import CORRELATION
from jmcm.typing import Array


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
    named = [name for name in [*shown, *at] if name not in response_keys(spec)]
    stand_ins = _stand_ins_for_time(design, named, covariates)
    _check_names(design, component, named, [*covariates, *stand_ins], uses_mean)
    values = {name: listed_values(name, given) for name, given in at.items()}
    if "lag" in shown and "lag" not in at:
        raise ValueError("Give the values of lag, as in at={'lag': [1, 2]}.")
    categories = []
    for name in dict.fromkeys([*shown, *covariates]):
        if name in ("lag", spec.scale.name, *response_keys(spec)) or (
            name in courses and name not in shown
        ):
            continue
        variable = Variable(name)
        is_category = _is_category(design, name)
        if is_category and name not in shown:
            categories.append(variable)
        if name not in values:
            values[name] = default_values(design, variable, is_category, name in shown)
    time = spec.scale.name
    inverses = {n: c for n, c in (courses | stand_ins).items() if n in values}
    inverses = {
        n: c for n, c in inverses.items() if _fixes_time(design, n, c, values[n])
    }
    is_open = time not in [*values, RowOrder()] and (time in shown or not inverses)
    if is_open:
        values[time] = _times(design, time in shown)
    if is_open and time in shown and "lag" in values:
        pairs = pd.MultiIndex.from_product(
            [values[time], values["lag"]], names=[time, "lag"]
        )
        is_inside = _is_inside(design, pairs.to_frame()).reshape(len(values[time]), -1)
        if is_inside.all(axis=1).any():
            values[time] = values[time][np.flatnonzero(is_inside.all(axis=1))]
    frame, labels = cross(values, shown, at)
    for name, course in inverses.items():
        if time not in [*frame, RowOrder()]:
            times = course.times_of(read_rows(spec, frame, [name]).columns[name])
            assert times is not None
            frame[time] = (
                spec.scale.to_labels(times) if spec.scale.is_nominal else times
            )
        elif name in stand_ins:
            raise ValueError(
                f"{name!r} follows the time. Give it or {time!r}, and not both."
            )

    moving = [
        name for name in courses if name not in frame and courses[name].has_offsets
    ]
    for name in moving:
        table = read_rows(spec, frame, [time, *known.constant])
        frame[name] = courses[name].at(table.times(time), table.columns)
    shares = np.ones(len(frame))
    if weights == "proportional" and categories:
        table = read_rows(spec, frame, [variable.name for variable in categories])
        shares = frequencies_of(
            design, categories, Inputs.of_columns(table.columns, len(table))
        )
    is_kept = np.ones(len(frame), dtype=bool)
    has_lags = "lag" in frame and (frame["lag"] >= frame["lag"] * 0).all()
    if is_open and has_lags and design.grid is not None:
        # Each lag is averaged over the visits that have another one so much later.
        is_kept = _is_inside(design, frame)
        if not is_kept.reshape(len(labels), -1).any(axis=1).all():
            raise ValueError(
                f"None of the visits {listing(design.grid.labels)} has another one after it at "
                f"the lag {listing(frame['lag'][~is_kept].tail(1))}."
            )
    averages = as_averages((shares * is_kept).reshape(len(labels), -1))
    stacked, by_response = stack_grid(design, component, frame, [*shown, *at])
    others = {
        name: own
        for name, own in values.items()
        if name not in [*shown, *response_keys(spec)]
    }
    if time in others and not is_kept.all():
        others[f"the values of {time} that the lag allows"] = others.pop(time)
    scale = "Fisher's z" if component == CORRELATION else "the logarithm"
    held = [
        *(f"{name} at its mean for the time" for name in moving),
        describe_held(others, by_response, weights if categories else "equal", scale),
    ]
    unchanged = [
        str(name)
        for name in [*known.by_visit, *known.unknown]
        if name not in courses and f"later({name})" not in frame
    ]
    if unchanged and component == CORRELATION:
        how = (
            "the same in both rows"
            if time == RowOrder()
            else "unchanged from visit to visit"
        )
        held.append(f"{joined(unchanged)} {how}")
    mean_columns = spec.description.mean.columns if uses_mean else []
    if absent := [str(name) for name in mean_columns if name not in frame]:
        held.append(
            f"a mean count that is averaged over the fitted rows' {joined(absent)}"
        )
    return (
        stacked[is_kept],
        averages[:, is_kept],
        labels,
        ", and ".join(filter(None, held)),
    )


def _stand_ins_for_time(
    design: Design, names: list[Hashable], covariates: list[Hashable]
) -> dict[Hashable, TimeCourse | GroupedCourse]:
    """Find the named columns of the mean alone that fix the time, such as a visit's label."""
    spec = design.spec
    names = [
        n for n in names if n in spec.description.mean.columns and n not in covariates
    ]
    if not (names and design.visits.pieces):
        return {}
    known = KnownCovariates.of(design.visits, names, spec.scale, design.grid)
    return {
        name: course
        for name, course in design.courses_among(known).items()
        if isinstance(course, TimeCourse) and course.times_of(course.values) is not None
    }


def _fixes_time(
    design: Design, name: Hashable, course: TimeCourse | GroupedCourse, values: pd.Index
) -> bool:
    column = read_rows(design.spec, pd.DataFrame({name: values}), [name]).columns[name]
    return course.times_of(column) is not None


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
                f"The covariance of this model does not depend on {name!r}, and "
                "get_prediction() gives its values. To compare groups, fit a model with "
                f"{name!r} in its variance or dependence formula, which for a discrete "
                "response is a copula or a GEE."
            )
        if name not in choices:
            raise unknown(f"variable of the {component}", name, choices)


def _is_category(design: Design, name: Hashable) -> bool:
    summary = design.column_summary(name)
    has_levels = summary.counts is not None and bool(design.spec.factor_levels(name))
    return bool(np.isnan(summary.mean)) or has_levels


def _times(design: Design, is_shown: bool) -> pd.Index:
    """Choose the times that ``at`` leaves open: the shared visits, or else the mean time."""
    if design.grid is not None:
        return design.grid.labels
    return default_values(design, Variable(design.spec.scale.name), False, is_shown)


def _is_inside(design: Design, rows: pd.DataFrame) -> Array:
    """Mark the rows whose later time is a visit or, if none at its lag is, within the data."""
    spec, scale, grid = design.spec, design.spec.scale, design.grid
    table = read_rows(spec, rows, [scale.name, "lag"])
    lags = table.columns["lag"]
    later = table.times(scale.name) + (
        lags if scale.is_nominal else as_time(spec, lags, "lag")
    )
    if grid is None:
        return np.ones(len(later), dtype=bool)
    if scale.is_nominal or spec.schedule is not None:
        return grid.find(later) >= 0
    # A lag that separates some two visits is averaged over those, and any other where it fits.
    is_visit = grid.find(later) >= 0
    has_pairs = (
        pd.Series(is_visit).groupby(np.asarray(lags)).transform("any").to_numpy()
    )
    return np.where(has_pairs, is_visit, later < grid.times[-1])
