"""What R users type in formulas, and what it means here. A caller's own names win."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import reduce

import numpy as np
from patsy import Treatment

from jmcm.data.levels import Categories
from jmcm.formula.transforms.base import Transform
from jmcm.formula.transforms.natural_spline import NaturalSpline
from jmcm.formula.transforms.pspline import PSpline
from jmcm.typing import Array, Column


def _factor(x: Column, levels: Iterable[Hashable] | None = None) -> Categories:
    return Categories(x, levels=levels)


def _relevel(x: Column | Categories, ref: Hashable) -> Categories:
    categories = x if isinstance(x, Categories) else Categories(x)
    by_text = {str(level): level for level in categories.factorize()[1]}
    return replace(categories, contrast=Treatment(by_text.get(str(ref), ref)))


def _interaction(*columns: Column | Categories) -> Categories:
    parts = [
        (x if isinstance(x, Categories) else Categories(x)).factorize() for x in columns
    ]
    cells, codes = np.unique([codes for codes, _ in parts], axis=1, return_inverse=True)
    labels = [
        ".".join(
            str(levels[code]) for code, (_, levels) in zip(cell, parts, strict=True)
        )
        for cell in cells.T
    ]
    if len(set(labels)) < len(labels):
        raise ValueError(
            "two of its cells would have the same label. Write a:b instead."
        )
    return Categories(np.array(labels, dtype=object)[codes.ravel()])


def _combine(*values: object) -> list[object]:
    return list(values)


def _side_by_side(*columns: Array) -> Array:
    return np.column_stack(columns)


def _pmax(*columns: Array) -> Array:
    return reduce(np.maximum, columns)


def _pmin(*columns: Array) -> Array:
    return reduce(np.minimum, columns)


CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}
#: The functions whose columns may be text that looks like numbers.
OF_TEXT: dict[str, Callable[..., object]] = {
    "factor": _factor,
    "relevel": _relevel,
    "interaction": _interaction,
}
FUNCTIONS: dict[str, Callable[..., object]] = {
    **{name: getattr(np, name) for name in ("log10", "log2", "log1p", "expm1")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "floor")},
    **OF_TEXT,
    "ceiling": np.ceil,
    "ifelse": np.where,
    "pmax": _pmax,
    "pmin": _pmin,
    "c": _combine,
    "cbind": _side_by_side,
}
TRANSFORMS: dict[str, type[Transform]] = {
    "s": PSpline,
    "te": PSpline,
    "ns": NaturalSpline,
}
#: Text that Python cannot read, and what stands for it.
SPELLINGS = {
    r"`([^`]+)`": lambda match: f"Q({match[1]!r})",
    r"\bas\.factor\(": lambda _: "C(",
}

_MMRM = {"us": "unstructured", "cs": "exchangeable", "ar1": "ar", "toep": "toeplitz"}
_MMRM |= {"ad": "antedependence"}
#: What to write for a function that has no counterpart.
FUNCTION_HINTS = {
    name
    + suffix: f"Give the covariance as arguments: structure={structure!r}, groups=, time="
    + ", and variance='C(visit)'" * len(suffix)
    for name, structure in _MMRM.items()
    for suffix in ("", "h")
} | {
    "sp_exp": "Give the covariance as arguments: structure='ar1', groups=, time=",
    "cut": "Write pd.cut(x, [breaks]), with pandas imported as pd",
    "ti": "Write ps(a, b), and split it with anova_components()",
    "lo": "Write kernel(x) or ps(x)",
    "mvbind": "It must be the whole left side of the mean, as in mvbind(log(a), log(b)) ~ x",
}
#: The same for syntax.
SYNTAX_HINTS = {
    r"%in%": "For x %in% c('a', 'b') write x.isin(['a', 'b']); for nesting, a/b",
    r"(^|[~+(-])\s*\.\s*($|[-+)*:])": "List the columns in place of the dot",
    r"!(?!=)": "For 'not' write I(~x) or I(x == False)",
}
