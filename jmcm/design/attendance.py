"""Covariances built on visits that a subject may have missed."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jmcm.core.memory import check_request
from jmcm.core.panel import Attendance, Covariates, Panel
from jmcm.core.ragged import cell_of, count_pairs, list_pairs, ranges
from jmcm.core.stacks import gram
from jmcm.data.known_covariates import KnownCovariates, unknown_covariate_error
from jmcm.data.levels import encode
from jmcm.data.model_frame import WHICH
from jmcm.data.schedule import Schedule
from jmcm.data.visits import Visits
from jmcm.design.assembly import assemble, row_inputs
from jmcm.design.components.component import collective_error
from jmcm.design.newdata import dependence_design, visit_pairs
from jmcm.design.pairs import Patterns, check_pairs
from jmcm.design.spec import ModelSpec
from jmcm.exceptions import FitError
from jmcm.formula.scope import Variable
from jmcm.typing import Array


@dataclass(frozen=True)
class Completed:
    """Subjects' attended visits, and the complete schedules that their covariances use.

    Attributes
    ----------
    visits, whole : Visits
    source : ndarray
        Each subject's counterpart in `whole`.
    position : ndarray
        Each sorted row's place among that counterpart's rows.
    """

    visits: Visits
    whole: Visits
    source: Array
    position: Array

    @classmethod
    def on_schedule(
        cls,
        known: KnownCovariates,
        places: Array,
        visits: Visits,
        *,
        share: bool = True,
        to_the_end: bool = False,
    ) -> Self:
        """Give each subject the scheduled visits `places`, up to its last attended one.

        With `share`, subjects who have the same covariates share one complete schedule.
        With `to_the_end`, each gets the later visits too, and so may have no tied rows.
        """
        assert known.grid is not None
        source = np.arange(len(visits.sizes))
        if share:
            first = visits.order[visits.starts]
            codes = [
                pd.factorize(visits.table.columns[c][first])[0] for c in known.constant
            ]
            keys = np.column_stack([0 * source, *codes])
            source = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        position = np.searchsorted(places, visits.position)
        sizes = np.zeros(source.max(initial=-1) + 1, dtype=int)
        np.maximum.at(sizes, source[visits.subject], position + 1)
        if to_the_end:
            _check_one_row_a_visit(visits)
            sizes[:] = len(places)
        if share and known.unknown:
            raise unknown_covariate_error(known.unknown[0])
        filled = places[ranges(0 * sizes, sizes)]
        own = (np.cumsum(sizes) - sizes)[source[visits.subject]] + position
        whole = known.complete(visits, sizes, known.grid.times[filled], own)
        return cls(visits, replace(whole, place=filled), source, position)

    @classmethod
    def with_unseen(
        cls, known: KnownCovariates, visits: Visits, subject: Array, times: Array
    ) -> Self:
        """Add some visits, each with its subject and its time, that were not attended."""
        subject, times = (
            np.append(visits.subject, subject),
            np.append(visits.time, times),
        )
        order, sizes = np.lexsort((times, subject)), np.bincount(subject)
        own = np.argsort(order)[: len(visits.time)]
        whole = known.complete(visits, sizes, times[order], own)
        return cls(
            visits, whole, np.arange(len(sizes)), own - whole.starts[visits.subject]
        )

    @classmethod
    def as_attended(
        cls, visits: Visits, shared_by: list[Hashable] | None = None
    ) -> Self:
        """Add no visits. Subjects who agree in their times and `shared_by` share theirs."""
        leader = np.arange(len(visits.sizes))
        if shared_by is not None:
            leader = Patterns.find(visits, [], list(map(Variable, shared_by))).leader
        leaders, source = np.unique(leader, return_inverse=True)
        rows = ranges(visits.starts[leaders], visits.sizes[leaders])
        table = visits.table.regrouped(visits.order[rows], visits.subject[rows])
        whole = Visits(
            table, np.arange(len(rows)), visits.sizes[leaders], visits.time[rows]
        )
        return cls(visits, whole, source, visits.position)

    def with_every_response(self, spec: ModelSpec, stacked: Visits) -> Self:
        """Give each visit all the responses. `stacked` has the rows of the attended visits."""
        responses, size, whole = (
            spec.description.responses,
            spec.n_responses,
            self.whole,
        )
        assert responses is not None
        for name in spec.description.covariance_columns:
            _check_same_at_visit(name, stacked)
        visit, which = np.divmod(np.arange(len(whole.time) * size), size)
        table = whole.table.regrouped(whole.order[visit], whole.subject[visit])
        labels = dict.fromkeys(responses.keys, responses.as_category(which))
        table = replace(table, columns=table.columns | labels | {WHICH: which})
        filled = Visits(
            table, np.arange(len(visit)), whole.sizes * size, whole.time[visit],
            whole.position[visit], which,
        )  # fmt: skip
        position = (
            self.position[np.cumsum(stacked.opens_visit) - 1] * size + stacked.which
        )
        return type(self)(stacked, filled, self.source, position)

    def patterns(self, spec: ModelSpec) -> Patterns:
        """List the pairs of visits of the complete schedules, and count who attends each."""
        patterns, visits = Patterns.unshared(self.whole), self.visits
        check_pairs([patterns.demand(1)])
        later, earlier = list_pairs(visits.starts, visits.sizes)
        cells = patterns.pair_start[self.source[visits.subject[later]]]
        cells += cell_of(self.position[later], self.position[earlier])
        counts = np.bincount(cells, minlength=count_pairs(self.whole.sizes).sum())
        if spec.labels:
            counts *= patterns.is_linked(spec.description.most_steps)
        return replace(patterns, counts=counts)

    def alike(self, spec: ModelSpec) -> Patterns:
        """Match the subjects who attend the same visits of one covariance."""
        visits = self.visits
        source = visits.to_user_order(self.source[visits.subject])
        return Patterns.find(visits, [source, *spec.by_row(visits.table).values()], [])

    def attach(self, spec: ModelSpec, panel: Panel) -> Panel:
        """Return a panel of the visits its covariances."""
        patterns = Patterns.unshared(self.whole)
        try:
            variance = spec.components["variance"].covariates(
                row_inputs(spec, self.whole)
            )
            dependence = visit_pairs(spec, patterns)
        except ValueError as error:
            raise FitError(
                f"The covariance cannot be built at the visits that were missed. {error} "
                "structure='unstructured' needs only the pairs that some subject has."
            ) from error
        # A group's variance at a visit that none of it attends has no effect.
        variance = replace(variance, linear=np.nan_to_num(variance.linear))
        attendance = Attendance(
            self.whole.sizes, patterns.pair_start, variance, self.source, self.position
        )
        pair_start = patterns.pair_start[self.source]
        return replace(
            panel,
            pair_start=pair_start,
            dependence=dependence,
            attendance=attendance,
            is_serial=False,
        )


def _check_one_row_a_visit(visits: Visits) -> None:
    if len(tied := visits.tied):
        raise FitError(
            f"Subject {visits.label(tied[0])} has two rows at one time, and a schedule has "
            "one row for each visit. Leave out schedule=."
        )


def _check_same_at_visit(name: Hashable, visits: Visits) -> None:
    changes = visits.changes_in(name)
    if len(within := changes[~visits.opens_visit[changes]]):
        raise FitError(
            f"{name!r} differs between the responses of a visit of subject "
            f"{visits.label(within[0])}. This structure builds the covariance of every "
            "response at a visit, seen or not, so its variance and dependence need one value "
            "for the visit. Use a parametric structure, such as 'ar1'."
        )


def new_panel(
    spec: ModelSpec, visits: Visits, completed: Completed | None = None
) -> Panel:
    """Build the covariance's designs for some visits, with no mean and no response.

    With several responses, any `completed` must have one row for each visit.
    """
    for effects in (spec.random, spec.cluster_random):
        if effects is not None and effects.layout.collective:
            raise collective_error(effects.layout.collective[0], "on new data")
    if spec.schedule is not None and spec.requirements.counts_visits:
        visits = spec.schedule.place(visits)
        if spec.requirements.has_formula:
            assert spec.known is not None
            places = np.arange(len(spec.schedule.times))
            completed = Completed.on_schedule(
                spec.known,
                places,
                visits.one_row_a_visit(),
                share=False,
                to_the_end=spec.requirements.is_order_free,
            )
    if spec.labels and spec.requirements.has_formula:
        completed = completed or Completed.as_attended(visits.one_row_a_visit())
        completed = completed.with_every_response(spec, visits)
    n_rows, patterns = len(visits.time), Patterns.unshared(visits)
    nothing = Covariates.of(np.empty((n_rows, 0)))
    variance = spec.components["variance"].covariates(row_inputs(spec, visits))
    dependence = nothing if completed else dependence_design(spec, patterns)
    panel = assemble(spec, patterns, np.zeros(n_rows), nothing, variance, dependence)
    return completed.attach(spec, panel) if completed else panel


def count_together(
    schedule: Schedule,
    groups: Mapping[Variable, tuple[Hashable, ...]],
    visits: Visits,
    n_responses: int = 1,
) -> Array:
    """Count the subjects of each group who attend each two visits, or responses at visits."""
    size = len(schedule.times) * n_responses
    check_request(
        3 * size**2,
        f"a schedule of {len(schedule.times):,} visits",
        "List fewer in schedule=.",
    )
    slots = (
        visits.position
        if n_responses == 1
        else visits.position * n_responses + visits.which
    )
    attends = np.zeros((len(visits.sizes), size))
    attends[visits.subject, slots] = 1.0
    codes, n_groups = np.zeros(len(attends)), 1
    for variable, levels in groups.items():
        column = visits.table.columns[variable.name][visits.order[visits.starts]]
        codes, n_groups = encode(column, levels, str(variable)), len(levels)
    return np.array([gram(attends[codes == code].T) for code in range(n_groups)])
