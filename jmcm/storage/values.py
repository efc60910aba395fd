"""Plain values, labels and arrays as JSON, with the arrays of numbers set aside.

Anything that JSON lacks is an object with a "type", from the table below.
"""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cache
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from jmcm.data.foreign import plain_series
from jmcm.data.frames import RowOrder, SeveralColumns
from jmcm.typing import Array, Column

Json: TypeAlias = Any

# Each type's class, how it is written and how it is read. A subclass comes before its base.
_TYPES: dict[str, tuple[type, Callable[[Any], object], Callable[[Any], object]]] = {
    "float": (float, repr, float),
    "timestamp": (
        pd.Timestamp,
        lambda t: (t.to_datetime64().astype("i8"), t.unit, _zone(t)),
        lambda p: _localized(pd.Timestamp(np.datetime64(p[0], p[1])), p[2]),
    ),
    "duration": (
        pd.Timedelta,
        lambda t: (t.to_timedelta64().astype("i8"), t.unit),
        lambda p: pd.Timedelta(np.timedelta64(*p)),
    ),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (
        dt.timedelta,
        lambda t: (t.days, t.seconds, t.microseconds),
        lambda p: dt.timedelta(*p),
    ),
    "period": (
        pd.Period,
        lambda p: (p.ordinal, p.freqstr),
        lambda p: pd.Period(ordinal=p[0], freq=p[1]),
    ),
    "interval": (
        pd.Interval,
        lambda i: (i.left, i.right, i.closed),
        lambda p: pd.Interval(*p),
    ),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "range": (range, lambda r: (r.start, r.stop, r.step), lambda p: range(*p)),
    "several columns": (SeveralColumns, list, SeveralColumns),
    "row order": (RowOrder, lambda _: None, lambda _: RowOrder()),
    "tuple": (tuple, list, tuple),
    "set": (set, list, set),
    "frozenset": (frozenset, list, frozenset),
    "dict": (Mapping, lambda d: [list(item) for item in d.items()], dict),
    "categories": (
        pd.CategoricalDtype,
        lambda d: (d.categories, d.ordered),
        lambda p: pd.CategoricalDtype(*p),
    ),
    "categorical": (
        pd.Categorical,
        lambda c: (c.codes, c.dtype),
        lambda p: pd.Categorical.from_codes(p[0], dtype=p[1]),
    ),
    "dates": (
        pd.arrays.DatetimeArray,
        lambda d: (np.asarray(d.tz_convert(None) if d.tz else d), _zone(d)),
        lambda p: _localized(pd.DatetimeIndex(p[0]), p[1]).array,
    ),
    "durations": (
        pd.arrays.TimedeltaArray,
        np.asarray,
        lambda p: pd.TimedeltaIndex(p).array,
    ),
    "extension array": (
        pd.api.extensions.ExtensionArray,
        lambda a: (np.asarray(a, dtype=object), str(a.dtype)),
        lambda p: _extension_array(*p),
    ),
    "range index": (
        pd.RangeIndex,
        lambda i: (i.start, i.stop, i.step, i.name),
        lambda p: pd.RangeIndex(*p[:3], name=p[3]),  # type: ignore[misc]
    ),
    "multi-index": (
        pd.MultiIndex,
        lambda i: (list(i.levels), list(map(np.asarray, i.codes)), list(i.names)),
        lambda p: pd.MultiIndex(p[0], p[1], names=p[2]),
    ),
    "index": (
        pd.Index,
        lambda i: (_values(i), i.name),
        lambda p: pd.Index(p[0], p[0].dtype, name=p[1], tupleize_cols=False),
    ),
    "series": (
        pd.Series,
        lambda s: (_values(s), s.index, s.name),
        lambda p: pd.Series(p[0], p[1], p[0].dtype, p[2]),
    ),
    "sparse": (
        sparse.csr_array,
        lambda m: ((m.data, m.indices, m.indptr), m.shape),
        lambda p: sparse.csr_array(*p),
    ),
}
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}


@cache
def _types() -> dict[
    str, tuple[type, Callable[[Any], object], Callable[[Any], object]]
]:
    """Add the spline when it is needed, since its module is slow to import."""
    spline = scipy.interpolate.BSpline
    return _TYPES | {
        "b-spline": (spline, lambda b: (b.t, b.c, b.k), lambda p: spline(*p))
    }


class UnstorableError(TypeError, ValueError):
    """A value is not one of the format's types."""


class Writer:
    """Turns values into JSON, and collects their arrays."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._places: dict[int, int] = {}
        self._held: list[Array] = []  # so that no id is used twice

    def write(self, value: object) -> Json:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Index([value])[0]
        elif isinstance(value, np.generic):
            value = float(value) if isinstance(value, np.floating) else value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.write(item) for item in value]
        if isinstance(value, np.ndarray):
            return self._array(value)
        for name, missing in _MISSING.items():
            if value is missing:
                return {"type": name}
        for name, (kind, write, _) in _types().items():
            if isinstance(value, kind):
                parts = write(value)
                return {
                    "type": name,
                    "value": self.write(
                        list(parts) if isinstance(parts, tuple) else parts
                    ),
                }
        raise UnstorableError(f"A {type(value).__name__} cannot be stored.")

    def _array(self, array: Array) -> Json:
        if array.dtype == object:
            return {
                "type": "objects",
                "shape": list(array.shape),
                "value": self.write(list(array.flat)),
            }
        if id(array) not in self._places:
            self._places[id(array)] = len(self.arrays)
            self._held.append(array)
            # The bytes of a long double differ between machines.
            is_long = array.dtype == np.longdouble
            self.arrays.append(array.astype(float) if is_long else array)
        return {"type": "array", "value": self._places[id(array)]}


class Reader:
    """Turns JSON and its arrays back into values."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self.arrays = arrays

    def read(self, written: Json) -> Any:
        if isinstance(written, list):
            return [self.read(item) for item in written]
        if not isinstance(written, dict):
            return written
        kind = written["type"]
        if kind in _MISSING:
            return _MISSING[kind]
        if kind == "array":
            return self.arrays[written["value"]]
        value = self.read(written["value"])
        if kind == "objects":
            return np.fromiter(value, object, len(value)).reshape(written["shape"])
        return _types()[kind][2](value)


def leaves(written: Json) -> Iterator[object]:
    """Yield the numbers and the texts in some JSON, apart from the format's own words."""
    if isinstance(written, list):
        for item in written:
            yield from leaves(item)
    elif not isinstance(written, dict):
        yield written
    elif written.get("type") != "array":
        yield from leaves(
            [v for key, v in written.items() if key not in ("type", "record")]
        )


def stored_numbers(written: Json, arrays: Sequence[Array]) -> Array:
    """List all the real numbers in some JSON and in its arrays."""
    plain = [leaf for leaf in leaves(written) if isinstance(leaf, int | float)]
    return np.concatenate(
        [plain, *(a.ravel() for a in arrays if a.dtype.kind in "fiu")], dtype=float
    )


def _values(labelled: pd.Index | pd.Series) -> Column:
    labelled = plain_series(labelled)
    is_plain = isinstance(labelled.dtype, np.dtype) and labelled.dtype.kind not in "Mm"
    return labelled.to_numpy() if is_plain else labelled.array


def _extension_array(values: Array, dtype: str) -> Column:
    """Rebuild an array in a type that needs neither pyarrow nor one version of pandas."""
    if "arrow" not in dtype and dtype != "str":
        return pd.array(values, dtype=dtype)  # type: ignore[call-overload]
    if "int" in dtype.partition("[")[0] and pd.isna(values).any():
        return pd.array(values, dtype="Int64")
    return _values(
        pd.Series([None if pd.isna(value) is True else value for value in values])
    )


def _zone(times: pd.Timestamp | pd.arrays.DatetimeArray) -> str | list[Any] | None:
    """Describe a time zone: by a name that pandas knows, or as a fixed offset and its name."""
    zone = times.tz
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        name = zone.tzname(None)
        return "UTC" if name == "UTC" else [offset.total_seconds(), name or ""]
    # dateutil's zones show the file that they were read from.
    from_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    name = f"dateutil/{from_file[1]}" if from_file else str(zone)
    with suppress(KeyError, ValueError, OSError):
        if pd.Timestamp(0, tz=name).tz is not None:
            return name
    raise UnstorableError(
        f"The time zone {name} has no name that can be stored. Convert the column to a named "
        "zone, with .dt.tz_convert, before fitting."
    )


def _localized(in_utc: pd.Timestamp | pd.DatetimeIndex, zone: Any) -> Any:
    if isinstance(zone, list):
        zone = dt.timezone(dt.timedelta(seconds=zone[0]), *filter(None, zone[1:]))
    return in_utc if zone is None else in_utc.tz_localize("UTC").tz_convert(zone)
