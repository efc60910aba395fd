"""How a time column becomes numbers, the same way in fitting and prediction."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.data.columns import as_column, check_not_numbers, check_spelling, is_text
from jmcm.data.encodings import as_text
from jmcm.data.labels import order_by_number
from jmcm.typing import Array, Column

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class TimeScale:
    """The meaning of the time column. Numbers are always taken as they are.

    Attributes
    ----------
    labels : tuple or None
        Named visits, which stand at the positions 1, 2, ...
    is_nominal : bool
        Whether those came as text, so that formulas see categories, and the positions
        say nothing of spacing.
    is_ordered : bool
        False if their order is not known either.
    """

    name: Hashable
    origin: pd.Timestamp | None = None
    labels: tuple[Hashable, ...] | None = None
    is_duration: bool = False
    is_nominal: bool = False
    is_ordered: bool = True

    @classmethod
    def of(cls, column: Column, name: Hashable) -> Self:
        """Determine the scale from the time column of the fitted rows."""
        column = _uncategorized(column, name)
        if isinstance(column, pd.Categorical) and column.ordered:
            return cls(name, labels=tuple(column.categories))
        if column.dtype.kind == "O":
            labels = tuple(pd.unique(np.asarray(column, dtype=object)))
            return cls(name, labels=labels, is_nominal=True)
        if column.dtype.kind == "M":
            return cls(name, origin=column.min())
        return cls(name, is_duration=column.dtype.kind == "m")

    @staticmethod
    def merge(scales: Sequence["TimeScale"], planned: Column | None) -> "TimeScale":
        """Find the scale that serves every partition, and any planned visits."""
        if scales[0].is_nominal:
            seen = {label for scale in scales for label in scale.labels or ()}
            return scales[0].with_labels(sorted(seen, key=str), planned)
        if len({scale.labels for scale in scales}) > 1:
            raise ValueError(
                f"The categories of {scales[0].name!r} differ between partitions. "
                "Give them all the same CategoricalDtype."
            )
        return min(scales, key=lambda scale: scale.origin or 0)

    @property
    def meaning(self) -> str | None:
        """A description of the numeric times, if the column itself is not numeric."""
        if self.origin is not None:
            return f"days since {str(self.origin).removesuffix(' 00:00:00')}"
        if self.is_nominal:
            return f"the visits {listing(self.labels or (), 4)}"
        if self.labels is not None:
            return f"positions 1, 2, ... of {listing(self.labels, 3)}"
        return "days" if self.is_duration else None

    def to_numbers(self, column: Column) -> Array:
        if self.is_nominal:
            return self._positions(np.asarray(column, dtype=object))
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
            "where numbers are needed. Convert it with pandas.to_numeric or "
            "pandas.to_datetime."
        )

    def to_column(self, numbers: Array) -> Column:
        """Return times as formulas see them."""
        if not self.is_nominal:
            return numbers
        return pd.Categorical.from_codes(
            numbers.astype(int) - 1,
            self.labels,  # type: ignore[arg-type]
            ordered=True,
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

    def with_labels(self, seen: list[Hashable], planned: Column | None) -> Self:
        check_spelling(seen, self.name)
        if planned is not None:
            labels = tuple(dict.fromkeys(planned))
            unplanned = [label for label in seen if label not in labels]
            if unplanned:
                raise off_schedule_error(self.name, unplanned, labels)
            return replace(self, labels=labels)
        try:
            check_not_numbers(np.array(seen, dtype=object), self.name)
        except ValueError:
            numbers = pd.to_numeric(list(map(str, seen)), errors="coerce").astype(float)
            odd = list(compress(seen, np.isnan(numbers)))
            example = (
                f"and also {listing(odd, 3)}"
                if 0 < len(odd) < len(seen)
                else f"such as {listing(seen, 3)}"
            )
            raise ValueError(
                f"Time column {self.name!r} holds text that looks like numbers, "
                f"{example}. Convert it with pandas.to_numeric or, if these are "
                "names, list them in schedule=[...]."
            ) from None
        ordered = order_by_number(seen)
        return replace(
            self, labels=ordered or tuple(seen), is_ordered=ordered is not None
        )

    def _positions(self, values: Array) -> Array:
        positions = pd.Index(list(map(as_text, self.labels or ()))).get_indexer(values)  # type: ignore[arg-type]
        if (positions < 0).any():
            raise ValueError(
                f"Time column {self.name!r} has labels that the model has not seen: "
                f"{listing(pd.unique(values[positions < 0]))}. Use the fitted ones."
            )
        return positions + 1.0


def off_schedule_error(
    name: Hashable, times: Iterable[Hashable], visits: Iterable[Hashable]
) -> ValueError:
    """Make the error for rows whose times are not visits of the schedule."""
    return ValueError(
        f"Some rows have {name} = {listing(times)}, which is not on the schedule "
        f"({listing(visits, 12)}). List every visit in schedule=[...], or round the times."
    )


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
