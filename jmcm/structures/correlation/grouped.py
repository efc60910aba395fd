"""A parametric correlation with its own parameters for each group of subjects."""

from collections.abc import Hashable, Mapping
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from jmcm.core.stats import PanelStats
from jmcm.structures.base import Structure
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.structures.parameters import IntervalScale, Search
from jmcm.structures.serial.system import Mixture
from jmcm.typing import Array


class Grouped(ParametricCorrelation):
    """One structure for each level. The design's last column says which a pair is in."""

    def __init__(self, members: Mapping[Hashable, ParametricCorrelation]) -> None:
        self.members = list(members.values())
        first = self.members[0]
        self.name, self.title = first.name, first.title
        self.dependence_meaning = first.dependence_meaning
        self.allows_ties, self.is_nonnegative = first.allows_ties, first.is_nonnegative
        self.pair_variable, self.owns_variances = (
            first.pair_variable,
            first.owns_variances,
        )
        self.param_names = tuple(
            f"{name}[{level}]"
            for level, member in members.items()
            for name in member.param_names
        )

    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        values, slopes = (
            np.empty(pairs.shape[1]),
            np.zeros((len(params), pairs.shape[1])),
        )
        for code, (member, part) in enumerate(self._parts()):
            own = pairs[-1] == code
            values[own], slopes[part, own] = member.at_pairs(
                pairs[:-1, own], params[part]
            )
        return values, slopes

    def mixture(self, params: Array) -> Mixture | None:
        each = [member.mixture(params[part]) for member, part in self._parts()]
        known = [mixture for mixture in each if mixture is not None]
        if not known:
            return None
        weights, rates = (np.vstack([mixture[k] for mixture in known]) for k in (0, 1))
        slopes = np.zeros((2, len(params), *weights.shape))
        for code, (mixture, (_, part)) in enumerate(
            zip(known, self._parts(), strict=True)
        ):
            slopes[:, part, code] = (
                mixture.weight_slopes[:, 0],
                mixture.rate_slopes[:, 0],
            )
        return Mixture(weights, rates, *slopes)

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        each = [member.searches(stats, constant) for member in self.members]
        return [
            Search(
                [
                    np.hstack(s)
                    for s in zip(*(box.starts for box in boxes), strict=True)
                ],
                np.hstack([box.lower for box in boxes]),
                np.hstack([box.upper for box in boxes]),
            )
            for boxes in zip(*each, strict=True)
        ]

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

    def _parts(self) -> list[tuple[ParametricCorrelation, slice]]:
        edges = pairwise(
            accumulate((len(m.param_names) for m in self.members), initial=0)
        )
        return [(m, slice(*ends)) for m, ends in zip(self.members, edges, strict=True)]


def ungrouped(structure: Structure) -> Structure:
    """Return the structure that each group has."""
    return structure.members[0] if isinstance(structure, Grouped) else structure
