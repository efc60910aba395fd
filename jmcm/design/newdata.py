"""Rows that the model has not seen, read and coded as the fitted ones were."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.core.panel import Covariates
from jmcm.data.frames import as_frame, column_names, get_column, has_columns
from jmcm.data.levels import encode
from jmcm.data.model_frame import RESPONSE, ModelFrame
from jmcm.data.subject_means import with_subject_means
from jmcm.data.visits import Visits
from jmcm.design.assembly import is_rowwise, row_inputs
from jmcm.design.components.component import collective_error
from jmcm.design.pairs import (
    BY_POSITION,
    LAG,
    Patterns,
    check_constant,
    check_pairs,
    of_positions,
    of_times,
    pair_times,
)
from jmcm.design.response import model_response
from jmcm.design.spec import ModelSpec
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import FIRST, RESPONSE_PAIR, SIDES, Variable
from jmcm.typing import Array, Column, Data

#: The pair variables that only the times of both visits can give.
_OF_TWO_VISITS = ("pair", "cell", "stacked cell")


def new_frames(spec: ModelSpec, data: Data, *given: Data) -> list[pd.DataFrame]:
    """Convert some frames. Stack any several responses, or add the subjects' means.

    Only the `given` frames have their several responses read.
    """
    frames = [as_frame(each, spec.description.of_new_rows) for each in (data, *given)]
    if responses := spec.description.responses:
        observed = list(map(responses.stack, frames[1:]))
        for each in observed:
            responses.check_has_values(each)
        return [responses.stack_covariates(frames[0]), *observed]
    return with_subject_means(
        spec.description.subject_means,
        spec.description.groups,
        spec.subject_means,
        frames,
    )


def frame_for_totals(spec: ModelSpec, data: Data, *, is_pair: bool) -> pd.DataFrame:
    """Convert the rows of a total standard deviation, or the pairs of a correlation."""
    description = spec.description
    if description.responses and is_pair:
        return description.responses.stack_pairs(
            as_frame(data, description.of_new_rows)
        )
    return new_frames(spec, data)[0]


def frame_for(spec: ModelSpec, component: str, data: Data) -> pd.DataFrame:
    """Accept a frame or, for a model that was built from arrays, a design matrix."""
    description = spec.description
    if description.responses and component == "dependence":
        frame = as_frame(data, description.of_new_rows)
        if not has_columns(frame, [description.groups, description.time]):
            return description.responses.stack_pairs(frame)
    if not (spec.description.has_plain_columns and isinstance(data, np.ndarray | list)):
        return new_frames(spec, data)[0]
    names = (
        spec.components[component].formula.variables
        if component != "dependence"
        else spec.pair_variables
    )
    matrix = np.asarray(data)
    matrix = (
        matrix[:, None]
        if matrix.ndim == 1 and len(names) == 1
        else np.atleast_2d(matrix)
    )
    if not names:
        return pd.DataFrame(index=range(len(matrix)))
    if matrix.shape[1:] != (len(names),):
        raise ValueError(
            f"data must have a column for each of {listing(map(str, names))}."
        )
    return pd.DataFrame(matrix, columns=list(map(str, names)))


def read_rows(
    spec: ModelSpec,
    frame: pd.DataFrame,
    names: list[Hashable],
    *,
    grouped: bool = False,
) -> ModelFrame:
    """Read the complete rows of some columns, with time on the fitted scale."""
    for mean in spec.subject_means.keys() & set(names) - set(frame.columns):
        raise ValueError(
            f"The model needs each subject's mean, {mean}. Give the column "
            f"{spec.description.groups!r}, or the means themselves in a column {mean!r}."
        )
    table = spec.description.read(frame, names, grouped=grouped, missing="drop")
    columns = dict(table.columns)
    for name in columns.keys() & spec.categories.keys() - {spec.scale.name}:
        dtype = spec.categories[name]
        codes = encode(columns[name], list(dtype.categories), repr(name))
        columns[name] = pd.Categorical.from_codes(codes, dtype=dtype)
    return replace(table, columns=columns).on_scale(spec.scale)


def read_visits(
    spec: ModelSpec, frame: pd.DataFrame, extra: list[Hashable] | None = None
) -> Visits:
    """Read subjects' visits with all their covariates, and any `extra` columns."""
    description = spec.description
    names = [description.time, *description.covariate_columns, *(extra or [])]
    table = read_rows(spec, frame, names, grouped=True)
    return Visits.of(table, description.time, allow_ties=spec.requirements.allows_ties)


def check_has_clusters(spec: ModelSpec, frame: pd.DataFrame) -> None:
    """Refuse new rows that lack their cluster, if the clusters have random effects."""
    if spec.cluster_random is not None:
        get_column(frame, spec.description.clusters)


def read_inputs(
    spec: ModelSpec, component: str, frame: pd.DataFrame
) -> tuple[Inputs, ModelFrame]:
    """Read what the mean's or the variance's formula needs from some rows."""
    formula, time = spec.components[component].formula, spec.description.time
    given = column_names(frame)
    if FIRST in formula.variables and FIRST.name not in given:
        grouped = spec.schedule is None
        if grouped and not has_columns(frame, [spec.description.groups, time]):
            raise ValueError(
                f"The variance depends on 'first'. Give a column of that name, or each "
                f"subject's rows with {spec.description.groups!r} and {time!r}."
            )
        table = read_rows(spec, frame, [time, *formula.columns], grouped=grouped)
        return row_inputs(spec, Visits.of(table, time, allow_ties=True)), table
    names = formula.columns + [FIRST.name] * (FIRST in formula.variables)
    table = read_rows(spec, frame, names)
    values = {variable: table.columns[variable.name] for variable in formula.variables}
    return Inputs(values, len(table)), table


def row_covariates(spec: ModelSpec, component: str, table: ModelFrame) -> Covariates:
    """Build the mean's or the variance's design."""
    inputs = Inputs.of_columns(table.columns, len(table))
    return spec.components[component].covariates(inputs)


def effects_design(spec: ModelSpec, frame: pd.DataFrame) -> Array:
    """Build the design of the subject's random effects, with NaN in any incomplete row."""
    if spec.random is None:
        return np.zeros((len(frame), 0))
    table = read_rows(spec, frame, spec.random.formula.columns)
    design = np.full((len(frame), len(spec.random.names)), np.nan)
    design[table.kept] = spec.random.covariates(
        Inputs.of_columns(table.columns, len(table))
    ).linear
    return design


def read_response(spec: ModelSpec, table: ModelFrame) -> Array:
    """Evaluate the response."""
    response = spec.description.mean.response
    inputs = Inputs.of_columns(table.columns, len(table))
    if response and not is_rowwise(response, inputs):
        raise collective_error(response.name, "on new data")
    return model_response(spec, inputs)


def dependence_design(spec: ModelSpec, patterns: Patterns) -> Covariates:
    """Build the dependence of a panel: on its pairs or, if it is serial, on its rows."""
    if not spec.is_serial:
        return visit_pairs(spec, patterns)
    visits = patterns.visits
    values = {
        variable: visits.table.columns[variable.name][visits.order]
        for variable in spec.groups
    }
    for variable in spec.groups:
        check_constant(variable.name, visits)
    return pair_covariates(spec, Inputs(values | {LAG: visits.time}, len(visits.time)))


def visit_pairs(spec: ModelSpec, patterns: Patterns) -> Covariates:
    """Build the dependence design for the pairs of some visits."""
    if "dependence" not in spec.components:
        return pair_covariates(spec, patterns.inputs(spec.pair_variables))
    if spec.description.pair_columns:
        raise ValueError(
            "The dependence design was given as an array, so it is not known for other "
            "visits. Give exog_dependence as a formula instead."
        )
    component = spec.components["dependence"]
    check_pairs([patterns.demand(len(component.names))])
    if not spec.labels:
        return component.covariates(patterns.inputs(component.formula.variables))
    # Terms such as log(lag) have no value within a visit, where the design is zero.
    is_linked = patterns.is_linked(spec.description.most_steps)
    inputs = replace(patterns, counts=is_linked).inputs(component.formula.variables)
    return component.covariates(inputs).spread(is_linked)


def read_pairs(spec: ModelSpec, frame: pd.DataFrame) -> tuple[Inputs, ModelFrame]:
    """Read a frame with a row for each pair, and columns named as in the formula."""
    time, variables = spec.description.time, spec.pair_variables
    at_visits = [f"{side}({time})" for side in SIDES]
    wanted = dict.fromkeys([*map(str, variables), "lag", "mid", *at_visits])
    wanted |= dict.fromkeys(["step"] if spec.labels else [])
    names = [name for name in wanted if name in column_names(frame)]
    table = ModelFrame.read(frame, names, text_allowed=names)
    given = dict(table.columns)
    for name in given.keys() & {"lag", "mid", *at_visits}:
        given[name] = as_time(spec, given[name], name)
    times = pair_times(given, time)
    if spec.labels and spec.requirements.has_formula:
        _check_linked(spec, given, times)

    values = {}
    for variable in variables:
        is_derived = variable.role == "pair" and variable.name in _OF_TWO_VISITS
        is_time = variable.role in SIDES and variable.name == time
        if str(variable) in given and not is_derived:
            column = given[str(variable)]
            values[variable] = spec.scale.to_column(column) if is_time else column
        elif times and variable == Variable(FIRST.name, "pair") and spec.schedule:
            values[variable] = spec.schedule.places(times[1]) == 0
        elif variable == Variable(FIRST.name, "pair"):
            raise ValueError(
                "The dependence depends on 'first'. Give a column of that name, or a row "
                f"for each visit with {spec.description.groups!r} and {time!r}."
            )
        elif times and variable.role == "pair" and variable.name not in BY_POSITION:
            values[variable] = of_times(variable.name, *times)
        elif times and variable.role == "pair" and spec.schedule is not None:
            later, earlier = map(spec.schedule.places, times)
            if (later < earlier if spec.labels else later <= earlier).any():
                raise ValueError(f"{at_visits[0]} must come after {at_visits[1]}.")
            if variable.name == "stacked cell":
                values[variable] = _stacked_cells(spec, later, earlier, given)
            else:
                values[variable] = of_positions(variable.name, later, earlier)
        elif times and is_time:
            values[variable] = spec.scale.to_column(times[SIDES.index(variable.role)])
        else:
            needed = " and ".join(at_visits) if is_derived else str(variable)
            raise ValueError(
                f"To predict the dependence, give a row for each pair with the columns of "
                f"its formula ({needed!r} is missing), or a "
                f"row for each visit with {spec.description.groups!r} and {time!r}."
            )
    if LAG in values and (values[LAG] < 0).any():
        raise ValueError(
            "lag is the later time less the earlier, and cannot be negative."
        )
    return Inputs(values, len(table)), table


def _stacked_cells(
    spec: ModelSpec, later: Array, earlier: Array, given: Mapping[Hashable, Column]
) -> Array:
    """Place pairs of responses at two visits in the triangle of all visits and responses."""
    size = spec.n_responses
    of_earlier, of_later = np.divmod(given[RESPONSE].codes.astype(int), size)
    slots = np.sort([earlier * size + of_earlier, later * size + of_later], axis=0)
    return of_positions("cell", slots[1], slots[0])


def _check_linked(
    spec: ModelSpec, given: Mapping[Hashable, Column], times: tuple[Array, Array] | None
) -> None:
    """Refuse the pairs that a formula for several responses does not describe."""
    lags = times[0] - times[1] if times else given.get("lag")
    steps = given.get("step")
    if any(each is not None and (each == 0).any() for each in (lags, steps)):
        raise ValueError(
            "The dependence formula links different visits, and has no value within one. For "
            "two responses of a visit, see dependence.corr in params, or use "
            "component='correlation'."
        )
    if (most := spec.description.most_steps) is None or (
        steps is None and lags is None
    ):
        return
    if steps is None and spec.schedule is not None:
        gaps = np.diff(spec.schedule.times)
        if times:
            steps = spec.schedule.places(times[0]) - spec.schedule.places(times[1])
        elif np.allclose(gaps, gaps[0]):
            steps = np.round(lags / gaps[0], 9)
    if steps is None or (steps > most).any():
        raise ValueError(
            "This model has no dependence formula, so only the previous visit predicts, at "
            "whatever lag it is, and the coefficients of earlier visits are 0. Give step=1, or "
            "use component='correlation' for any lag."
        )


def pair_covariates(spec: ModelSpec, inputs: Inputs) -> Covariates:
    """Build the dependence design for pairs that were listed directly."""
    if "dependence" not in spec.components:
        columns = [inputs.values[spec.pair_variables[0]]]
        columns += [inputs.values[RESPONSE_PAIR].codes] if spec.labels else []
        columns += [
            encode(inputs.values[v], ls, str(v)) for v, ls in spec.groups.items()
        ]
        return Covariates.of(np.column_stack(columns))
    return spec.components["dependence"].covariates(inputs)


def as_time(spec: ModelSpec, column: Column, name: Hashable) -> Array:
    """Read a time, a lag or a midpoint on the fitted scale."""
    if spec.scale.is_nominal and name in ("lag", "mid"):
        raise ValueError(
            f"Visits named in text have no {name}. Give step, or the visits."
        )
    is_duration = name == "lag" and spec.scale.meaning is not None
    scale = replace(spec.scale, name=name)
    if is_duration and scale.labels is None:
        scale = replace(scale, origin=None, is_duration=True)
    return scale.to_numbers(column)
