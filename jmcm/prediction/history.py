"""The rows of a forecast: those that are given, and those that are new."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jmcm.core.panel import Panel
from jmcm.core.ragged import ranges
from jmcm.data.columns import check_spelling, join_columns
from jmcm.data.model_frame import WHICH, ModelFrame
from jmcm.data.visits import Visits
from jmcm.design.newdata import (
    check_has_clusters,
    new_frames,
    pair_covariates,
    read_response,
    read_rows,
    read_visits,
)
from jmcm.design.pairs import LAG
from jmcm.formula.expression import Inputs
from jmcm.inference.estimates import Estimates
from jmcm.prediction.horizon import forecast_panel
from jmcm.typing import Array, Data


@dataclass(frozen=True)
class ForecastRows:
    """The given rows, the complete new ones, and `both`, with the given ones first."""

    history: Visits
    new: ModelFrame
    both: ModelFrame
    index: pd.Index

    @classmethod
    def of(cls, estimates: Estimates, data: Data, given: Data) -> Self:
        spec = estimates.spec
        frame, known = new_frames(spec, data, given)
        description = spec.description
        for each in (frame, known):
            check_has_clusters(spec, each)
        new = read_rows(
            spec,
            frame,
            [description.time, *description.covariate_columns],
            grouped=True,
        )
        history = read_visits(spec, known, description.response_columns)
        check_responses(estimates, history.table)
        return cls(history, new, _join(history.table, new), frame.index)

    @property
    def sizes(self) -> Array:
        """The number of given rows behind each new one."""
        return self._counts[self.both.subject[len(self.history.table) :]]

    def pairs(self, is_chosen: Array) -> tuple[Array, Array]:
        """Pair some new rows with each given row of their subjects, as places in `both`."""
        new, sizes = (
            len(self.history.table) + np.flatnonzero(is_chosen),
            self.sizes[is_chosen],
        )
        starts = (np.cumsum(self._counts) - self._counts)[self.both.subject[new]]
        return np.repeat(new, sizes), self.history.order[ranges(starts, sizes)]

    def repeats(self, estimates: Estimates) -> Array:
        """Return the given row that each new one must equal, or −1 if there is none."""
        time = self.both.times(estimates.spec.description.time)
        owner, source = self.pairs(np.ones(len(self.new), dtype=bool))
        tied = np.flatnonzero(time[source] == time[owner])
        if (which := self.both.columns.get(WHICH)) is not None:
            tied = tied[which[source[tied]] == which[owner[tied]]]
        else:
            tied = tied[~_ties_differ(estimates, self.both, owner[tied])]
        known = np.full(len(self.new), -1)
        known[owner[tied] - len(self.history.table)] = source[tied]
        return known

    def as_subjects(
        self, estimates: Estimates, rows: Array, owners: Array
    ) -> tuple[Visits, Panel]:
        """Make a subject of the rows of each owner, which is the new row among them."""
        table = self.both.regrouped(rows, owners)
        visits = Visits.of(table, estimates.spec.description.time, allow_ties=True)
        targets = np.flatnonzero((rows == owners)[visits.order])
        has_innovations = estimates.structure.has_innovations
        return visits, forecast_panel(
            estimates.design, visits, targets, has_innovations=has_innovations
        )

    @property
    def _counts(self) -> Array:
        return np.bincount(self.history.table.subject, minlength=len(self.both.labels))


def check_responses(estimates: Estimates, table: ModelFrame) -> None:
    """Refuse new responses that the fit would have refused, such as a negative count."""
    spec = estimates.spec
    if len(table):
        estimates.observation.check_responses(
            read_response(spec, table),
            spec.by_row(table).get("weights"),
            estimates.response_name,
        )


def _join(given: ModelFrame, new: ModelFrame) -> ModelFrame:
    """Put the new rows under the given ones. New subjects are numbered after those."""
    unseen = new.labels[given.labels.get_indexer(new.labels) < 0]
    labels = pd.Index(
        [*given.labels, *unseen], name=new.labels.name, tupleize_cols=False
    )
    check_spelling(labels.tolist(), labels.name)
    columns = {n: join_columns(given.columns[n], c) for n, c in new.columns.items()}
    subject = np.concatenate(
        [given.subject, labels.get_indexer(new.labels)[new.subject]]
    )
    index = pd.RangeIndex(len(subject))
    return ModelFrame(columns, index, np.ones(len(index), dtype=bool), subject, labels)


def _ties_differ(estimates: Estimates, both: ModelFrame, rows: Array) -> Array:
    """Return True if a second response at the time of each row could differ from it."""
    spec = estimates.spec
    if spec.requirements.is_order_free:  # a schedule has one row for each visit
        return np.full(len(rows), spec.schedule is None)
    if not estimates.structure.allows_ties or spec.requirements.has_formula:
        return np.zeros(len(rows), dtype=bool)
    values = {variable: both.columns[variable.name][rows] for variable in spec.groups}
    at_no_lag = pair_covariates(
        spec, Inputs(values | {LAG: np.zeros(len(rows))}, len(rows))
    )
    return estimates.solution.predictor.linear("dependence", at_no_lag) < 1
