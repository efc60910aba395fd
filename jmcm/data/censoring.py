"""The side on which each response is censored, as users write it."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jmcm.arguments import listing, unknown
from jmcm.core.batch import LEFT, RIGHT
from jmcm.core.partitions import is_dask_frame
from jmcm.data.columns import is_missing
from jmcm.data.frames import get_column
from jmcm.typing import Array

#: The column of a table that holds the sides, as LEFT, 0 and RIGHT.
SIDE = "side(response)"
_SIDES = {"left": LEFT, "none": 0.0, "right": RIGHT, -1: LEFT, 0: 0.0, 1: RIGHT}
_SIGNS = {"<": LEFT, "≤": LEFT, ">": RIGHT, "≥": RIGHT, "": 0.0}
_WITH_SIGN = re.compile(
    r"\s*([<>≤≥]?)=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*", re.I
)


def with_sides(
    frame: pd.DataFrame, censored: Hashable, response: Sequence[Hashable]
) -> pd.DataFrame:
    """Add the sides, from a column or, if `censored` is True, from the response's own text."""
    if censored is True:
        name = text_response(frame, response)
        values, sides = _read_text(get_column(frame, name), name)
        frame = frame.copy(deep=False)
        frame[name] = values
        return frame.assign(**{SIDE: sides})
    sides = _read_sides(get_column(frame, censored), censored)
    lacks_value = np.any(
        [is_missing(get_column(frame, name)) for name in response], axis=0
    )
    if (rows := lacks_value & (np.abs(sides) == 1)).any():
        raise ValueError(
            f"The rows with index {listing(frame.index[rows], 4)} have a side in "
            f"{censored!r} but no value. In a censored row, the response must hold the "
            "limit."
        )
    if (rows := ~lacks_value & np.isnan(sides)).any():
        raise ValueError(
            f"The rows with index {listing(frame.index[rows], 4)} have a response but no "
            f"side in {censored!r}. Write 'none' where the value is exact."
        )
    return frame.assign(**{SIDE: sides})


def text_response(frame: pd.DataFrame, response: Sequence[Hashable]) -> Hashable:
    """Find the column of the response that holds text such as "<50", or else its first."""
    is_text = [get_column(frame, name).dtype.kind not in "fiub" for name in response]
    return response[int(np.argmax(is_text))]


def check_sides(
    frame: pd.DataFrame, censored: Hashable, response: Sequence[Hashable]
) -> None:
    """Refuse, for a whole frame, a way of giving the sides that leaves them in doubt."""
    if not response:
        raise ValueError("censored= needs a response. Write the formula as 'y ~ ...'.")
    if censored is True:
        if all(
            frame[name].dtype.kind in "fiub"
            for name in response
            if name in frame.columns
        ):
            raise ValueError(
                "censored=True reads the sides from text such as '<50', and the response holds "
                "only numbers. Name the column that holds the sides, as censored='side'."
            )
        return
    values = (
        frame[censored].drop_duplicates().compute()
        if is_dask_frame(frame)
        else get_column(frame, censored)
    )
    given = [
        v
        for v in values.dropna().unique().tolist()
        if not isinstance(v, bool | np.bool_)
    ]
    if 1 in given and set(given) <= {0, 1}:
        raise ValueError(
            f"{censored!r} holds only 0 and 1, and packages disagree on whether 1 is censored, "
            "and on which side. Use 'left', 'none' and 'right', or booleans with True for left."
        )


def _read_sides(column: pd.Series, name: Hashable) -> Array:
    codes, distinct = pd.factorize(column.mask(is_missing(column)))
    sides = []
    for value in distinct.tolist():
        key = value.strip().lower() if isinstance(value, str) else value
        key = -int(key) if isinstance(key, bool | np.bool_) else key
        if key not in _SIDES:
            raise unknown(f"side in {name!r}:", value, _SIDES)
        sides.append(_SIDES[key])
    return np.append(sides, np.nan)[codes]


def _read_text(column: pd.Series, name: Hashable) -> tuple[Array, Array]:
    codes, distinct = pd.factorize(column.mask(is_missing(column)))
    found = [_WITH_SIGN.fullmatch(str(value)) for value in distinct.tolist()]
    if odd := [
        value for value, match in zip(distinct, found, strict=True) if not match
    ]:
        raise ValueError(
            f"censored=True cannot read {listing(odd, 4)} in {name!r}. Write each as a "
            "number, or as a limit such as '<50' or '>750000'."
        )
    read = [(float(match[2]), _SIGNS[match[1]]) for match in found if match]
    values, sides = np.array([*read, (np.nan, np.nan)])[codes].T
    return values, sides
