"""The earlier visits that a new subject is likely to have had, seen or not.

Where the variance formula is that of an innovation, or has ``first``, a response's variance
depends on the visits before it. The fitted rows near its time are the donors of theirs.
"""

import numpy as np

from jmcm.core.ragged import ranges
from jmcm.design.design import Design
from jmcm.formula.scope import FIRST
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array

_MOST_DONORS = 1200
N_NEAREST = 60


def needs_earlier_visits(estimates: Estimates) -> bool:
    """Return True if a response's variance depends on visits that no schedule lists."""
    spec = estimates.spec
    return spec.schedule is None and (
        estimates.structure.has_innovations
        or FIRST in spec.description.variance.variables
    )


def earlier_visits(design: Design, times: Array) -> tuple[Array, Array, Array]:
    """Give each time some weighted histories.

    Returns
    -------
    weights : (n, K) ndarray
    history, earlier : ndarray
        For each earlier visit, the flat place of its history in `weights`, and its time.
    """
    fitted = design.visits.only(
        "A centile or z-score that depends on the earlier visits"
    )
    origin = fitted.time.min()
    before = np.where(fitted.position > 0, np.roll(fitted.time, 1), -np.inf)
    donors = np.lexsort((before, fitted.position, fitted.time))
    donors = donors[fitted.time[donors] > origin]
    if not len(donors):
        return np.ones((len(times), 1)), np.zeros(0, dtype=int), np.zeros(0)
    if design.grid is None:
        weights, donors = _nearby(fitted.time, _thinned(donors, _MOST_DONORS), times)
    else:
        weights, donors = _at_nearest_visit(fitted.time, donors, times)

    donors, own = donors.ravel(), times.repeat(weights.shape[1])
    counts = np.where(own > origin, fitted.position[donors], 0)
    history = np.repeat(np.arange(len(donors)), counts)
    earlier = fitted.time[ranges(donors - fitted.position[donors], counts)]
    # Time is stretched, so that the donor's row falls on the new one.
    stretch = (own - fitted.time[donors]) / (fitted.time[donors] - origin)
    earlier = earlier + stretch[history] * (earlier - origin)
    return weights / weights.sum(axis=1, keepdims=True), history, earlier


def _thinned(rows: Array, most: int) -> Array:
    return (
        rows
        if len(rows) <= most
        else rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
    )


def _nearby(fitted: Array, donors: Array, times: Array) -> tuple[Array, Array]:
    """Weight the nearest rows by a tricube, so that a chart has no jumps."""
    distances = np.abs(times[:, None] - fitted[donors])
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :N_NEAREST]
    distances = np.take_along_axis(distances, nearest, axis=1)
    reach = 1.01 * distances[:, -1:] + np.finfo(float).tiny
    return (1 - (distances / reach) ** 3) ** 3, donors[nearest]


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
