"""Rows on which to draw a fitted component: one variable moves, the rest are typical."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from jmcm.data.levels import Categories, Levels, merge_levels
from jmcm.data.model_frame import WHICH, ModelFrame
from jmcm.design.components.component import Component
from jmcm.formula.scope import SIDES, Variable
from jmcm.typing import Array

_N_POINTS = 200
MOST_CURVES = 6
MOST_CHOSEN = 12  # the curves that ``by`` may ask for


def axis_values(
    component: Component | None, variable: Variable, observed: Array
) -> tuple[Array, bool]:
    """Span a variable's range, or list its values. Also say whether it is a factor."""
    terms = component.categorical_terms(variable) if component else {}
    is_factor = any(
        not isinstance(level, bool | pd.Interval)
        for each in terms.values()
        for level in each
    )
    distinct = np.unique(observed)
    if is_factor or (terms and len(distinct) <= _N_POINTS):
        return distinct, is_factor
    return np.linspace(observed.min(), observed.max(), _N_POINTS), False


def typical_rows(
    component: Component | None,
    table: ModelFrame,
    moving: dict[Hashable, Array],
    by: Hashable = None,
    fixed: Mapping[Hashable, object] | None = None,
) -> tuple[Hashable, dict[str, pd.DataFrame]]:
    """Return the factor that splits the curves, and each curve's rows by its level."""
    held, factors = dict(fixed or {}), {}
    compared: dict[Hashable, object] = {}
    # One of several responses has its own typical values, as of a baseline.
    rows = table.columns[WHICH] == held[WHICH] if WHICH in held else slice(None)
    for variable in component.formula.variables if component else []:
        assert component is not None
        key = variable.name if variable.role == "column" else str(variable)
        is_time = variable.role != "column" and f"later({variable.name})" in moving
        if variable.role in ("pair", "visit") or key in moving or is_time:
            continue
        if fixed and key in fixed:
            continue
        column = pd.Series(table.columns[variable.name])
        is_category = (
            bool(component.categorical_terms(variable)) or column.dtype.kind != "f"
        )
        own = column[rows]
        held[key] = own.value_counts().index[0] if is_category else own.mean()  # type: ignore[misc]
        if f"same({variable.name})" in component.formula.expressions and (
            variable.role in SIDES
        ):
            common = column.value_counts().index
            held[key] = common[0]
            if len(common) > 1 and by in (None, variable.name):
                compared.setdefault(variable.name, common[1])
        elif variable.name == by or (
            by is None and is_category and 1 < column.nunique() <= MOST_CURVES
        ):
            factors[key] = (
                merge_levels([Levels.of(Categories(column))], str(key)),
                variable,
            )
    index = None if moving else [0]
    for name, other in compared.items():
        return f"same({name})", {
            "yes": pd.DataFrame(moving | held),
            "no": pd.DataFrame(moving | held | {f"earlier({name})": other}),
        }
    if not factors or component is None:
        return None, {"": pd.DataFrame(moving | held, index)}
    # The factor whose curves differ in shape, such as the arm, is the one to show.
    name = max(factors, key=lambda key: _interacts(component, factors[key][1], moving))
    return name, {
        str(level): pd.DataFrame(moving | held | {name: level}, index)
        for level in factors[name][0]
    }


def held_values(
    curves: Mapping[str, pd.DataFrame], drawn: Sequence[Hashable]
) -> dict[Hashable, object]:
    """Return the values that all the curves of `typical_rows` share, but for those `drawn`."""
    first, *others = (rows.astype(object).iloc[0].to_dict() for rows in curves.values())
    return {
        name: value
        for name, value in first.items()
        if name not in drawn and all(other[name] == value for other in others)
    }


def _interacts(
    component: Component, variable: Variable, moving: dict[Hashable, Array]
) -> bool:
    """Return True if some term has both a variable and the one along the axis."""
    formula = component.formula
    used = (
        {v for code in term for v in formula.expressions[code].variables}
        for term in formula.terms
    )
    return any(
        variable in each and any(str(v) in moving for v in each) for each in used
    )
