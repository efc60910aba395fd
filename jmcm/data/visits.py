"""The rows of a model frame, sorted by subject and time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jmcm.arguments import quote
from jmcm.data.model_frame import RESPONSE, WHICH, ModelFrame
from jmcm.exceptions import FitError
from jmcm.typing import Array

_STRUCTURES_WITH_TIES = (
    "use a structure that takes ties: 'independence', 'exchangeable' or 'arma11'. If the rows "
    "hold different measurements, name their column in responses="
)


@dataclass(frozen=True)
class Visits:
    """A table's rows by subject and time.

    Attributes
    ----------
    table : ModelFrame
        The rows in the user's order.
    order : ndarray
        The table's row at each sorted position.
    sizes : ndarray
        The number of rows of each subject.
    time : ndarray
        The sorted rows' times.
    place : ndarray or None
        Their places on a schedule, if they have been put on one.
    which : ndarray or None
        With several responses, each sorted row's. The rows of a visit are then in that order.
    """

    table: ModelFrame
    order: Array
    sizes: Array
    time: Array
    place: Array | None = None
    which: Array | None = None

    @classmethod
    def of(cls, table: ModelFrame, time: Hashable, *, allow_ties: bool) -> Self:
        times = table.times(time)
        # Unlike lexsort, one stable sort is quick on rows that are nearly in order.
        order = np.argsort(table.subject + 1j * times, kind="stable")
        sizes = np.bincount(table.subject, minlength=len(table.labels))
        visits = cls(table, order, sizes, times[order])
        if WHICH in table.columns:
            visits = visits.by_response()
        if not allow_ties or visits.which is not None:
            visits.check_no_ties(time)
        return visits

    def by_response(self) -> Self:
        """Sort the rows of each visit by their response."""
        which = self.table.columns[WHICH][self.order].astype(int)
        order = np.lexsort((which, self.time, self.subject))
        return replace(self, order=self.order[order], which=which[order])

    @cached_property
    def opens_visit(self) -> Array:
        """Mark the first sorted row of each visit. With one response, each row is a visit."""
        is_first = np.ones(len(self.time), dtype=bool)
        if self.which is not None:
            is_first[self.follows] = (
                self.time[self.follows] != self.time[self.follows - 1]
            )
        return is_first

    def one_row_a_visit(self) -> Self:
        """Keep the first row of each visit. The table keeps all its rows."""
        if self.which is None:
            return self
        kept = self.opens_visit
        sizes = np.bincount(self.subject[kept], minlength=len(self.sizes))
        place = None if self.place is None else self.place[kept]
        return type(self)(self.table, self.order[kept], sizes, self.time[kept], place)

    @cached_property
    def subject(self) -> Array:
        """Each sorted row's subject."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def starts(self) -> Array:
        """Each subject's first sorted row."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def position(self) -> Array:
        """Each sorted row's place on the schedule, or else among its subject's visits."""
        if self.place is not None:
            return self.place
        count = np.cumsum(self.opens_visit)
        return count - count[self.starts[self.subject]]

    @cached_property
    def follows(self) -> Array:
        """The sorted rows that are not their subject's first."""
        return np.flatnonzero(self.subject[1:] == self.subject[:-1]) + 1

    def label(self, row: int) -> str:
        """Quote the subject of a sorted row."""
        return quote(self.table.labels[self.table.subject[self.order[row]]])

    def changes_in(self, name: Hashable) -> Array:
        """List the sorted rows at which a column differs from the subject's row before."""
        column, follows = self.table.columns[name][self.order], self.follows
        return follows[np.asarray(column[follows] != column[follows - 1])]

    def to_user_order(self, values: Array) -> Array:
        """Put values for the sorted rows in the order of the table."""
        unsorted = np.empty_like(values)
        unsorted[self.order] = values
        return unsorted

    @property
    def tied(self) -> Array:
        """The sorted rows whose time and response are those of the subject's row before."""
        tied = self.follows[self.time[self.follows] == self.time[self.follows - 1]]
        return (
            tied
            if self.which is None
            else tied[self.which[tied] == self.which[tied - 1]]
        )

    def check_no_ties(self, time: Hashable) -> None:
        """Refuse two rows of one subject at one time."""
        tied = self.tied
        if len(tied):
            row = tied[0]
            first, second = map(quote, self.table.index[self.order[[row - 1, row]]])
            value = self.table.columns[time][self.order[row]]
            shown = f"{value:.12g}" if isinstance(value, float) else quote(value)
            rows, remedy = "rows", _STRUCTURES_WITH_TIES
            if self.which is not None:
                label = self.table.columns[RESPONSE][self.order[row]]
                rows, remedy = f"values of {quote(label)}", "give each its own time"
            raise FitError(
                f"Subject {self.label(row)} has two {rows} at {time} = "
                f"{shown}, with index {first} and {second} ({len(tied)} "
                f"such repeats in all). Check groups=, drop or average the repeats, or "
                f"{remedy}."
            )
