"""The formulas that a search has learnt, which its other models of the same rows reuse."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from jmcm.core.partitions import Partitions
from jmcm.data.model_frame import ModelFrame

Learnt = TypeVar("Learnt")
# With more cells in the covariances, compiling is a small part of a fit.
_MOST_CELLS = 2**18


@dataclass(frozen=True)
class Memory:
    """What has been learnt from one frame, under one caller's names.

    A recalled component keeps the formula that it was learnt with, and the description of
    its new model is not learnt. So such a model serves to be scored, and not to predict.
    """

    known: dict[Hashable, Any] = field(default_factory=dict)

    def of(self, rows: Hashable, tables: Partitions[ModelFrame]) -> "Memory":
        """Return the memory of the models with these rows, or a new one if they are many."""
        sizes = np.bincount(tables.only("A search").subject)
        return Memory() if sizes @ sizes > _MOST_CELLS else self.within(rows)

    def within(self, key: Hashable) -> "Memory":
        """Return the memory of the models that have something more in common."""
        return self.recall(key, Memory)

    def recall(self, key: Hashable, learn: Callable[[], Learnt]) -> Learnt:
        """Return what was learnt under a key, learning it on the first call."""
        if key not in self.known:
            self.known[key] = learn()
        return self.known[key]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A worker learns again, which is quicker than receiving it all.
        return type(self), ()
