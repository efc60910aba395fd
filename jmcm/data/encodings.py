"""Values as SAS and Stata files hand them to pandas: text as bytes, and an inexact zero."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jmcm.data.foreign import plain_series

# pandas.read_sas reads a zero in a transport file as the smallest IBM floating-point number.
_SAS_ZERO = 16.0**-65


def as_text(value: Hashable) -> Hashable:
    """Decode bytes, without the blanks that pad a fixed-width field. Keep any other value."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode().rstrip(" \0")
    except UnicodeDecodeError:
        return value.decode("latin-1").rstrip(" \0")


def decoded(series: pd.Series) -> pd.Series:
    """Return a series with bytes as text, and a transport file's zero as zero."""
    series = plain_series(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = pd.Series(series.cat.categories)
        plain = decoded(levels)
        if plain is levels:
            return series
        dtype = pd.CategoricalDtype(plain.unique(), series.cat.ordered)
        return decoded(
            series.astype(levels.dtype if levels.dtype.kind == "f" else object)
        ).astype(dtype)
    if series.dtype == np.float64:
        is_zero = np.abs(series.to_numpy()) == _SAS_ZERO
        return series.mask(is_zero, 0.0) if is_zero.any() else series
    if series.dtype.kind == "S" or (series.dtype.kind == "O" and _has_bytes(series)):
        return pd.Series(
            [as_text(v) for v in series], series.index, object, series.name
        )
    return series


def _has_bytes(series: pd.Series) -> bool:
    held = pd.api.types.infer_dtype(series)
    return held == "bytes" or (
        held.startswith("mixed") and any(isinstance(value, bytes) for value in series)
    )
