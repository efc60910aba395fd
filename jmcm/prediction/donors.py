"""The other visits that a new subject is likely to have had, seen or not.

Under a formula structure, a response's variance and a pair's correlation depend on the
subject's other visits. The fitted subjects with visits near the times in question are the
donors of those: their times are stretched until their own visits fall on the ones asked for.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy

from jmcm.core.ragged import list_pairs, ranges
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.formula.scope import FIRST
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array

_MOST_DONORS = 1200
N_NEAREST = 60
_FEW_SUBJECTS = 50
_NEAREST_PAIRS = 40
_MOST_PAIRS = 500_000


class Histories(NamedTuple):
    """For each of n requests, K weighted sets of other visits.

    Attributes
    ----------
    weights : (n, K) ndarray
    history, times : ndarray
        For each other visit, the flat place of its set in `weights`, and its time.
    distances : (n,) ndarray
        How far the nearest donor's visits are from those that were asked for.
    """

    weights: Array
    history: Array
    times: Array
    distances: Array

    @classmethod
    def none(cls, n_requests: int) -> Self:
        """Give each request no other visit."""
        return cls(
            np.ones((n_requests, 1)),
            np.zeros(0, dtype=int),
            np.zeros(0),
            np.zeros(n_requests),
        )

    @classmethod
    def merge(cls, parts: list[tuple[Array, Self]]) -> Self:
        """Join the histories of disjoint requests, each given after those requests' numbers."""
        count = sum(len(requests) for requests, _ in parts)
        width = max(part.weights.shape[1] for _, part in parts)
        weights, distances, history = np.zeros((count, width)), np.zeros(count), []
        for requests, part in parts:
            weights[requests, : part.weights.shape[1]] = part.weights
            distances[requests] = part.distances
            request, turn = np.divmod(part.history, part.weights.shape[1])
            history.append(requests[request] * width + turn)
        times = np.concatenate([part.times for _, part in parts])
        return cls(weights, np.concatenate(history), times, distances)


def needs_earlier_visits(estimates: Estimates) -> bool:
    """Return True if a response's variance depends on visits that no schedule lists."""
    spec = estimates.spec
    return spec.schedule is None and (
        estimates.structure.has_innovations
        or FIRST in spec.description.variance.variables
    )


def earlier_visits(design: Design, times: Array) -> Histories:
    """Find the visits that come before each of some times."""
    fitted = design.visits.only("A variance that depends on the earlier visits")
    fitted = fitted.one_row_a_visit()
    origin = fitted.time.min()
    before = np.where(fitted.position > 0, np.roll(fitted.time, 1), -np.inf)
    donors = np.lexsort((before, fitted.position, fitted.time))
    donors = donors[fitted.time[donors] > origin]
    if not len(donors):
        return Histories.none(len(times))
    if design.grid is None:
        # In a small study, 60 donors would reach to visits with other numbers of earlier ones.
        n_subjects = len(fitted.sizes)
        n_wanted = N_NEAREST if n_subjects >= _FEW_SUBJECTS else n_subjects // 2 + 1
        donors = _thinned(donors, _MOST_DONORS)
        weights, donors = _nearby(n_wanted, fitted.time, donors, times)
    else:
        weights, donors = _at_nearest_visit(fitted.time, donors, times)

    distances = np.abs(times[:, None] - fitted.time[donors]).min(axis=1)
    donors, own = donors.ravel(), times.repeat(weights.shape[1])
    counts = np.where(own > origin, fitted.position[donors], 0)
    history = np.repeat(np.arange(len(donors)), counts)
    earlier = fitted.time[ranges(donors - fitted.position[donors], counts)]
    return Histories(
        weights / weights.sum(axis=1, keepdims=True),
        history,
        _stretched(
            earlier, (origin, fitted.time[donors][history]), (origin, own[history])
        ),
        np.minimum(distances, np.abs(times - origin)),
    )


def visits_about_pairs(design: Design, pairs: Array, with_later: bool) -> Histories:
    """Find the visits before and between each of some (n, 2) times, and perhaps after them."""
    fitted = design.visits.only("A correlation that depends on the other visits")
    time, sizes, counts = _distinct_schedules(fitted.one_row_a_visit())
    starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    rows = np.column_stack(list_pairs(starts, sizes)[::-1])
    rows = _thinned(rows[time[rows[:, 0]] < time[rows[:, 1]]], _MOST_PAIRS)
    if not len(rows):
        raise ValueError("No fitted subject has visits at two different times.")
    # A subject has only one pair that is near, so a small study has fewer donors.
    n_wanted = min(_NEAREST_PAIRS, (counts.sum() + 1) // 2)
    choose = (
        partial(_nearest_pairs, n_wanted) if design.grid is None else _at_nearest_pair
    )
    # A pair beyond the last visit borrows from one with its lag, and so its visits between.
    overhang = np.clip(
        np.minimum(pairs[:, 1] - time.max(), pairs[:, 0] - time.min()), 0, None
    )
    weights, chosen, distances = choose(
        time[rows], counts[owner[rows[:, 0]]], pairs - overhang[:, None]
    )
    distances = distances + overhang

    first, second = rows[chosen.ravel()].T
    wanted, origin = pairs.repeat(weights.shape[1], axis=0), time.min()
    begin = np.where(wanted[:, 0] > origin, starts[owner[first]], first)
    end = (starts + sizes)[owner[first]] if with_later else second
    history = np.repeat(np.arange(len(first)), end - begin)
    others = ranges(begin, end - begin)
    is_other = (others != first[history]) & (others != second[history])
    history, times = history[is_other], time[others[is_other]]
    own, new = (time[first[history]], time[second[history]]), wanted[history].T
    with np.errstate(
        invalid="ignore", divide="ignore"
    ):  # in the cases that are not selected
        moved = np.select(
            [times < own[0], times <= own[1]],
            [
                _stretched(times, (origin, own[0]), (origin, new[0])),
                _stretched(times, own, (new[0], new[1])),
            ],
            times - own[1] + new[1],
        )
    return Histories(
        weights / weights.sum(axis=1, keepdims=True), history, moved, distances
    )


def _stretched(
    times: Array, old: tuple[Array, Array], new: tuple[Array, Array]
) -> Array:
    """Map some times by the line that takes two old ones to two new ones."""
    return new[0] + (times - old[0]) * ((new[1] - new[0]) / (old[1] - old[0]))


def _distinct_schedules(visits: Visits) -> tuple[Array, Array, Array]:
    """Return the times and the sizes of the distinct sets of visits, and who has each."""
    found = []
    for size in np.unique(visits.sizes):
        times = visits.time[visits.starts[visits.sizes == size, None] + np.arange(size)]
        distinct, counts = np.unique(times, axis=0, return_counts=True)
        found.append((distinct.ravel(), np.full(len(counts), size), counts))
    times, sizes, counts = map(np.concatenate, zip(*found, strict=True))
    return times, sizes, counts


def _nearest_pairs(
    n_wanted: int, fitted: Array, counts: Array, pairs: Array
) -> tuple[Array, Array, Array]:
    """Return the weights and the places of the nearest pairs, and the least distance.

    A pair counts once for each subject who has it.
    """
    ranks = 1 + np.arange(min(_NEAREST_PAIRS, len(fitted)))
    distances, chosen = scipy.spatial.KDTree(fitted).query(pairs, ranks)
    is_needed = counts[chosen].cumsum(axis=1) - counts[chosen] < n_wanted
    farthest = np.max(distances * is_needed, axis=1, keepdims=True)
    weights = _tricube(np.minimum(distances, farthest)) * (distances <= farthest)
    return weights * counts[chosen], chosen, distances[:, 0]


def _at_nearest_pair(
    fitted: Array, counts: Array, pairs: Array
) -> tuple[Array, Array, Array]:
    """Do the same for shared visits, from the commonest schedules with the nearest pair."""
    distinct, place, sizes = np.unique(
        fitted, axis=0, return_inverse=True, return_counts=True
    )
    distances, nearest = scipy.spatial.KDTree(distinct).query(pairs)
    order = np.lexsort((-counts, place.ravel()))
    turns = np.arange(min(sizes[nearest].max(initial=1), N_NEAREST))
    chosen = order[
        (np.cumsum(sizes) - sizes)[nearest, None] + turns % sizes[nearest, None]
    ]
    return counts[chosen] * (turns < sizes[nearest, None]), chosen, distances


def _tricube(distances: Array) -> Array:
    """Weight each row's sorted distances, so that a curve has no jumps as its donors change."""
    reach = 1.01 * distances[:, -1:] + np.finfo(float).tiny
    return (1 - (distances / reach) ** 3) ** 3


def _thinned(rows: Array, most: int) -> Array:
    return (
        rows
        if len(rows) <= most
        else rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
    )


def _nearby(
    n_wanted: int, fitted: Array, donors: Array, times: Array
) -> tuple[Array, Array]:
    """Return the weights of the rows that are nearest in time, and those rows."""
    distances = np.abs(times[:, None] - fitted[donors])
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :n_wanted]
    return _tricube(np.take_along_axis(distances, nearest, axis=1)), donors[nearest]


def _at_nearest_visit(
    fitted: Array, donors: Array, times: Array
) -> tuple[Array, Array]:
    """Take rows evenly from those at the nearest of the visits that the subjects share."""
    visits, starts, counts = np.unique(
        fitted[donors], return_index=True, return_counts=True
    )
    nearest = np.searchsorted((visits[1:] + visits[:-1]) / 2, times)
    counts, used = counts[nearest, None], np.minimum(counts[nearest, None], N_NEAREST)
    turns = np.arange(used.max(initial=1))
    places = ((turns % used + 0.5) * counts / used).astype(int)
    return 1.0 * (turns < used), donors[starts[nearest, None] + places]
