"""Reading a user's frame and formulas into a description and its tables."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level
from jmcm.core.partitions import DaskPartitions, Partitions, is_dask_frame
from jmcm.data.censoring import check_sides
from jmcm.data.columns import is_missing
from jmcm.data.frames import (
    Unconverted,
    as_frame,
    column_names,
    get_column,
    line_up,
    plain_columns,
    subset_kind,
    take_subset,
)
from jmcm.data.keys import name_keys
from jmcm.data.model_frame import RESPONSE, WHICH, ModelFrame
from jmcm.data.schedule import read_planned, reusable
from jmcm.data.subject_means import means_by_subject, with_subject_means
from jmcm.design.description import PREVIOUS, ModelDescription
from jmcm.design.learnt import Memory
from jmcm.design.model_arguments import ModelArguments, OutsideValues
from jmcm.design.multivariate.formulas import check_not_ambiguous
from jmcm.design.multivariate.stacking import VALUE, Responses
from jmcm.formula.expression import Expression
from jmcm.formula.grouping import read_grouping, read_scale
from jmcm.formula.parsing import Formula, as_code, left_side
from jmcm.formula.random_terms import RandomTerms
from jmcm.formula.scope import Scope
from jmcm.formula.text import without_strings
from jmcm.typing import Data, ScheduleLike

# With copy-on-write, a shallow copy is safe from the caller's later edits.
_NEEDS_DEEP_COPY = int(pd.__version__.partition(".")[0]) < 3


class Reading(NamedTuple):
    """A description, the complete rows of its columns, and the whole frame if it is local."""

    description: ModelDescription
    tables: Partitions[ModelFrame]
    source: pd.DataFrame | None
    unconverted: Unconverted | None = None
    outside: OutsideValues | None = None
    #: The names that the formulas can see.
    scope: Scope | None = None


def read_formulas(
    data: Data,
    formula: str,
    caller: Mapping[str, object],
    arguments: ModelArguments,
    *,
    is_binomial: bool = False,
    is_ordinal: bool = False,
    memory: Memory | None = None,
) -> Reading:
    """Parse the formulas, and read the tables that they need, unless `memory` has them."""
    is_remote = is_dask_frame(data)
    mentioned = [formula, *arguments.formulas, *arguments.keys.values()]
    frame: Any = data if is_remote else as_frame(data, mentioned)
    unconverted = Unconverted.of(data, frame)
    recall = (memory or Memory()).recall
    frame, keys, names = recall("keys", partial(_read_keys, frame, arguments))
    groups, time, weights, clusters, sides, labels = keys.values()
    censored = True if arguments.censored is True else sides
    dependence = arguments.dependence
    variance, random_scale, of_scale = read_scale(arguments.variance, frame)
    mean, groups, clusters, of_subject, of_cluster = read_grouping(
        formula,
        frame,
        groups,
        clusters,
        arguments.random,
        arguments.cluster_random,
        of_scale,
    )
    if groups == time:
        raise ValueError(
            f"groups and time must be different columns; both are {time!r}."
        )
    scope = Scope(names, caller, None if is_remote else len(frame))
    responses = Responses.read(mean, frame, scope, labels, censored)
    if responses is not None:
        scope = replace(scope, columns=[*scope.columns, RESPONSE, WHICH])
    description = ModelDescription(
        _stacked_mean(mean, scope) if responses else Formula.parse(mean, scope, "mean"),
        Formula.parse(variance, scope, "variance"),
        None if dependence is None else Formula.parse(dependence, scope, "dependence"),
        groups,
        time,
        schedule=implied_schedule(arguments.schedule, arguments.dropout),
        weights=weights,
        aliased=arguments.aliased,
        random=RandomTerms.parse(of_subject, scope, groups) if of_subject else None,
        clusters=clusters,
        cluster_random=RandomTerms.parse(of_cluster, scope, clusters)
        if of_cluster
        else None,
        dropout=parse_dropout(arguments.dropout, scope),
        is_binomial=is_binomial,
        is_ordinal=is_ordinal,
        random_scale=random_scale,
        censored=censored,
        responses=responses,
    )
    if responses is not None and RESPONSE in names:
        check_not_ambiguous(description)
    outside = _outside_values(arguments, keys, scope)
    if is_remote:
        if arguments.subset is not None:
            raise ValueError("Filter a Dask DataFrame itself, in place of subset=.")
        return Reading(
            description,
            _read_remote(description, frame, arguments.missing),
            None,
            outside=outside,
            scope=scope,
        )
    if scope.adopted:
        frame = frame.copy(deep=False)
        for name, values in scope.adopted.items():
            frame[name] = line_up(values, frame.index, repr(name)).array
    reading = recall(
        ("tables", *description.all_columns),
        lambda: read_local(
            description, take_subset(frame, arguments.subset), arguments.missing
        ),
    )
    return reading._replace(
        description=description, unconverted=unconverted, outside=outside, scope=scope
    )


def _read_keys(
    frame: Any, arguments: ModelArguments
) -> tuple[Any, dict[str, Any], list[Hashable]]:
    """Return a frame that has the keys as columns, their names, and all its names."""
    frame, keys = name_keys(frame, **arguments.keys)
    names = column_names(frame)
    header = pd.DataFrame(columns=names) if is_dask_frame(frame) else frame
    for name in keys.values():
        if name is not None:
            get_column(header, name)
    return frame, keys, names


def _stacked_mean(text: str, scope: Scope) -> Formula:
    """Parse the mean of several responses, whose left side is then the stacked values."""
    left, right = left_side(text), text[without_strings(text).index("~") + 1 :]
    values = Expression(as_code(VALUE), Scope([VALUE], {}), "mean", left)
    return replace(
        Formula.parse(right, scope, "mean"), text=text.strip(), response=values
    )


def _outside_values(
    arguments: ModelArguments, keys: Mapping[str, Hashable], scope: Scope
) -> OutsideValues:
    """Note what was given as values. `keys` has the names that the keys have in the frame."""

    def is_values(key: str, given: object) -> bool:
        if isinstance(given, list):
            return given != plain_columns([keys[key]])
        return pd.api.types.is_list_like(given) and not isinstance(given, tuple)

    as_values = (key for key, given in arguments.keys.items() if is_values(key, given))
    return OutsideValues(
        tuple(as_values), tuple(scope.adopted), subset_kind(arguments.subset)
    )


def parse_dropout(text: str | None, scope: Scope) -> Formula | None:
    """Parse the dropout model, in which ``previous`` is the last response seen."""
    if text is None:
        return None
    formula = Formula.parse(
        text, replace(scope, columns=[*scope.columns, PREVIOUS]), "dropout"
    )
    if formula.offsets or any(
        e.kind and e.kind.stands_alone for e in formula.expressions.values()
    ):
        raise ValueError(
            "The dropout formula cannot hold a penalized term, a kernel or an offset. For a "
            "curve use poly() or spline()."
        )
    if PREVIOUS in scope.columns and PREVIOUS in formula.columns:
        warnings.warn(
            "In the dropout formula, 'previous' is the last response seen, and not the column "
            "of that name. Rename the column to use it.",
            SpecificationWarning,
            stacklevel=caller_level(),
        )
    return formula


def implied_schedule(schedule: ScheduleLike, dropout: str | None) -> ScheduleLike:
    """Return the schedule, which a model for dropout implies."""
    schedule = reusable(schedule)
    return True if dropout is not None and read_planned(schedule) is None else schedule


def read_local(
    description: ModelDescription, frame: pd.DataFrame, missing: str
) -> Reading:
    """Read a whole frame, naming the cause if it has no rows or an empty column."""
    if not len(frame):
        raise ValueError(
            "The data have no rows. Check how they were read or filtered, and any subset=."
        )
    _check_censoring(description, frame)
    if description.responses is not None:
        description.responses.learn(Partitions([frame]))
        frame = description.responses.stack(frame, is_whole=True)
    table = description.read_all(frame, missing)
    for name in [] if len(table) else description.all_columns:
        if name in column_names(frame) and is_missing(get_column(frame, name)).all():
            raise ValueError(
                f"No rows are left to fit: column {name!r} is missing in every row. Check "
                "how it was read, or take it out of the model."
            )
    if len(table) == len(table.labels) < len(frame):
        _warn_of_single_values(description, frame)
    source = frame.copy(deep=_NEEDS_DEEP_COPY)
    if means := description.subject_means:
        source = source.drop(columns=list(means), errors="ignore")
        fitted = means_by_subject(means, table)
        (source,) = with_subject_means(means, description.groups, fitted, [source])
    return Reading(description, Partitions([table]), source)


def _check_censoring(description: ModelDescription, frame: Any) -> None:
    if description.censored is not None:
        columns = description.response_columns
        if responses := description.responses:
            columns = [v.name for each in responses.expressions for v in each.variables]
        check_sides(frame, description.censored, columns)


def _warn_of_single_values(description: ModelDescription, frame: pd.DataFrame) -> None:
    """Warn of a column, such as the centre, that is filled in on one row of each subject."""
    subject = pd.factorize(get_column(frame, description.groups))[0]
    for name in [
        *plain_columns([description.clusters]),
        *description.covariate_columns,
    ]:
        if name in (None, *description.response_columns, *description.subject_means):
            continue
        is_known = ~is_missing(get_column(frame, name))
        if not is_known.all() and pd.Index(subject[is_known]).is_unique:
            warnings.warn(
                f"{name!r} has a value in only one row of each subject, so the other rows are "
                "dropped. If it describes the subject, fill it in on every row, as "
                "data.groupby(subject)[column].transform('first') does.",
                SpecificationWarning,
                stacklevel=caller_level(),
            )


def _read_remote(
    description: ModelDescription, frame: Any, missing: str
) -> Partitions[ModelFrame]:
    groups, clusters = description.groups, description.clusters
    frame = frame[[name for name in frame.columns if name in description.all_columns]]
    _check_censoring(description, frame)
    if clusters is not None:
        keys = list(dict.fromkeys(plain_columns([groups, clusters])))
        named = frame if set(keys) <= set(frame.columns) else frame.reset_index()
        found = named[keys].dropna().drop_duplicates().compute()
        # Reading the rows refuses a subject that is in two clusters.
        description.read(found, [], grouped=True, missing="drop")
    unit = plain_columns([groups if clusters is None else clusters])
    frames: Partitions[pd.DataFrame] = DaskPartitions.of_frame(frame, unit)
    if description.responses is not None:
        description.responses.learn(frames)
        frames = frames.map(description.responses.stack)
    return frames.map(partial(description.read_all, missing=missing))
