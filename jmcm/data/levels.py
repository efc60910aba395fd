"""Categorical values: which levels occur, and each row's place among them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from jmcm.arguments import listing
from jmcm.data.columns import check_spelling
from jmcm.data.encodings import as_text
from jmcm.typing import Array, Column


@dataclass(frozen=True)
class Categories:
    """Values to be coded as categories: what ``C()`` makes in a formula."""

    data: Any
    contrast: object = None
    levels: Iterable[Hashable] | None = None

    def factorize(self) -> tuple[Array, list[Hashable]]:
        """Return each row's code, −1 if it has no value, and each code's level."""
        data = self.data if hasattr(self.data, "dtype") else np.asarray(self.data)
        codes, distinct = pd.factorize(data)
        return codes, [_tidy(level) for level in distinct.tolist()]


@dataclass(frozen=True)
class Levels:
    """The levels that occur, and the order that the user declared, if any."""

    seen: frozenset[Hashable]
    declared: tuple[Hashable, ...] | None
    contrast: object

    @classmethod
    def of(cls, values: Categories) -> Self:
        declared = values.levels
        if declared is None:
            dtype = getattr(values.data, "dtype", None)
            declared = getattr(dtype, "categories", None)
        if declared is not None:
            declared = tuple(map(_tidy, declared))
        return cls(frozenset(values.factorize()[1]), declared, values.contrast)


def merge_levels(parts: Sequence[Levels], name: str) -> tuple[Hashable, ...]:
    """Order the levels of all partitions, leaving out those that never occur."""
    seen = frozenset().union(*(part.seen for part in parts))
    if seen and all(isinstance(level, bool) for level in seen):
        seen = frozenset([False, True])  # a condition that never holds is then aliased
    declared = parts[0].declared
    if declared is not None and all(part.declared == declared for part in parts):
        levels = tuple(level for level in declared if level in seen)
    elif len(kinds := set(map(type, seen))) == 1 and _is_plain_enum(
        kind := kinds.pop()
    ):
        levels = tuple(member for member in cast(type[Enum], kind) if member in seen)
    else:
        levels = tuple(sorted(seen, key=SortAnythingKey))
    check_spelling(levels, name)
    return levels


def encode(values: Column | Categories, levels: Sequence[Hashable], name: str) -> Array:
    """Find each row's position in `levels`."""
    if not isinstance(values, Categories):  # new data may give levels as plain numbers
        values = Categories(values[:, 0] if np.ndim(values) == 2 else values)
    codes, distinct = values.factorize()
    # A fit saved by an earlier release may have levels that are bytes.
    position = {as_text(level): place for place, level in enumerate(levels)}
    unseen = [level for level in distinct if level not in position]
    if unseen:
        raise ValueError(
            f"{name} has levels that the model has not seen: {listing(unseen)}. Use "
            f"only those it was built with: {listing(levels)}."
        )
    return np.array([position[level] for level in distinct], dtype=int)[codes]


def _tidy(level: Hashable) -> Hashable:
    """Normalize a level, so that 8.0 is named 8 and 0.3 − 0.1 equals 0.2."""
    if isinstance(level, np.generic):
        level = level.item()
    if isinstance(level, bytes):
        return as_text(level)
    if isinstance(level, tuple):
        return tuple(map(_tidy, level))
    if isinstance(level, float):
        level = level if level.is_integer() else float(f"{level:.11g}")
        return int(level) if level.is_integer() else level
    return level


def _is_plain_enum(kind: type) -> bool:
    """Return True for an Enum whose members have no order but that of their definition."""
    return issubclass(kind, Enum) and not issubclass(kind, str | int)
