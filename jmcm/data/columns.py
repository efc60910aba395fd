"""Columns of any dtype, as the few kinds that formulas see.

Those are float64, bool, text (object), categorical, datetime and timedelta.
"""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable
from numbers import Number

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import listing
from jmcm.typing import Array, Column

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
_DATES = {"datetime", "datetime64", "date"}
_DURATIONS = {"timedelta", "timedelta64"}
# A number as people type it: "1,5", "<5", "1 234.5", "12%", "$3", "(4.5)", "'7".
_TYPED_NUMBER = re.compile(
    r"""[\s'"=(<>≤≥~$€£]*[-+−]?[.,]?\d[\d.,'’\s]*(e[-+]?\d+)?[-\s%$€£)*"]*""", re.I
)
_NUMBER_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*[^\W\d][\w/%]*")
_MOST_LEVELS_WITH_UNITS = 20


def is_missing(series: pd.Series) -> Array:
    """Mark None, NaN, NaT, ``pd.NA`` and blank text."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        values = series.to_numpy()
        return values != values
    if series.dtype.kind in "Mm":
        return series.isna().to_numpy(dtype=bool)
    if series.dtype.kind == "f":  # nullable floats can hold NaN beside their NA
        return np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    codes, distinct = pd.factorize(series)
    blank = [
        isinstance(value, str) and not value.strip() for value in distinct.tolist()
    ]
    return np.append(np.array(blank, dtype=bool), True)[codes]


def as_column(series: pd.Series, name: Hashable) -> Column:
    """Copy a series without missing values into one of the plain kinds."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array.copy()
    kind = series.dtype.kind
    if kind == "c":
        raise ValueError(f"Column {name!r} holds complex numbers. Take a real part.")
    if kind in "fiu":
        return _finite(series.to_numpy(dtype=float, copy=True), name)
    if kind == "b":
        return series.to_numpy(dtype=bool, copy=True)
    if kind in "Mm":
        return series.array.copy()
    values = series.to_numpy(dtype=object, copy=True)
    held = pd.api.types.infer_dtype(values)
    if held == "boolean":
        return values.astype(bool)
    if held in _DATES:
        aware = getattr(values[0], "tzinfo", None) is not None
        return pd.to_datetime(values, utc=aware).array
    if held in _DURATIONS:
        return pd.to_timedelta(values).array
    if held in _NUMBERS or all(isinstance(value, Number) for value in values):
        return _finite(values.astype(float), name)
    return values


def is_text(column: Column) -> bool:
    """Return True if a plain column holds text."""
    return isinstance(column, np.ndarray) and column.dtype == object


def join_columns(first: Column, second: Column) -> Column:
    """Put one plain column under another of its kind."""
    parts = [pd.Series(part) for part in (first, second) if len(part)]
    joined = pd.concat(parts) if parts else pd.Series(second)
    return joined.to_numpy() if isinstance(second, np.ndarray) else joined.array


def check_not_numbers(
    column: Column,
    name: Hashable,
    whole: pd.Series | None = None,
    is_response: bool = False,
) -> None:
    """Refuse text that is mostly numbers: it would become a dummy for each value.

    `whole` has the dropped rows too, among which may be the cell that made it text.
    """
    distinct = [str(value) for value in pd.unique(column)]
    n_numbers = sum(bool(_TYPED_NUMBER.fullmatch(value)) for value in distinct)
    if len(distinct) > _MOST_LEVELS_WITH_UNITS:
        n_numbers += sum(bool(_NUMBER_WITH_UNIT.fullmatch(value)) for value in distinct)
    if 2 * n_numbers < max(len(distinct), 1):
        return
    if whole is not None:
        distinct = [str(value) for value in pd.unique(whole[~is_missing(whole)])]
    unreadable = np.isnan(pd.to_numeric(distinct, errors="coerce").astype(float))
    culprits = np.array(distinct, dtype=object)[unreadable]
    if limits := [text for text in culprits if text.strip().startswith(tuple("<>≤≥"))]:
        raise ValueError(
            f"Column {name!r} holds censored values, such as {listing(limits, 3)}, which are "
            "only known to lie beyond a limit. Dropping those rows, or putting the limit in "
            "their place, biases the estimates."
            + " Pass censored=True to fit them as censored." * is_response
            + f" If the values are categories, write C({name})." * (not is_response)
        )
    example = listing(culprits if len(culprits) else distinct, 3)
    raise ValueError(
        f"Column {name!r} holds numbers as text, such as {example}. Convert it with "
        "pandas.to_numeric, or read the file with decimal= or na_values=."
        + f" If the values are categories, write C({name})."
        * (not is_response)
    )


def check_spelling(labels: Iterable[Hashable], name: Hashable) -> None:
    """Refuse labels that differ only as 1 and '1 ' do, and warn of those that look alike."""
    seen: dict[str, Hashable] = {}
    alike: dict[str, list[Hashable]] = {}
    for label in labels:
        text = str(label).strip()
        twin = seen.setdefault(text, label)
        if twin is not label:
            raise ValueError(
                f"{name!r} has the labels {listing([twin, label])}, which would count "
                "as different. Make them the same, with .astype(str).str.strip()."
            )
        if isinstance(label, str):
            alike.setdefault(_appearance(text), []).append(label)
    if twins := next((each for each in alike.values() if len(each) > 1), None):
        warnings.warn(
            f"{name!r} has the labels {', '.join(map(ascii, twins))}, which differ only in "
            "case, Unicode form or invisible characters. They count as different; if they "
            "are one, make them the same.",
            SpecificationWarning,
            stacklevel=2,
        )


def check_subject_labels(labels: Array, name: Hashable) -> None:
    """Refuse labels that may have merged subjects, or split one."""
    if labels.dtype.kind == "f" and (np.spacing(np.abs(labels)) > 1).any():
        raise ValueError(
            f"{name!r} holds long numbers as {labels.dtype}, which may have merged "
            "different subjects. Read the column as text, or as Int64."
        )
    if labels.dtype == object:
        check_spelling(labels, name)


def _appearance(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        plain = unicodedata.normalize("NFKC", text)
        text = "".join(
            c for c in plain if c.isspace() or unicodedata.category(c)[0] != "C"
        )
    return " ".join(text.casefold().split())


def check_weights(series: pd.Series, name: Hashable) -> None:
    """Refuse weights that are not positive finite numbers, naming their rows."""
    series = series[~is_missing(series)]
    if len(series) and pd.api.types.infer_dtype(series) not in _NUMBERS:
        raise ValueError(
            f"The weights {name!r} must be numbers. Use pandas.to_numeric."
        )
    values = series.to_numpy(dtype=float)
    is_bad = (values <= 0) | np.isinf(values)
    if is_bad.any():
        raise ValueError(
            f"The weights {name!r} must be positive and finite, and are not in the rows "
            f"with index {listing(series.index[is_bad])}. Make a weight NaN to drop its row."
        )


def _finite(values: Array, name: Hashable) -> Array:
    n_infinite = np.count_nonzero(np.isinf(values))
    if n_infinite:
        raise ValueError(
            f"Column {name!r} is infinite in {n_infinite} of {len(values)} rows. "
            "Correct those values, or replace them with NaN to drop the rows."
        )
    return values
