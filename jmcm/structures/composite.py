"""A block of parameters that is several blocks side by side."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from jmcm.core.stats import PanelStats
from jmcm.structures.parameters import IntervalScale, ParameterBlock, Search
from jmcm.typing import Array


class Composite(ParameterBlock):
    """The parameters of each of `members` in turn."""

    members: Sequence[Any]

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        each = [member.searches(stats, constant) for member in self.members]
        return [
            Search(
                list(map(np.hstack, _in_step([box.starts for box in boxes]))),
                np.hstack([box.lower for box in boxes]),
                np.hstack([box.upper for box in boxes]),
            )
            for boxes in _in_step(each)
        ]

    def has_z_test(self) -> Array:
        return np.hstack([member.has_z_test() for member in self.members])

    def canonical(self, params: Array, constant: Array, average: Array) -> Array:
        return np.hstack(
            [m.canonical(params[p], constant, average) for m, p in self._parts()]
        )

    def is_undetermined(self, params: Array) -> Array:
        return np.hstack([m.is_undetermined(params[p]) for m, p in self._parts()])

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        return any(m.is_degenerate(params[p], stats) for m, p in self._parts())

    def report(self, params: Array) -> tuple[Array, Array]:
        values, jacobians = zip(
            *(m.report(params[p]) for m, p in self._parts()), strict=True
        )
        return np.hstack(values), block_diag(*jacobians)

    def unreport(self, reported: Array) -> Array:
        return np.hstack([m.unreport(reported[p]) for m, p in self._parts()])

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        return [scale for m in self.members for scale in m.interval_scales(stats)]

    def _parts(self) -> list[tuple[Any, slice]]:
        edges = pairwise(
            accumulate((len(m.param_names) for m in self.members), initial=0)
        )
        return [(m, slice(*ends)) for m, ends in zip(self.members, edges, strict=True)]


def _in_step(lists: list[list[Any]]) -> list[list[Any]]:
    """Zip some lists, in which a shorter one repeats its last item."""
    return [
        [each[min(k, len(each) - 1)] for each in lists]
        for k in range(max(map(len, lists)))
    ]
