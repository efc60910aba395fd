"""How a time column becomes numbers, the same way in fitting and prediction."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.data.columns import as_column, is_text
from jmcm.typing import Array, Column

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class TimeScale:
    """The meaning of the time column. Numbers are always taken as they are."""

    name: Hashable
    origin: pd.Timestamp | None = None
    labels: tuple[Hashable, ...] | None = None
    is_duration: bool = False

    @classmethod
    def of(cls, column: Column, name: Hashable) -> Self:
        """Read the scale off the rows to be fitted."""
        column = _uncategorized(column, name)
        if isinstance(column, pd.Categorical) and column.ordered:
            return cls(name, labels=tuple(column.categories))
        if column.dtype.kind == "M":
            return cls(name, origin=column.min())
        return cls(name, is_duration=column.dtype.kind == "m")

    @staticmethod
    def merge(scales: Sequence["TimeScale"]) -> "TimeScale":
        """Find the scale that serves every partition."""
        if len({scale.labels for scale in scales}) > 1:
            raise ValueError(
                f"The categories of {scales[0].name!r} differ between partitions. "
                "Give them all the same CategoricalDtype."
            )
        return min(scales, key=lambda scale: scale.origin or 0)

    @property
    def meaning(self) -> str | None:
        """What the numbers stand for, where they are not the column's own."""
        if self.origin is not None:
            return f"days since {str(self.origin).removesuffix(' 00:00:00')}"
        if self.labels is not None:
            return f"positions 1, 2, ... of {listing(self.labels, 3)}"
        return "days" if self.is_duration else None

    def to_numbers(self, column: Column) -> Array:
        column = _uncategorized(column, self.name)
        kind = column.dtype.kind
        if kind == "f":
            return column
        if kind == "M" and self.origin is not None:
            if (getattr(column, "tz", None) is None) != (self.origin.tz is None):
                raise ValueError(
                    f"Time column {self.name!r} must have a time zone if, and only "
                    "if, it had one in fitting."
                )
            return np.asarray((column - self.origin) / _DAY, dtype=float)
        if kind == "m" and self.is_duration:
            return np.asarray(column / _DAY, dtype=float)
        if kind == "O" and self.labels is not None:
            return self._positions(np.asarray(column, dtype=object))
        if kind in "Mm":
            raise ValueError(
                f"Time column {self.name!r} has dtype {column.dtype}, but the model "
                f"was fitted on {self.meaning or 'numbers'}. Give it in that form."
            )
        held = "text" if is_text(column) else "booleans or unordered categories"
        raise ValueError(
            f"Time column {self.name!r} holds {held} ({listing(pd.unique(column), 3)}), "
            "with no order or spacing. Convert it with pandas.to_numeric or "
            "pandas.to_datetime, or make it an ordered categorical."
        )

    def to_labels(self, numbers: Array) -> pd.Index:
        """Show fitted times as the user gave them."""
        if self.labels is not None:
            return pd.Index(self.labels, name=self.name)[numbers.astype(int) - 1]
        if self.origin is None and not self.is_duration:
            is_whole = (numbers == numbers.round()).all() and np.abs(
                numbers
            ).max() < 2**53
            return pd.Index(
                numbers.astype(int) if is_whole else numbers, name=self.name
            )
        elapsed = pd.to_timedelta(numbers, unit="D").round("us").rename(self.name)
        return elapsed if self.origin is None else self.origin + elapsed

    def _positions(self, values: Array) -> Array:
        positions = pd.Index(self.labels).get_indexer(values)
        if (positions < 0).any():
            raise ValueError(
                f"Time column {self.name!r} has labels that the model has not seen: "
                f"{listing(pd.unique(values[positions < 0]))}. Use the fitted ones."
            )
        return positions + 1.0


def _uncategorized(column: Column, name: Hashable) -> Column:
    """Replace categories that are numbers or dates with their values."""
    if not isinstance(column, pd.Categorical):
        return column
    used = column.remove_unused_categories()
    levels = as_column(pd.Series(used.categories), name)
    if is_text(levels):
        levels = pd.to_numeric(levels.astype(str), errors="coerce").astype(float)
        if not np.isfinite(levels).all():
            return column
    return levels[used.codes]
