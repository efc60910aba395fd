"""The usual comparisons among a factor's levels."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import check_choice, listing, unknown
from jmcm.core.memory import check_limit
from jmcm.data.encodings import as_text
from jmcm.typing import Matrix

_KINDS = ("control", "pairwise", "consecutive")
_MOST_CONTRASTS = 100_000
_IN_EMMEANS = {
    "trt.vs.ctrl": "contrast('control')",
    "trt.vs.ctrl1": "contrast('control')",
    "trt.vs.ctrlk": "contrast('control', reference=<the last level>)",
    "dunnett": "contrast('control', adjust='mvt')",
    "tukey": "contrast('pairwise', adjust='mvt')",
    "revpairwise": "contrast('pairwise')",
    "consec": "contrast('consecutive')",
}


def contrast_matrix(
    kind: str | Matrix, levels: pd.Index, reference: Hashable, n_families: int = 1
) -> tuple[sparse.csr_array, pd.Index]:
    """Return a row of weights on the levels for each comparison, and the rows' labels."""
    if reference is not None and not (isinstance(kind, str) and kind == "control"):
        raise ValueError("reference= would be ignored: it belongs to kind='control'.")
    if not isinstance(kind, str):
        given = _given(kind, levels)
        return sparse.csr_array(given.to_numpy()), given.index
    if kind in _IN_EMMEANS:
        raise ValueError(f"emmeans' {kind!r} is called {_IN_EMMEANS[kind]} here.")
    check_choice("contrast", kind, _KINDS)
    size, reference = len(levels), as_text(reference)
    if size < 2:
        raise ValueError(
            f"A contrast needs two levels or more; there is {listing(levels)}."
        )
    if reference is not None and reference not in list(levels):
        raise unknown("reference level", reference, levels)
    if kind == "pairwise":
        count = n_families * size * (size - 1) // 2
        request = f"contrast('pairwise') of {size:,} means has {count:,} rows"
        check_limit(
            count, _MOST_CONTRASTS, request, "Use 'control', 'consecutive' or by=."
        )
        earlier, later = np.triu_indices(size, 1)
    elif kind == "consecutive":
        earlier, later = np.arange(size - 1), np.arange(1, size)
    else:
        first = 0 if reference is None else list(levels).index(reference)
        earlier, later = np.full(size - 1, first), np.delete(np.arange(size), first)
    names = _names(levels)
    unit = sparse.eye_array(size, format="csr")
    labels = [f"{names[j]} - {names[k]}" for j, k in zip(later, earlier, strict=True)]
    return unit[later] - unit[earlier], pd.Index(labels)


def ratio_labels(weights: sparse.csr_array, levels: pd.Index) -> list[str]:
    """Label differences of two levels as the ratios that they become, "a / b"."""
    names = [f"({name})" if " / " in name else name for name in _names(levels)]
    above, below = (weights.indices[weights.data == sign].tolist() for sign in (1, -1))
    return [f"{names[j]} / {names[k]}" for j, k in zip(above, below, strict=True)]


def _names(levels: pd.Index) -> list[str]:
    return [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in levels]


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
