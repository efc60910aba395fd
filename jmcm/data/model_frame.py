"""The complete rows of the columns that a model uses."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jmcm.data.columns import (
    as_column,
    check_not_numbers,
    check_subject_labels,
    is_missing,
    is_text,
)
from jmcm.data.frames import RowOrder, get_column
from jmcm.data.timescale import TimeScale
from jmcm.typing import Array, Column


@dataclass(frozen=True)
class ModelFrame:
    """Plain columns, in the user's row order.

    Attributes
    ----------
    columns : dict
        The variables of the formulas, and time.
    index : Index
        The user's labels of the rows that are kept.
    kept : ndarray
        Which of the user's rows those are, as a mask.
    subject : ndarray
        Each row's position in `labels`.
    labels : Index
        The subjects' labels, sorted.
    """

    columns: dict[Hashable, Column]
    index: pd.Index
    kept: Array
    subject: Array
    labels: pd.Index

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        names: Iterable[Hashable],
        *,
        groups: Hashable = None,
        missing: str = "drop",
        text_allowed: Collection[Hashable] = (),
        responses: Collection[Hashable] = (),
    ) -> Self:
        """Read the named columns. Without `groups`, all rows are one subject's.

        Text that looks like numbers is refused outside `text_allowed`.
        """
        names = list(dict.fromkeys(names))
        needed = names if groups is None else [groups, *names]
        series = {name: get_column(frame, name) for name in needed}
        kept = _complete_rows(series, len(frame), missing)
        index = frame.index
        if not kept.all():
            series = {name: values[kept] for name, values in series.items()}
            index = index[kept]
        columns = {name: as_column(series[name], name) for name in names}
        for name, column in columns.items():
            if is_text(column) and name not in text_allowed:
                check_not_numbers(
                    column, name, get_column(frame, name), name in responses
                )
        if groups is None:
            return cls(columns, index, kept, np.zeros(len(index), int), pd.Index([0]))
        subject, labels = _subjects(series[groups], groups)
        if RowOrder() in columns:
            columns[RowOrder()] = (
                pd.Series(subject).groupby(subject).cumcount().to_numpy() + 1.0
            )
        return cls(columns, index, kept, subject, labels)

    def __len__(self) -> int:
        return len(self.index)

    def times(self, name: Hashable) -> Array:
        """Return a time column that is on its scale as numbers."""
        column = self.columns[name]
        return column.codes + 1.0 if isinstance(column, pd.Categorical) else column

    def on_scale(self, scale: TimeScale) -> Self:
        """Turn the time column, if there is one, into numbers or ordered categories."""
        if scale.name not in self.columns:
            return self
        time = scale.to_column(scale.to_numbers(self.columns[scale.name]))
        return replace(self, columns=self.columns | {scale.name: time})


def _complete_rows(
    series: Mapping[Hashable, pd.Series], n_rows: int, missing: str
) -> Array:
    absent = {name: is_missing(values) for name, values in series.items()}
    kept = np.ones(n_rows, dtype=bool)
    for mask in absent.values():
        kept &= ~mask
    if missing == "raise" and not kept.all():
        counts = [
            f"{mask.sum()} in column {name!r}"
            for name, mask in absent.items()
            if mask.any()
        ]
        raise ValueError(
            f"Values are missing: {', '.join(counts)}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    return kept


def _subjects(series: pd.Series, name: Hashable) -> tuple[Array, pd.Index]:
    # Not as_column: a float cannot hold a long integer identifier.
    values = np.asarray(series)
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:
        codes, labels = pd.factorize(values)
    check_subject_labels(labels, name)
    return codes, pd.Index(labels, name=name, tupleize_cols=False)
