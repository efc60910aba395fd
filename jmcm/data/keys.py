"""The subject, time and weight columns, whether given by name or as values."""

from collections.abc import Hashable
from typing import cast

import pandas as pd

from jmcm.core.partitions import is_dask_frame
from jmcm.data.foreign import is_foreign_frame
from jmcm.data.frames import (
    RowOrder,
    SeveralColumns,
    as_frame,
    column_names,
    get_column,
    line_up,
    unknown_column,
)


def name_keys(
    frame: pd.DataFrame, **keys: object
) -> tuple[pd.DataFrame, dict[str, Hashable]]:
    """Return each key a name in the frame. One that was given as values becomes a column."""
    names: dict[str, Hashable] = {}
    for key, given in keys.items():
        given = as_frame(given) if is_foreign_frame(given) else given
        if getattr(given, "ndim", 1) == 2 and not is_dask_frame(frame):
            frame, given = _with_columns(frame, given, key)
        columns = column_names(frame)
        is_list = isinstance(given, list) and 0 < len(given) <= len(columns)
        if (
            isinstance(given, list)
            and is_list
            and all(name in columns for name in given)
        ):
            if key not in ("groups", "clusters") and len(given) > 1:
                raise ValueError(f"{key} must be one column; got {given}.")
            names[key] = given[0] if len(given) == 1 else SeveralColumns(given)
        elif (
            given is None
            or isinstance(given, tuple)
            or not pd.api.types.is_list_like(given)
        ):
            names[key] = (
                RowOrder() if key == "time" and given is None else cast(Hashable, given)
            )
        elif is_dask_frame(frame):
            raise ValueError(f"With a Dask DataFrame, {key} must name its columns.")
        else:
            if isinstance(given, list) and is_list and len(given) != len(frame):
                raise unknown_column(
                    next(n for n in given if n not in columns), columns
                )
            frame, names[key] = _with_column(
                frame,
                line_up(given, frame.index, key),  # type: ignore[arg-type]
                key,
            )
    return frame, names


def _with_column(
    frame: pd.DataFrame, values: pd.Series, key: str
) -> tuple[pd.DataFrame, Hashable]:
    name = values.name if isinstance(values.name, str) else key
    while name in column_names(frame):
        if get_column(frame, name).equals(values):
            return frame, name
        name += "_"
    return frame.assign(**{name: values.array}), name


def _with_columns(
    frame: pd.DataFrame, given: object, key: str
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Add the columns of a key that was given as a frame or a matrix, and list their names."""
    names = []
    for _, values in pd.DataFrame(given).items():  # type: ignore[call-overload]
        values = values if isinstance(given, pd.DataFrame) else values.to_numpy()
        frame, name = _with_column(frame, line_up(values, frame.index, key), key)
        names.append(name)
    return frame, names
