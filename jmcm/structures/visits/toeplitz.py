"""A correlation for each number of steps."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from jmcm.structures.visits.base import VisitCorrelation, look_up
from jmcm.typing import Array


class Toeplitz(VisitCorrelation):
    """Correlation ρₛ between visits of the schedule that are s steps apart."""

    name = "toeplitz"
    title = "a correlation for each step"
    pair_variable = "step"
    steps: Array

    def on_schedule(self, visits: Sequence[str], together: Array) -> Self:
        steps = np.unique(np.subtract(*np.nonzero(np.tril(together, -1))))
        return self._with(steps=steps, param_names=tuple(f"rho{s}" for s in steps))

    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        return look_up(pairs[0], self.steps, params)
