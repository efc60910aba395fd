"""First-order antedependence (Gabriel, 1962)."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np

from jmcm.core.ragged import visits_of_cells
from jmcm.structures.visits.base import VisitCorrelation
from jmcm.typing import Array


class Antedependence(VisitCorrelation):
    """A correlation for each two adjacent visits, and their products further apart."""

    name = "antedependence"
    title = "first-order antedependence"
    dependence_meaning = "correlation of adjacent visits"
    pair_variable = "cell"
    starts = (0.3, 0.8, -0.5)
    #: The visits that somebody attends. The chain passes over the others.
    attended: Array

    def on_schedule(self, visits: Sequence[str], together: Array) -> Self:
        attended = np.flatnonzero(together.diagonal())
        names = tuple(
            f"rho[{visits[a]}, {visits[b]}]" for a, b in pairwise(attended.tolist())
        )
        return self._with(attended=attended, param_names=names)

    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        cells, inverse = np.unique(pairs[0], return_inverse=True)
        later, earlier = visits_of_cells(cells)
        is_between = (earlier <= self.attended[:-1, None]) & (
            self.attended[1:, None] <= later
        )
        links = np.where(is_between, params[:, None], 1.0)
        ones = np.ones((1, len(cells)))
        before = np.cumprod(np.vstack([ones, links]), axis=0)
        after = np.cumprod(np.vstack([ones, links[::-1]]), axis=0)[::-1]
        is_known = np.isin(later, self.attended) & np.isin(earlier, self.attended)
        slopes = before[:-1] * after[1:] * is_between
        return np.where(is_known, before[-1], np.nan)[inverse], slopes[:, inverse]
