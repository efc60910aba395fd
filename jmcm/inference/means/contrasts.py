"""The usual comparisons among a factor's levels."""

from collections.abc import Hashable
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from jmcm.arguments import check_choice, listing, unknown
from jmcm.typing import Matrix

_KINDS = ("control", "pairwise", "consecutive")


def contrast_matrix(
    kind: str | Matrix, levels: pd.Index, reference: Hashable
) -> pd.DataFrame:
    """Return a row of weights on the levels for each comparison, with its label."""
    if reference is not None and not (isinstance(kind, str) and kind == "control"):
        raise ValueError("reference= would be ignored: it belongs to kind='control'.")
    if not isinstance(kind, str):
        return _given(kind, levels)
    check_choice("contrast", kind, _KINDS)
    if len(levels) < 2:
        raise ValueError(
            f"A contrast needs two levels or more; there is {listing(levels)}."
        )
    if reference is not None and reference not in list(levels):
        raise unknown("reference level", reference, levels)
    first = 0 if reference is None else list(levels).index(reference)
    places = range(len(levels))
    pairs = {
        "control": [(first, k) for k in places if k != first],
        "pairwise": list(combinations(places, 2)),
        "consecutive": list(pairwise(places)),
    }[kind]
    names = [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in levels]
    unit = np.eye(len(levels))
    return pd.DataFrame(
        [unit[later] - unit[earlier] for earlier, later in pairs],
        [f"{names[later]} - {names[earlier]}" for earlier, later in pairs],
    )


def _given(matrix: Matrix, levels: pd.Index) -> pd.DataFrame:
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    labels = None
    if isinstance(matrix, pd.DataFrame):
        labels = matrix.index.map(str)
        if not isinstance(matrix.columns, pd.RangeIndex):
            for column in matrix.columns.difference(levels):
                raise unknown("level", column, levels)
            matrix = matrix.reindex(columns=levels, fill_value=0)
    weights = np.atleast_2d(np.asarray(matrix, dtype=float))
    if weights.shape[1:] != (len(levels),) or not np.isfinite(weights).all():
        raise ValueError(f"A contrast needs a number for each of {listing(levels)}.")
    numbered = [f"c{k + 1}" for k in range(len(weights))]
    return pd.DataFrame(weights, numbered if labels is None else labels)
