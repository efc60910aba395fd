"""The formulas that a search has learnt, which its other models of the same rows reuse."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from jmcm.core.partitions import Partitions
from jmcm.data.visits import Visits
from jmcm.design.spec import ModelSpec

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

    def of(self, spec: ModelSpec, visits: Partitions[Visits]) -> "Memory | None":
        """Return the memory of the models that have these rows, if they are few enough."""
        sizes = visits.only("A search").sizes
        if sizes @ sizes > _MOST_CELLS:
            return None
        rows = (
            frozenset(spec.description.all_columns),
            spec.scale,
            spec.schedule is None,
        )
        return self.recall(rows, Memory)

    def recall(self, key: Hashable, learn: Callable[[], Learnt]) -> Learnt:
        """Return what was learnt under a key, learning it on the first call."""
        if key not in self.known:
            self.known[key] = learn()
        return self.known[key]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A worker learns again, which is quicker than receiving it all.
        return type(self), ()
