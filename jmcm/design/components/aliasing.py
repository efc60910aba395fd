"""Aliased (collinear) columns: reporting them, dropping them, and estimability."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from jmcm.arguments import quote
from jmcm.core.partitions import Partitions
from jmcm.data.levels import encode
from jmcm.exceptions import UnidentifiedError
from jmcm.formula.coding import Coding, Values
from jmcm.typing import Array

_ROUNDING = 1e-7  # of a column's root mean square


@dataclass(frozen=True)
class Aliases:
    """The columns that were dropped.

    Attributes
    ----------
    names : list of str
    places : ndarray
        Among the layout's columns.
    null : ndarray
        A column for each: the combination of the layout's columns that is zero on every
        fitted row. The data say nothing of a value that it changes.
    """

    names: list[str]
    places: Array
    null: Array

    @classmethod
    def of(cls, square: Array, columns: Array, kept: Array, names: list[str]) -> Self:
        """Describe the dropped columns. `square` is the design's R, at unit mean squares."""
        dropped = np.array(sorted({*columns.tolist()} - {*kept.tolist()}), dtype=int)
        null = np.zeros((len(names), len(dropped)))
        if len(dropped):
            lengths = np.linalg.norm(square, axis=0)
            lengths[lengths == 0] = 1.0
            unit = square / lengths
            shares = np.linalg.lstsq(unit[:, kept], unit[:, dropped], rcond=None)[0]
            null[kept] = -np.where(np.abs(shares) > _ROUNDING / 100, shares, 0.0)
            null[dropped] = np.eye(len(dropped))
            null /= lengths[:, None]
        return cls([names[column] for column in dropped], dropped, null)

    def are_estimable(self, rows: Array) -> Array:
        """Mark the linear combinations of the coefficients that are estimable."""
        size = np.maximum(np.abs(rows) @ np.abs(self.null), 1e-3)
        return (np.abs(rows @ self.null) < _ROUNDING * size).all(axis=1)


def explain(
    error: UnidentifiedError, coding: Coding, values: Partitions[Values], component: str
) -> UnidentifiedError:
    """Extend an aliasing message with any empty cell of an interaction, and the remedy."""
    text = str(error)
    for term in dict.fromkeys(coding.terms):
        names = [name for name in term if name in coding.levels]
        if len(names) < 2:
            continue
        seen = set().union(*values.collect(partial(_cells, coding, names)))
        cells = product(*(range(len(coding.levels[name])) for name in names))
        empty = [cell for cell in cells if cell not in seen]
        if empty:
            first = (
                f"{n} = {quote(coding.levels[n][k])}"
                for n, k in zip(names, empty[0], strict=True)
            )
            more = f" ({len(empty)} empty cells in all)" * (len(empty) > 1)
            text = f"No row has {' and '.join(first)}{more}. {text}"
            break
    return UnidentifiedError(text + " Or pass aliased='drop'." * (component == "mean"))


def _cells(coding: Coding, names: list[str], values: Values) -> set[tuple[int, ...]]:
    codes = np.array(
        [encode(values[name], coding.levels[name], name) for name in names]
    )
    return set(map(tuple, np.unique(codes, axis=1).T.tolist()))
