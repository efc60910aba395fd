"""Frames and columns of polars and Arrow, as the pandas ones that hold the same values.

Only declared categories have an order: those of an Enum, of an ordered dictionary, or of a
pandas categorical that went through Arrow. Any other dictionary lists its values as they
happened to arrive, so they are sorted, as text is.
"""

import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandas as pd


def is_foreign_frame(data: object) -> bool:
    """Return True for a polars frame, lazy or not, and for an Arrow table or batch."""
    return _library(data) is not None and hasattr(data, "select")


def is_lazy(data: object) -> bool:
    """Return True for a query, which may give other rows each time that it runs."""
    return hasattr(data, "collect")


def foreign_names(data: Any) -> list[str]:
    """List a frame's columns, without running a query."""
    schema = data.collect_schema() if is_lazy(data) else data.schema
    return list(schema if _library(data) == "polars" else schema.names)


def from_foreign(data: Any, names: Iterable[str]) -> pd.DataFrame:
    """Convert some columns of a frame."""
    if _library(data) == "polars":
        chosen = data.select(sys.modules["polars"].selectors.by_name(*names))
        chosen = chosen.collect() if is_lazy(chosen) else chosen
        n_rows = len(chosen if is_lazy(data) else data)
        return pd.DataFrame(
            {c.name: plain_series(c) for c in chosen}, pd.RangeIndex(n_rows)
        )
    stored = data.schema.pandas_metadata or {}
    declared = {
        c["name"]
        for c in stored.get("columns", [])
        if c["pandas_type"] == "categorical"
    }
    of_index = [
        name for name in stored.get("index_columns", []) if name in data.schema.names
    ]
    frame = data.select(list(dict.fromkeys([*names, *of_index]))).to_pandas()
    for name in frame.columns.difference(declared):
        frame[name] = _with_plain_order(frame[name])
    return frame


def plain_series(values: Any) -> Any:
    """Convert a column of polars or Arrow, or a Series that Arrow backs. Keep all else."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        given = pd.Series(values)
        plain = plain_series(given.array.__arrow_array__())  # type: ignore[attr-defined]
        return plain.set_axis(given.index).rename(given.name)
    if _library(values) == "pyarrow":
        return _with_plain_order(values.to_pandas(integer_object_nulls=True))
    return _from_polars(values) if _library(values) == "polars" else values


def _library(value: object) -> str | None:
    name = type(value).__module__.partition(".")[0]
    return name if name in ("polars", "pyarrow") else None


def _with_plain_order(series: pd.Series) -> pd.Series:
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, on which polars' own conversion depends."""
    polars, dtype = sys.modules["polars"], column.dtype
    if dtype == polars.Enum:
        values = pd.Categorical(
            column.to_list(), dtype.categories.to_list(), ordered=True
        )
    elif dtype == polars.Categorical:
        values = pd.Categorical(column.to_list())
    elif dtype == polars.Datetime and dtype.time_zone:
        values = pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(  # type: ignore[assignment]
            dtype.time_zone
        )
    elif dtype.is_integer() and (column.null_count() or "128" in str(dtype)):
        values = column.to_list()
        with suppress(OverflowError, TypeError):
            values = pd.array(values, "Int64")  # type: ignore[assignment]
    elif dtype.is_nested():
        values = column.to_list()
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name)
