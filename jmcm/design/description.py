"""A model's parsed formulas and key columns, before anything is learnt from the data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import pandas as pd

from jmcm.arguments import check_choice
from jmcm.core.partitions import DaskPartitions, Partitions, is_dask_frame
from jmcm.data.columns import check_weights, is_missing
from jmcm.data.frames import (
    as_frame,
    column_names,
    get_column,
    line_up,
    plain_columns,
    take_subset,
)
from jmcm.data.keys import name_keys
from jmcm.data.model_frame import ModelFrame
from jmcm.formula.parsing import Formula, as_code
from jmcm.formula.random_terms import RandomTerms, split_random
from jmcm.formula.scope import Scope
from jmcm.typing import Array, Data, Key, ScheduleLike, Vector


@dataclass(frozen=True)
class ModelDescription:
    """A model's formulas and the columns that arrange its rows.

    Attributes
    ----------
    mean, variance : Formula
    dependence : Formula or None
        None asks for the default, or for lags if the structure has no formula.
    groups, time : hashable
    pair_columns : dict
        The dependence design, where the user gave it as an array.
    has_plain_columns : bool
        Whether the designs were given as arrays, so that new rows may be too.
    schedule : bool or sequence, optional
    weights : hashable, optional
        The column of precision weights.
    aliased : {"raise", "drop"}
    random : RandomTerms, optional
    """

    mean: Formula
    variance: Formula
    dependence: Formula | None
    groups: Hashable
    time: Hashable
    pair_columns: Mapping[str, Array] = field(default_factory=dict)
    has_plain_columns: bool = False
    schedule: ScheduleLike = None
    weights: Hashable = None
    aliased: str = "raise"
    random: RandomTerms | None = None

    def __post_init__(self) -> None:
        check_choice("value of aliased", self.aliased, ("raise", "drop"))

    @property
    def formulas(self) -> list[Formula]:
        """The formulas that read the frame."""
        dependence = None if self.pair_columns else self.dependence
        random = self.random.formula if self.random else None
        return [
            f for f in (self.mean, self.variance, dependence, random) if f is not None
        ]

    @property
    def response_columns(self) -> list[Hashable]:
        response = self.mean.response
        return [variable.name for variable in response.variables] if response else []

    @property
    def covariate_columns(self) -> list[Hashable]:
        names = [name for formula in self.formulas for name in formula.columns]
        return names + [self.weights] * (self.weights is not None)

    @property
    def covariance_columns(self) -> list[Hashable]:
        """The columns that the structure reads."""
        if self.dependence is None or self.pair_columns:
            return self.variance.columns
        return self.variance.columns + self.dependence.columns

    def with_own_variances(self, structure: str) -> Self:
        """Replace the variance formula with one variance for each visit in each group."""
        if self.variance.terms != ((),):
            raise ValueError(
                f"structure={structure!r} has its own variance for each visit, so it "
                "takes no variance formula. Leave it out; dependence='arm' gives each "
                "arm a whole matrix."
            )
        names = [self.time, *(self.dependence.columns if self.dependence else [])]
        text = "0 + " + ":".join(f"C({as_code(name)})" for name in names)
        return replace(self, variance=Formula.parse(text, Scope(names, {}), "variance"))

    def read(
        self, frame: pd.DataFrame, names: list[Hashable], *, grouped: bool, missing: str
    ) -> ModelFrame:
        """Read some of the model's columns from a frame."""
        as_numbers = {
            name
            for formula in self.formulas
            for name in set(formula.columns) - formula.used_as_text
        }
        as_numbers.update(self.response_columns)
        if self.weights is not None and self.weights in names:
            check_weights(get_column(frame, self.weights), self.weights)
        return ModelFrame.read(
            frame,
            names,
            groups=self.groups if grouped else None,
            missing=missing,
            text_allowed=(set(names) - as_numbers) | {self.time},
            responses=self.response_columns,
        )

    def read_all(self, frame: pd.DataFrame, missing: str) -> ModelFrame:
        """Read every column that the model uses."""
        check_choice("value of missing", missing, ("drop", "raise"))
        names = [self.time, *self.response_columns, *self.covariate_columns]
        return self.read(frame, names, grouped=True, missing=missing)

    def read_local(self, frame: pd.DataFrame, missing: str) -> Partitions[ModelFrame]:
        """Read a whole frame, naming the cause if it has no rows or an empty column."""
        if not len(frame):
            raise ValueError(
                "The data have no rows. Check how they were read or filtered, and any subset=."
            )
        table = self.read_all(frame, missing)
        for name in [] if len(table) else plain_columns([self.groups, *table.columns]):
            if is_missing(get_column(frame, name)).all():
                raise ValueError(
                    f"No rows are left to fit: column {name!r} is missing in every row. Check "
                    "how it was read, or take it out of the model."
                )
        return Partitions([table])


def read_formulas(
    data: Data,
    formulas: tuple[str, str, str | None],
    caller: Mapping[str, object],
    *,
    groups: Key,
    time: Key = None,
    missing: str = "drop",
    subset: Vector | None = None,
    schedule: ScheduleLike = None,
    weights: Key = None,
    aliased: str = "raise",
    random: str | None = None,
) -> tuple[ModelDescription, Partitions]:
    """Parse the formulas, and read the tables that they need."""
    is_remote = is_dask_frame(data)
    frame: pd.DataFrame = data if is_remote else as_frame(data)
    frame, keys = name_keys(frame, groups=groups, time=time, weights=weights)
    groups, time, weights = keys.values()
    scope = Scope(column_names(frame), caller, None if is_remote else len(frame))
    header = pd.DataFrame(columns=column_names(frame)) if is_remote else frame
    for name in (groups, time) if weights is None else (groups, time, weights):
        get_column(header, name)
    if groups == time:
        raise ValueError(
            f"groups and time must be different columns; both are {time!r}."
        )
    mean, variance, dependence = formulas
    mean, effects = split_random(mean, random, groups)
    description = ModelDescription(
        Formula.parse(mean, scope, "mean"),
        Formula.parse(variance, scope, "variance"),
        None if dependence is None else Formula.parse(dependence, scope, "dependence"),
        groups,
        time,
        schedule=schedule,
        weights=weights,
        aliased=aliased,
        random=RandomTerms.parse(effects, scope, groups) if effects else None,
    )
    if is_remote:
        if subset is not None:
            raise ValueError("Filter a Dask DataFrame itself, in place of subset=.")
        used = {
            *plain_columns([groups, time]),
            *description.response_columns,
            *description.covariate_columns,
        }
        frame = frame[[name for name in frame.columns if name in used]]
        frames: Partitions = DaskPartitions.of_frame(frame, plain_columns([groups]))
    else:
        if scope.adopted:
            frame = frame.copy(deep=False)
            for name, values in scope.adopted.items():
                frame[name] = line_up(values, frame.index, repr(name)).array
        return description, description.read_local(take_subset(frame, subset), missing)
    return description, frames.map(partial(description.read_all, missing=missing))
