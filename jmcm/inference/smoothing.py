"""Smoothing parameters by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jmcm.design.batch import Array
from jmcm.design.design import Design
from jmcm.design.formula import spelling
from jmcm.design.messages import listing, unknown


def smoothing_names(design: Design) -> list[str]:
    """Name each penalty, with its component."""
    components = design.components.items()
    return [
        f"{name}.{p.name}"
        for name, component in components
        for p in component.penalties
    ]


def read_smoothing(given: Any, design: Design) -> Array:
    """List a value for each penalty, NaN for one that is to be chosen."""
    names = smoothing_names(design)
    if isinstance(given, Mapping | pd.Series):
        values = np.full(len(names), np.nan)
        # The shorter keys come first, so that a penalty's own overrules its term's.
        for key, value in sorted(given.items(), key=lambda item: len(str(item[0]))):
            stem = spelling(key)
            matches = [
                full == stem or full.startswith((f"{stem}.", f"{stem}["))
                for full in map(spelling, names)
            ]
            if not any(matches):
                raise unknown("smoothing parameter", key, names)
            values[matches] = value
    else:
        values = np.array(given, dtype=float)
        values = np.full(len(names), values) if values.ndim == 0 else values
    if values.shape != (len(names),) or (values < 0).any():
        raise ValueError(
            f"smoothing must be one number, a dict, or {len(names)} numbers for "
            f"{listing(names, 20)}. None may be negative."
        )
    return values
