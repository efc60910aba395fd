"""Plans of resampling: which independent units each replicate is fitted to."""

from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import numpy as np

from jmcm.typing import Array, Seed

Sample = TypeVar("Sample", covariant=True)


class Samples(Protocol[Sample]):
    """A sequence of samples of the units."""

    def __len__(self) -> int:
        """Return the number of replicates."""

    def units(self, number: int) -> Sample:
        """List the units of one replicate. A unit that is listed twice counts as two."""


@dataclass(frozen=True)
class WithReplacement:
    """The bootstrap. Each replicate has its own seed, so the order of work is immaterial."""

    n_units: int
    seeds: Array

    @classmethod
    def of(cls, n_units: int, count: int, rng: Seed) -> Self:
        return cls(n_units, np.random.default_rng(rng).integers(2**63, size=count))

    def __len__(self) -> int:
        return len(self.seeds)

    def units(self, number: int) -> Array:
        rng = np.random.default_rng(int(self.seeds[number]))
        return rng.integers(self.n_units, size=self.n_units)


@dataclass(frozen=True)
class Folds:
    """Each replicate leaves out one fold. With a fold for each unit, this is the jackknife."""

    fold: Array

    @classmethod
    def of(cls, n_units: int, count: int, rng: Seed = None) -> Self:
        fold = np.arange(n_units) % count
        return cls(
            np.random.default_rng(rng).permutation(fold) if count < n_units else fold
        )

    def __len__(self) -> int:
        return int(self.fold.max()) + 1

    def units(self, number: int) -> Array:
        return np.flatnonzero(self.fold != number)
