"""Any covariance of the visits of a schedule."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from jmcm.core.ragged import cell_of
from jmcm.structures.visits.base import VisitCorrelation, look_up
from jmcm.typing import Array


class Unstructured(VisitCorrelation):
    """A variance for each visit, and a correlation for each two that a subject has."""

    name = "unstructured"
    title = "any covariance of the visits"
    pair_variable = "cell"
    time_use = "identity"
    owns_variances = True
    starts = (0.0,)
    cells: Array

    def on_schedule(self, visits: Sequence[str], together: Array) -> Self:
        later, earlier = np.nonzero(np.tril(together, -1))
        names = (
            f"rho[{visits[k]}, {visits[j]}]" for j, k in np.transpose([later, earlier])
        )
        return self._with(cells=cell_of(later, earlier), param_names=tuple(names))

    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        values, slopes = look_up(pairs[0], self.cells, params)
        return np.where(pairs[0] < 0, 1.0, values), slopes  # −1 pairs a row with itself
