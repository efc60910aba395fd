"""Rows on which to draw a fitted component: one variable moves, the rest are typical."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jmcm.data.model_frame import ModelFrame
from jmcm.design.components.component import Component
from jmcm.formula.scope import Variable
from jmcm.typing import Array

_N_POINTS = 200
_MOST_CURVES = 6


def axis_values(
    component: Component | None, variable: Variable, observed: Array
) -> Array:
    """Span a variable's range, or list its values if the formula makes it a category."""
    if component is not None and variable in _as_categories(component):
        distinct = np.unique(observed)
        if len(distinct) <= _N_POINTS or not _only_compared(component, variable):
            return distinct
    return np.linspace(observed.min(), observed.max(), _N_POINTS)


def typical_rows(
    component: Component | None, table: ModelFrame, moving: dict[Hashable, Array]
) -> list[tuple[str | None, pd.DataFrame]]:
    """Make the rows of one curve, or of one for each level of the first category."""
    if component is None:
        return [(None, pd.DataFrame(moving))]
    categories = _as_categories(component)
    held, split = {}, None
    for variable in component.formula.variables:
        key = variable.name if variable.role == "column" else str(variable)
        if (
            variable.role in ("pair", "visit")
            or key in moving
            or _is_time(variable, moving)
        ):
            continue
        column = pd.Series(table.columns[variable.name])
        is_category = variable in categories or column.dtype.kind != "f"
        held[key] = column.mode().iloc[0] if is_category else column.mean()
        if split is None and is_category and 1 < column.nunique() <= _MOST_CURVES:
            split = key, column.drop_duplicates().sort_values().tolist()
    if split is None:
        return [(None, pd.DataFrame(moving | held))]
    name, levels = split
    return [
        (
            f"{name} = {level:g}" if isinstance(level, float) else f"{name} = {level}",
            pd.DataFrame(moving | held | {name: level}),
        )
        for level in levels
    ]


def _is_time(variable: Variable, moving: dict[Hashable, Array]) -> bool:
    return f"later({variable.name})" in moving and variable.role != "column"


def _as_categories(component: Component) -> set[Variable]:
    expressions = component.formula.expressions
    return {
        v
        for name in component.layout.coding.levels
        for v in expressions[name].variables
    }


def _only_compared(component: Component, variable: Variable) -> bool:
    """Return True if its categories are just true and false, as in ``I(day == 0)``."""
    return all(
        all(isinstance(level, bool) for level in levels)
        for name, levels in component.layout.coding.levels.items()
        if variable in component.formula.expressions[name].variables
    )
