"""The distribution of a numeric variable, in a form that partitions can add up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.typing import Array

# Lags that should be equal differ by rounding; this share of the range unites them.
_RESOLUTION = 1e-9


@dataclass(frozen=True)
class Frequencies:
    """The distinct values in increasing order, and how often each occurs."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> Self:
        if len(values) == 0:
            return cls(values, np.zeros(0))
        if weights is None:
            values, weights = np.sort(values), np.ones(len(values))
        else:
            order = np.argsort(values)
            values, weights = values[order], weights[order].astype(float)
        is_new = np.ones(len(values), dtype=bool)
        is_new[1:] = values[1:] - values[:-1] > _RESOLUTION * (values[-1] - values[0])
        (starts,) = is_new.nonzero()
        return cls(values[starts], np.add.reduceat(weights, starts))

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate([part.values for part in parts])
        return cls.of(values, np.concatenate([part.counts for part in parts]))

    def __len__(self) -> int:
        return len(self.values)

    def quantiles(self, shares: Array) -> Array:
        """Return the quantiles that `numpy.quantile` would compute from the rows."""
        ends = np.cumsum(self.counts)
        place = shares * (ends[-1] - 1)
        below = self.values[np.searchsorted(ends, np.floor(place), side="right")]
        above = self.values[np.searchsorted(ends, np.ceil(place), side="right")]
        return below + (place - np.floor(place)) * (above - below)
