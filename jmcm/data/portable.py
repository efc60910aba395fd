"""Pickles of labelled results that open where pyarrow is not installed."""

from collections.abc import Callable
from typing import Any

import pandas as pd


class PortableTables:
    """A base for classes that hold pandas objects, whose text pandas may keep in pyarrow."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _recast(each, _in_python) for name, each in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {name: _recast(each, _as_usual) for name, each in state.items()}
        )


def _in_python(dtype: Any) -> Any:
    if isinstance(dtype, pd.ArrowDtype):
        return object
    if not isinstance(dtype, pd.StringDtype):
        return dtype
    if dtype.na_value is pd.NA:
        return pd.StringDtype("python")
    return pd.StringDtype("python", dtype.na_value)


def _as_usual(dtype: Any) -> Any:
    """Return the type that this installation gives the same text."""
    is_text = isinstance(dtype, pd.StringDtype)
    return pd.api.types.pandas_dtype(dtype.name) if is_text else dtype


def _recast(value: Any, choose: Callable[[Any], Any]) -> Any:
    """Copy a pandas object with other types for its values and labels. Keep anything else."""
    if isinstance(value, pd.MultiIndex):
        return value.set_levels([_recast(level, choose) for level in value.levels])
    if isinstance(value, pd.DataFrame):
        frame = value.copy(deep=False)
        for k in range(frame.shape[1]):
            frame.isetitem(k, _recast(frame.iloc[:, k], choose).array)
        frame.index, frame.columns = (_recast(axis, choose) for axis in value.axes)
        return frame
    if not isinstance(value, pd.Index | pd.Series):
        return value
    if isinstance(value.dtype, pd.CategoricalDtype):
        labels = value.array.rename_categories(_recast(value.dtype.categories, choose))  # type: ignore[attr-defined]
    else:
        labels = value.array.astype(choose(value.dtype))
    if isinstance(value, pd.Series):
        return pd.Series(labels, _recast(value.index, choose), labels.dtype, value.name)
    is_extended = isinstance(value.dtype, pd.api.extensions.ExtensionDtype)
    return pd.Index(labels, labels.dtype, name=value.name) if is_extended else value
