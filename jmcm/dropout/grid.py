"""The completed grid: a row for each subject and planned visit.

A missed visit may be absent from the user's frame, or be a row with an empty response. A
covariate there is taken from that row, or else from the subject's or the visit's other rows
if the column is constant within subjects or within visits.
"""

import math
import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level, listing, quote
from jmcm.core.memory import check_request
from jmcm.data.columns import is_missing
from jmcm.data.frames import column_names, get_column, unknown_column
from jmcm.data.model_frame import RESPONSE, WHICH, ModelFrame
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.multivariate.stacking import DISPLACED
from jmcm.design.newdata import read_response, read_rows
from jmcm.design.spec import ModelSpec
from jmcm.dropout.plan import Plan
from jmcm.typing import Array

_WORKING_COLUMNS = 10  # masks and indices, each with an entry for every row

#: The axes over which a column may be constant, from the strongest pattern to the weakest. The
#: last four arise with several responses: their label, a baseline of each, a value for each at
#: each visit, and a covariate of the visit at which another response was seen.
_CONSTANT_OVER = (1, 2), (0, 2), (0, 1), (1,), (0,), (2,)


@dataclass(frozen=True)
class CompletedGrid:
    """The rows of all subjects at all visits, by subject and then by visit.

    Attributes
    ----------
    frame : DataFrame
        The user's columns, missing where they cannot be known.
    labels : Index
        The subjects, including any that have no response at all.
    response : (subjects, visits) ndarray
        On the model's scale; NaN where it was not observed. Here and in `frame`, each of
        several responses at a visit counts as a visit of its own.
    """

    spec: ModelSpec
    plan: Plan
    frame: pd.DataFrame
    labels: pd.Index
    response: Array
    #: Remarks for the reader of any result.
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, design: Design, plan: Plan, purpose: str, *, all_columns: bool = True
    ) -> Self:
        spec, source = design.spec, design.source
        if source is None:
            raise ValueError(
                f"{purpose} needs the rows with an empty response, and this fit was saved "
                "by an earlier release that did not keep them. Fit the model again."
            )
        if all_columns and design.unconverted is not None:
            source = design.unconverted.fill(source)
        names = column_names(source) if all_columns else spec.description.all_columns
        names = [n for n in names if list(column_names(source)).count(n) == 1]
        rows = pd.DataFrame({name: get_column(source, name).array for name in names})
        keys, place = _locate(spec, plan, rows)
        shape = len(keys.labels), len(plan), spec.n_responses
        width = sum(len(component.names) for component in spec.components.values())
        check_request(
            math.prod(shape) * (_WORKING_COLUMNS + 4 * (len(names) + width)),
            f"a row for each of {shape[0]:,} subjects at {shape[1]:,} planned visits",
            "List fewer visits in schedule=.",
        )
        rows, cell = rows.iloc[keys.index], keys.subject * math.prod(shape[1:]) + place
        _check_once(spec, plan, keys, cell)
        response = np.full(math.prod(shape), np.nan)
        seen = read_rows(spec, rows, spec.description.response_columns)
        response[cell[seen.kept]] = read_response(spec, seen)
        own = spec.description.response_columns[:1]
        if responses := spec.description.responses:
            measured = [each.variables[0].name for each in responses.expressions]
            own += [DISPLACED if name == RESPONSE else name for name in measured]
        frame = pd.DataFrame(
            {
                name: _completed(rows[name], cell, shape, can_fill=name not in own)
                for name in names
            }
        )
        if frame[spec.scale.name].isna().any():  # a planned visit that nobody attended
            times = plan.labels.repeat(spec.n_responses)
            frame[spec.scale.name] = np.tile(times, shape[0])
        return cls(spec, plan, frame, keys.labels, response.reshape(shape[0], -1))

    @property
    def n_visits(self) -> int:
        return self.response.shape[1]

    @property
    def order(self) -> Array:
        """The place of each column of `response` among a complete subject's sorted rows."""
        size = self.spec.n_responses
        return (self.plan.order[:, None] * size + np.arange(size)).ravel()

    def rows_of(self, subjects: Array) -> Array:
        """List all the rows of some subjects."""
        return (subjects[:, None] * self.n_visits + np.arange(self.n_visits)).ravel()

    def cells_of(self, visits: Visits) -> Array:
        """Return the grid's row for each of some visits' sorted rows."""
        subject = self.labels.get_indexer(visits.table.labels)[visits.subject]
        place = self.plan.places(visits.time)
        if visits.which is not None:
            place = place * self.spec.n_responses + visits.which
        return subject * self.n_visits + place

    def is_never_known(self, name: Hashable) -> Array:
        """Mark the subjects for whom a column has no value at any visit."""
        return np.all(
            _is_missing(self.frame[name]).reshape(self.response.shape), axis=1
        )

    def without_unusable(self, others: Iterable[Hashable] = ()) -> Self:
        """Leave out, with a warning, subjects that the fit left out for lack of a covariate.

        One whose responses are complete needs no imputation, and stays unless it also lacks
        one of the `others`.
        """
        names = self.spec.description.covariate_columns
        lacks = {name: self.is_never_known(name) for name in names}
        is_blocked = np.isnan(self.response).any(axis=1)
        for name in others:
            if name in self.frame.columns:
                is_blocked |= self.is_never_known(name)
        is_left_out = is_blocked & np.any(list(lacks.values()), axis=0)
        if not is_left_out.any():
            return self
        causes = [name for name in lacks if (lacks[name] & is_left_out).any()]
        note = (
            f"{is_left_out.sum()} of {len(self.labels)} subjects are left out, as they were "
            f"from the fit, because they have no value of {listing(causes)}."
        )
        warnings.warn(note, SpecificationWarning, stacklevel=caller_level())
        kept = np.flatnonzero(~is_left_out)
        return replace(
            self,
            frame=self.frame.iloc[self.rows_of(kept)].reset_index(drop=True),
            labels=self.labels[kept],
            response=self.response[kept],
            notes=(note,),
        )

    def known(
        self, names: Iterable[Hashable], rows: Array | slice = slice(None)
    ) -> pd.DataFrame:
        """Return some rows, refusing any of the named columns that is not known in them."""
        frame = self.frame.iloc[rows]
        for name in names:
            if name not in frame.columns:
                raise ValueError(
                    f"{unknown_column(name, list(frame.columns))} A saved fit keeps only the "
                    "columns that its model uses."
                )
            if len(unknown := frame.index[is_missing(frame[name])]):
                subject, visit = divmod(
                    unknown[0] // self.spec.n_responses, len(self.plan)
                )
                if self.is_never_known(name)[subject]:
                    raise ValueError(
                        f"The covariate {name!r} is missing in every row of subject "
                        f"{quote(self.labels[subject])}. Fill it in, or leave that subject "
                        "out of the data."
                    )
                raise ValueError(
                    f"The covariate {name!r} is not known for subject "
                    f"{quote(self.labels[subject])} at {self.spec.scale.name} = "
                    f"{self.plan.labels[visit]} ({len(unknown)} rows in all), and is "
                    "neither constant within subjects nor fixed by the visit there. Give "
                    "it in a row with an empty response, use its baseline value, or leave that "
                    "subject out."
                )
        return frame

    def visits(self, frame: pd.DataFrame, subject: Array) -> Visits:
        """Read rows from `known` as the visits of subjects numbered from 0."""
        description = self.spec.description
        table = read_rows(
            self.spec, frame, [description.time, *description.covariate_columns]
        )
        table = replace(
            table, subject=subject, labels=pd.RangeIndex(subject.max(initial=-1) + 1)
        )
        return Visits.of(table, description.time, allow_ties=True)


def _locate(
    spec: ModelSpec, plan: Plan, rows: pd.DataFrame
) -> tuple[ModelFrame, Array]:
    """Read the subject and the column of the grid of each row that has both."""
    time, labels = spec.description.time, spec.scale.labels
    if spec.scale.is_nominal:
        rows = rows[rows[time].isin(labels or ())]
    keys = read_rows(spec, rows, [time, WHICH] if spec.labels else [time], grouped=True)
    place = plan.find(keys.times(time))
    if spec.labels:
        place = place * spec.n_responses + keys.columns[WHICH].astype(int)
    # A row that is off the schedule has no response, or the fit would have refused it.
    return keys.take(np.flatnonzero(place >= 0)), place[place >= 0]


def _check_once(spec: ModelSpec, plan: Plan, keys: ModelFrame, cell: Array) -> None:
    counts = np.bincount(cell)
    if counts.max() > 1:
        subject, visit = divmod(int(counts.argmax()) // spec.n_responses, len(plan))
        raise ValueError(
            f"Subject {quote(keys.labels[subject])} has several rows at {spec.scale.name} = "
            f"{plan.labels[visit]}. Dropout needs at most one row for each planned visit."
        )


def _completed(
    column: pd.Series, cell: Array, shape: tuple[int, int, int], *, can_fill: bool
) -> pd.Series:
    """Place a column on the grid, and fill it in if the subject or the visit determines it.

    The grid's axes are the subjects, the visits and the responses.
    """
    donor, has_value = np.full(math.prod(shape), -1), ~_is_missing(column)
    donor[cell[has_value]] = np.flatnonzero(has_value)
    donor = donor.reshape(shape)
    if can_fill and (donor < 0).any():
        with suppress(TypeError):  # values such as lists cannot be compared
            codes = np.append(pd.factorize(column)[0], -1)
            for axis in _CONSTANT_OVER:
                any_one = donor.max(axis=axis, keepdims=True)
                if ((codes[donor] == codes[any_one]) | (donor < 0)).all():
                    donor = np.where(donor < 0, any_one, donor)
                    break
    return column.reset_index(drop=True).reindex(donor.ravel()).reset_index(drop=True)


def _is_missing(column: pd.Series) -> Array:
    try:
        return is_missing(column)
    except TypeError:
        return column.isna().to_numpy()
