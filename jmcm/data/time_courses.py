"""Columns that follow the time, such as a centred age, and their values at other times."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy

from jmcm.arguments import listing
from jmcm.data.visits import Visits
from jmcm.typing import Array, Column

_ROUNDING = 0.02  # of a column's spread within subjects, about its line in the time
_WHOLE_YEARS = 0.15  # the same, for an age that is recorded in whole years
# The mean square of a column's successive differences in time order, over its variance. It is
# 2 for a column that owes nothing to the time.
_SMOOTH = 0.03
_MOST_STEPS = 12


@dataclass(frozen=True)
class TimeCourse:
    """A column's values at some times, in order.

    Attributes
    ----------
    times : ndarray
    values : Column
    has_offsets : bool
        Whether each subject adds its own constant, as with an age beside the time in a study.
        `values` are then those of the average subject.
    is_stepped : bool
        Whether it takes only the values that were seen.
    """

    times: Array
    values: Column
    has_offsets: bool = False
    is_stepped: bool = False

    @classmethod
    def of_visits(cls, times: Array, values: Column) -> Self:
        """Describe a column that has one value at each of some planned visits."""
        repeats = len(pd.unique(values)) < len(values)
        return cls(times, values, is_stepped=repeats or values.dtype.kind != "f")

    @classmethod
    def learn(cls, visits: Visits, name: Hashable) -> Self | None:
        """Return the course of a column that varies within subjects, if it has one."""
        column = visits.table.columns[name][visits.order]
        if column.dtype.kind == "f" and (
            line := cls._as_line(visits, column, _ROUNDING)
        ):
            return line
        order = np.argsort(visits.time, kind="stable")
        column = column[order]
        times, first = np.unique(visits.time[order], return_index=True)
        codes = pd.factorize(column)[0]
        n_changes = np.count_nonzero(np.diff(codes))
        if n_changes <= min(_MOST_STEPS, len(codes) / 10):
            return cls(times, column[first], is_stepped=True)
        if (
            column.dtype.kind == "f"
            and np.mean(np.diff(column) ** 2) < _SMOOTH * column.var()
        ):
            return cls(times, column[first])
        if column.dtype.kind != "f":
            return None
        return cls._as_line(
            visits, visits.table.columns[name][visits.order], _WHOLE_YEARS
        )

    @classmethod
    def _as_line(cls, visits: Visits, column: Array, noise: float) -> Self | None:
        def within(values: Array) -> Array:
            return (
                values
                - (np.bincount(visits.subject, values) / visits.sizes)[visits.subject]
            )

        elapsed, change = within(visits.time), within(column)
        if not elapsed.any():
            return None
        slope = elapsed @ change / (elapsed @ elapsed)
        tolerance = _ROUNDING * change.std()
        if np.std(change - slope * elapsed) > noise * change.std():
            return None
        offsets = column - slope * visits.time
        ends = np.array([visits.time.min(), visits.time.max()])
        return cls(ends, offsets.mean() + slope * ends, bool(offsets.std() > tolerance))

    def at(
        self, times: Array, columns: Mapping[Hashable, Column] | None = None
    ) -> Column:
        """Return the values at some times. Beyond the data, a number goes on in a line."""
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        if self.is_stepped:
            return self.values[nearest]
        between = scipy.interpolate.make_interp_spline(self.times, self.values, k=1)(
            times
        )
        return np.where(times == self.times[nearest], self.values[nearest], between)

    def times_of(self, values: Column) -> Array | None:
        """Invert `at`, or return None if the values do not fix the times."""
        known = pd.Index(self.values)
        if self.has_offsets or not known.is_unique:
            return None
        if self.is_stepped:
            places = known.get_indexer(pd.Index(values))
            return None if (places < 0).any() else self.times[places]
        if not (known.is_monotonic_increasing or known.is_monotonic_decreasing):
            return None
        order = np.argsort(self.values)
        return type(self)(self.values[order], self.times[order]).at(values)


@dataclass(frozen=True)
class GroupedCourse:
    """A numeric column with a course in each group of subjects, such as time on treatment."""

    by: Hashable
    levels: pd.Index
    courses: Sequence[TimeCourse]

    @classmethod
    def learn(cls, visits: Visits, name: Hashable, by: Hashable) -> Self | None:
        """Return the courses within the levels of a subject's column, if each has one."""
        codes, levels = pd.factorize(visits.table.columns[by])
        if len(levels) > _MOST_STEPS or visits.table.columns[name].dtype.kind != "f":
            return None
        courses = []
        for code in range(len(levels)):
            (rows,) = np.nonzero(codes == code)
            table = visits.table.regrouped(rows, visits.table.subject[rows])
            times = visits.to_user_order(visits.time)[rows]
            order = np.lexsort((times, table.subject))
            own = Visits(table, order, np.bincount(table.subject), times[order])
            if (course := TimeCourse.learn(own, name)) is None:
                return None
            courses.append(course)
        return cls(by, pd.Index(levels), courses)

    @property
    def has_offsets(self) -> bool:
        return any(course.has_offsets for course in self.courses)

    @property
    def is_stepped(self) -> bool:
        return False

    def at(
        self, times: Array, columns: Mapping[Hashable, Column] | None = None
    ) -> Column:
        """Return the values at some times, in the groups that `columns` gives."""
        assert columns is not None
        codes = self.levels.get_indexer(pd.Index(columns[self.by]))
        if (codes < 0).any():
            raise ValueError(f"{self.by!r} must be one of {listing(self.levels)}.")
        return np.array([course.at(times) for course in self.courses])[
            codes, np.arange(len(times))
        ]

    def times_of(self, values: Column) -> None:
        """Return None, as a value alone does not say which group's course it is on."""


def learn_course(
    visits: Visits, name: Hashable, constants: Sequence[Hashable]
) -> TimeCourse | GroupedCourse | None:
    """Find how a column follows the time: in all subjects, or by one of their `constants`."""
    if course := TimeCourse.learn(visits, name):
        return course
    return next(
        filter(None, (GroupedCourse.learn(visits, name, by) for by in constants)), None
    )
