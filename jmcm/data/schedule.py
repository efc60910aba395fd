"""The visits that were planned, and which of them each subject attended."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self, cast

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.core.frequencies import Frequencies
from jmcm.core.partitions import Partitions
from jmcm.data.columns import as_column, is_missing
from jmcm.data.encodings import decoded
from jmcm.data.timescale import TimeScale, off_schedule_error
from jmcm.data.visits import Visits
from jmcm.exceptions import FitError
from jmcm.typing import Array, Column, ScheduleLike

# Times nearer than this share of the range are equal, as files often keep only seven digits.
_RESOLUTION = 1e-6
_MOST_LISTED = 100_000  # an iterator may be endless


@dataclass(frozen=True)
class Schedule:
    """The times of the visits, in order, on a scale that can label them."""

    times: Array
    scale: TimeScale

    @classmethod
    def of_planned(cls, planned: Column, scale: TimeScale) -> Self:
        times = scale.to_numbers(planned)
        if not (np.diff(times) > 0).all():
            raise FitError(
                f"schedule must list each visit once, in order; got {listing(planned, 12)}."
            )
        return cls(times, scale)

    @classmethod
    def of_rows(cls, visits: Partitions[Visits], scale: TimeScale) -> Self:
        """Use the distinct times as the schedule, unless the times are irregular."""
        times, n_rows, most_rows = distinct_times(visits)
        is_vast = len(times) > 100 or 20 < len(times) > n_rows / 2
        if is_vast and len(times) > 4 * most_rows:
            raise FitError(
                f"{scale.name!r} has {len(times):,} distinct times, and no subject has more "
                f"than {most_rows}, so they make no schedule. Round the times to the "
                "planned visits, or use a structure in continuous time without schedule=."
            )
        return cls(times, scale)

    @classmethod
    def common_grid(cls, visits: Partitions[Visits], scale: TimeScale) -> Self | None:
        """Return the distinct times if most subjects share them, and otherwise None."""
        times, n_rows, most_rows = distinct_times(visits)
        return (
            cls(times, scale)
            if len(times) <= min(1.5 * most_rows, n_rows / 2)
            else None
        )

    @property
    def labels(self) -> pd.Index:
        return self.scale.to_labels(self.times)

    def find(self, times: Array) -> Array:
        """Return each time's index on the schedule, or −1 if it is not a planned visit."""
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        is_on = np.abs(self.times[nearest] - times) <= _RESOLUTION * np.ptp(self.times)
        return np.where(is_on, nearest, -1)

    def places(self, times: Array) -> Array:
        """Return each time's index on the schedule, refusing a time that is not on it."""
        places = self.find(times)
        if (places < 0).any():
            off = self.scale.to_labels(np.unique(times[places < 0]))
            raise off_schedule_error(self.scale.name, off, self.labels)
        return places

    def place(self, visits: Visits) -> Visits:
        """Put some visits on the schedule."""
        placed = replace(visits, place=self.places(visits.time))
        # Times that differ only by rounding must not count as different visits.
        placed = replace(placed, time=self.times[placed.position])
        return placed if placed.which is None else placed.by_response()

    def count_incomplete(self, visits: Visits) -> int:
        """Count the subjects who do not have exactly one row at every visit."""
        visits = visits.one_row_a_visit()
        is_incomplete = visits.sizes != len(self.times)
        is_incomplete[visits.subject[visits.tied]] = True
        return int(is_incomplete.sum())

    def count_skipping(self, visits: Visits) -> int:
        """Count the subjects who lack a visit, and have a later one."""
        places = self.places(visits.time)
        before = np.full(len(places), -1)
        before[visits.follows] = places[visits.follows - 1]
        return len(np.unique(visits.subject[places - before > 1]))


def merge_lags(lags: Array) -> Array:
    """Give one value to lags that differ only because the times were rounded."""
    distinct, cell = np.unique(lags, return_inverse=True)
    tolerance = _RESOLUTION * distinct.max(initial=0.0)
    is_first = np.diff(distinct, prepend=-np.inf) > tolerance
    first = distinct[is_first][np.cumsum(is_first) - 1]
    # In continuous time, lags can be so dense that a run of near ones spans a real difference.
    return np.where(distinct - first <= tolerance, first, distinct)[cell]


def reusable(schedule: ScheduleLike) -> ScheduleLike:
    """List the visits of an iterator, which could be read only once."""
    if not isinstance(schedule, Iterator):
        return schedule
    visits = list(islice(schedule, _MOST_LISTED + 1))
    if len(visits) > _MOST_LISTED:
        raise FitError(
            f"schedule yields more than {_MOST_LISTED:,} visits. List only the planned ones."
        )
    return visits


def read_planned(schedule: object) -> Column | None:
    """Check the argument ``schedule``, and give the visits if it lists them."""
    if schedule is None or isinstance(schedule, bool | np.bool_):
        return None
    is_list = pd.api.types.is_list_like(schedule, allow_sets=False)
    visits = cast(Iterable[Hashable], schedule) if is_list else []
    # A vast range would be slow to list.
    listed = decoded(pd.Series(visits if isinstance(visits, range) else list(visits)))
    if not len(listed) or is_missing(listed).any():
        raise FitError(
            f"schedule must be True, or a list of the planned visits; got {schedule!r}."
        )
    return as_column(listed, "schedule")


def distinct_times(visits: Partitions[Visits]) -> tuple[Array, int, int]:
    """Return the distinct times, the number of visits, and the most of any subject."""
    counts, sizes = zip(*visits.collect(_times_and_size), strict=True)
    merged = Frequencies.merge(counts)
    return merged.values, int(merged.counts.sum()), max(sizes)


def _times_and_size(visits: Visits) -> tuple[Frequencies, int]:
    visits = visits.one_row_a_visit()
    return Frequencies.of(visits.time), int(visits.sizes.max())
