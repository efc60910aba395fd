"""Several responses whose correlation is that of the visits times that of the responses."""

from collections.abc import Hashable, Sequence

import numpy as np

from jmcm.structures.base import Structure
from jmcm.structures.composite import Composite
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.structures.free_correlation import FreeCorrelation
from jmcm.typing import Array


class Kronecker(Composite, ParametricCorrelation):
    """R_visits ⊗ R_responses (Galecki, 1994). The design's second column has the responses."""

    def __init__(
        self, of_visits: ParametricCorrelation, labels: Sequence[Hashable]
    ) -> None:
        self.of_visits, self.of_responses = of_visits, FreeCorrelation(labels)
        self.members = [self.of_visits, self.of_responses]
        self.name, self.title = of_visits.name, of_visits.title
        self.dependence_meaning = of_visits.dependence_meaning
        self.is_nonnegative = False  # two responses may move in opposite directions
        self.time_use = of_visits.time_use
        self.pair_variable = of_visits.pair_variable
        self.param_names = of_visits.param_names + self.of_responses.param_names

    @property
    def plain(self) -> Structure:
        return self.of_visits

    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        split, cells = len(self.of_visits.param_names), pairs[1].astype(int)
        is_apart = pairs[0] != (-1 if self.pair_variable == "cell" else 0)
        in_time, slopes = np.ones(len(cells)), np.zeros((len(params), len(cells)))
        in_time[is_apart], slopes[:split, is_apart] = self.of_visits.at_pairs(
            pairs[:1, is_apart], params[:split]
        )
        matrix, changes = self.of_responses.matrix(params[split:])
        across = matrix.take(cells)
        slopes[:split] *= across
        # Two visits that no subject has together have no correlation, and inform nothing.
        slopes[split:] = changes.reshape(len(changes), -1)[:, cells] * np.nan_to_num(
            in_time
        )
        return in_time * across, slopes
