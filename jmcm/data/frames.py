"""Whatever holds the user's columns, as a pandas frame."""

import re
from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jmcm.arguments import listing, unknown
from jmcm.core.partitions import is_dask_frame
from jmcm.data.columns import check_subject_labels, is_missing
from jmcm.data.encodings import decoded
from jmcm.data.foreign import (
    foreign_names,
    from_foreign,
    is_foreign_frame,
    is_lazy,
    plain_series,
)
from jmcm.typing import Vector


class SeveralColumns(tuple[Hashable, ...]):
    """The names of columns that identify a subject together."""

    def __str__(self) -> str:
        return ":".join(map(str, self))


@dataclass(frozen=True)
class RowOrder:
    """Stands for the time where none is given: a row's number among its subject's."""

    def __repr__(self) -> str:
        return "row"


def as_frame(data: Any, mentioned: Iterable[object] | None = None) -> pd.DataFrame:
    """Accept a pandas or polars frame, an Arrow table or a dict of columns.

    Of another library's frame, only the columns that are `mentioned` in some names or formulas
    are converted. The others are left empty, so that a message can still suggest their names.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask_frame(data):
        raise ValueError(
            "Only joint_model takes a Dask DataFrame. Pass data.compute() here."
        )
    if isinstance(data, Mapping) and not any(
        map(pd.api.types.is_list_like, data.values())
    ):
        return pd.DataFrame([data])
    if is_foreign_frame(data):
        names = foreign_names(data)
        frame = from_foreign(
            data, names if mentioned is None else _among(names, mentioned)
        )
        empty = pd.arrays.SparseArray(np.full(len(frame), np.nan))
        names = [
            name
            for name in names
            if name not in frame.index.names
            and (name in frame or not name.startswith("__index_level_"))
        ]
        return pd.DataFrame(
            {n: frame[n].array if n in frame else empty for n in names}, frame.index
        )
    if isinstance(data, Mapping):
        return pd.DataFrame(
            {name: plain_series(values) for name, values in data.items()}
        )
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise ValueError(
        "data must be a data frame or a dict of columns, with a row for each visit; "
        f"got a {type(data).__name__}."
    )


def _among(names: list[str], mentioned: Iterable[object]) -> list[str]:
    """List the names that occur in some texts, or in lists of them."""
    parts = (each if isinstance(each, list | tuple) else [each] for each in mentioned)
    text = "\n".join(each for part in parts for each in part if isinstance(each, str))
    return [
        name
        for name in names
        if any(
            re.search(rf"(?<!\w){re.escape(s)}(?!\w)", text)
            for s in (name, repr(name)[1:-1])
        )
    ]


@dataclass(frozen=True)
class Unconverted:
    """The columns of another library's frame that a model does not use, for imputation."""

    data: object
    names: list[str]

    @classmethod
    def of(cls, data: object, frame: pd.DataFrame) -> Self | None:
        if not is_foreign_frame(data):
            return None
        names = [n for n in frame.columns if isinstance(frame[n].dtype, pd.SparseDtype)]
        return cls(None if is_lazy(data) else copy(data), names)

    def fill(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Convert those columns for some of the frame's rows. A query's are left out."""
        if self.data is None:
            return frame.drop(columns=self.names)
        whole = from_foreign(self.data, self.names)
        is_whole = whole.index.equals(frame.index)
        if not (whole.index.is_unique or is_whole):
            return frame.drop(columns=self.names)
        rows = whole if is_whole else whole.loc[frame.index]
        return frame.assign(**{name: rows[name].array for name in self.names})


def column_names(frame: pd.DataFrame) -> list[Hashable]:
    """List the columns and the named index levels."""
    index = frame.index
    levels = index.names if isinstance(index, pd.Index) else [index.name]
    names = list(frame.columns)
    return names + [name for name in levels if name is not None and name not in names]


def has_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> bool:
    """Return True if `get_column` would find all of some names."""
    return set(plain_columns(names)) <= set(column_names(frame))


def plain_columns(names: Iterable[Hashable]) -> list[Hashable]:
    """List the frame's own columns that some names stand for."""
    parts = (name if isinstance(name, SeveralColumns) else [name] for name in names)
    return [name for part in parts for name in part if name != RowOrder()]


class UnknownColumnError(ValueError):
    """A frame lacks a column that was named."""


def unknown_column(name: Hashable, names: list[Hashable]) -> UnknownColumnError:
    """Make the error for a column that the frame lacks."""
    error = unknown("column", name, names)
    if any(str(name) in str(other) and set(str(other)) & set(";\t") for other in names):
        return UnknownColumnError(
            f"{error} The file seems to need another sep= in read_csv."
        )
    return UnknownColumnError(str(error))


def get_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Find a column or, failing that, an index level."""
    if not pd.api.types.is_hashable(name) or isinstance(name, pd.Series):
        raise ValueError(
            f"Give the name of a column, not a {type(name).__name__} of its values."
        )
    if isinstance(name, RowOrder):
        return pd.Series(1.0, frame.index)
    if isinstance(name, SeveralColumns):
        parts = [get_column(frame, part) for part in name]
        for part, column in zip(name, parts, strict=True):
            check_subject_labels(np.asarray(column[~is_missing(column)].unique()), part)
        labels = pd.Series(
            list(zip(*(part.tolist() for part in parts), strict=True)),
            frame.index,
            object,
        )
        return labels.mask(np.any([is_missing(part) for part in parts], axis=0))
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"The data have several columns {name!r}. Rename them.")
        return decoded(column)
    if name is not None and name in frame.index.names:
        return decoded(pd.Series(frame.index.get_level_values(name), index=frame.index))  # type: ignore[arg-type]
    raise unknown_column(name, column_names(frame))


def line_up(values: Vector, index: pd.Index, name: str) -> pd.Series:
    """Match values from outside the frame to its rows: by label, if they have any."""
    if not isinstance(values, pd.Series) and isinstance(
        plain := plain_series(values), pd.Series
    ):
        return line_up(plain.array, index, name).rename(plain.name or None)  # type: ignore[call-overload]
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values
        if values.index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        raise ValueError(
            f"The index of {name} does not match that of the data. Give it the same "
            "index, or pass an array in the order of the rows."
        )
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{name} must be one column; got shape {np.shape(values)}.")
    if len(values) != len(index):
        raise ValueError(f"{name} has {len(values)} values for {len(index)} rows.")
    return pd.Series(values, index=index)


def subset_kind(subset: Vector | None) -> str | None:
    """Say whether a subset is a boolean ``"series"``, another ``"mask"``, or ``"labels"``."""
    if subset is None or not pd.api.types.is_list_like(subset):
        return None
    if pd.api.types.infer_dtype(plain_series(subset)) != "boolean":
        return "labels"
    return "series" if isinstance(subset, pd.Series) else "mask"


def take_subset(frame: pd.DataFrame, subset: Vector | None) -> pd.DataFrame:
    """Keep the rows that a boolean mask or a list of index labels picks."""
    if subset is None:
        return frame
    if not pd.api.types.is_list_like(subset):
        raise ValueError(
            "subset must be a boolean mask, such as data['diet'] == 'barley', or a "
            "list of index labels."
        )
    if hasattr(subset, "to_list") and not isinstance(subset, pd.Series | pd.Index):
        subset = subset.to_list()  # a polars Series
    if pd.api.types.infer_dtype(subset) == "boolean":
        mask = line_up(subset, frame.index, "subset").astype("boolean")
        return frame[mask.to_numpy(dtype=bool, na_value=False)]
    labels = pd.Index(subset)
    if (
        labels.has_duplicates
        and len(labels) == len(frame)
        and labels.isin([0, 1]).all()  # type: ignore[list-item]
    ):
        raise ValueError("subset holds only 0 and 1. Pass it as booleans.")
    absent = labels[~labels.isin(frame.index)]
    if len(absent):
        raise ValueError(f"subset has labels not in the index: {listing(absent)}.")
    return frame[frame.index.isin(labels)]
