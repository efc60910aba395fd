"""A parametric correlation with its own parameters for each group of subjects."""

from collections.abc import Hashable, Mapping

import numpy as np

from jmcm.structures.base import Structure
from jmcm.structures.composite import Composite
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.structures.serial.system import Mixture
from jmcm.typing import Array


class Grouped(Composite, ParametricCorrelation):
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

    @property
    def plain(self) -> Structure:
        return self.members[0].plain


def ungrouped(structure: Structure) -> Structure:
    """Return the structure that each group has."""
    return structure.members[0] if isinstance(structure, Grouped) else structure
