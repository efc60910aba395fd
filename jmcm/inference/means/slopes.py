"""Derivatives of a formula's columns in one variable, by differences that are verified.

The step is divided by ten until the differences on each side of a row have settled. A row
whose two sides disagree is at a step or a corner, and has no derivative.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import listing
from jmcm.design.components.component import Component
from jmcm.design.design import Design
from jmcm.design.pairs import BY_POSITION
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import Variable
from jmcm.typing import Array

_FIRST_STEP = 1e-5  # of the variable's standard deviation
_N_STEPS = 9
_TOLERANCE = 1e-5
_NEGLIGIBLE = 1e-6  # of a column's typical slope
_LEAST_STEP = 1e-13  # of the variable's value
# The weights of a second-order difference, on the values 0, 1 and 2 steps from a row.
_ONE_SIDED = np.array([-1.5, 2.0, -0.5])


def differentiate(
    design: Design, component: str, moving: Sequence[Variable], inputs: Inputs
) -> tuple[Inputs, sparse.csr_array]:
    """Return rows near the given ones, and the weights that turn their values into slopes.

    The slope is in the first of the `moving` variables, and any others move with it.
    """
    learnt = design.spec.components.get(component)
    spread = _spread(design, learnt, component, moving[0], inputs)
    steps = np.full((2, inputs.n_rows), _FIRST_STEP * spread)
    if learnt is not None:
        steps = _settled_steps(learnt, moving, inputs, spread)
    # Where the formula is defined on only one side, the difference is one-sided.
    is_central, sign = (
        ~np.isnan(steps).any(axis=0),
        np.where(np.isnan(steps[0]), -1.0, 1.0),
    )
    step = np.fmin(*steps) * sign
    places = np.where(
        is_central, np.array([[1.0], [-1.0], [0.0]]), np.arange(3.0)[:, None]
    )
    weights = np.where(
        is_central, np.array([[0.5], [-0.5], [0.0]]), _ONE_SIDED[:, None]
    )
    rows = np.tile(np.arange(inputs.n_rows), 3)
    moved = _moved(inputs.take(rows), moving, (places * step).ravel())
    entries = (weights / step).ravel(), (rows, np.arange(len(rows)))
    return moved, sparse.csr_array(entries, (inputs.n_rows, len(rows)))


def _spread(
    design: Design,
    learnt: Component | None,
    component: str,
    variable: Variable,
    inputs: Inputs,
) -> float:
    """Return the typical change of a variable, refusing one that has no slope."""
    levels = learnt.categorical_terms(variable).values() if learnt else []
    is_factor = any(
        not isinstance(level, bool | pd.Interval) for each in levels for level in each
    )
    if (
        is_factor
        or inputs.values[variable].dtype.kind != "f"
        or variable.name in BY_POSITION
    ):
        raise ValueError(
            f"slope= needs a numeric variable, and the {component} treats {str(variable)!r} "
            "as a category. Compare its levels with contrast('consecutive')."
        )
    is_pair = variable.role == "pair"
    spread = (
        design.stats.longest_lag if is_pair else design.column_summary(variable.name).sd
    )
    return spread if spread > 0 else 1.0


def _settled_steps(
    learnt: Component, moving: Sequence[Variable], inputs: Inputs, spread: float
) -> Array:
    """Find each row's step above and below, which is NaN where the formula is undefined."""
    variable = moving[0]
    here, x = _columns(learnt, inputs), inputs.values[variable]
    typical = np.sqrt(np.mean(here**2, axis=0))
    typical[learnt.kept] = np.linalg.norm(learnt.triangle, axis=0)
    floor = _NEGLIGIBLE * typical / spread
    steps = np.full((2, inputs.n_rows), np.nan)
    slopes = np.full((2, *here.shape), np.nan)
    is_defined = np.zeros(steps.shape, dtype=bool)
    for side, sign in enumerate((1.0, -1.0)):
        rows = np.arange(inputs.n_rows)
        for step in sign * _FIRST_STEP * spread / 10.0 ** np.arange(_N_STEPS):
            rows = rows[np.abs(step) > _LEAST_STEP * np.abs(x[rows])]
            if not len(rows):
                break
            near = (
                _where_defined(
                    learnt,
                    variable,
                    _moved(inputs.take(rows), moving, k * step),
                    here.shape[1],
                )
                for k in (1, 2)
            )
            slope = (
                np.tensordot(_ONE_SIDED[1:], [each - here[rows] for each in near], 1)
                / step
            )
            is_defined[side, rows] |= ~np.isnan(slope).any(axis=1)
            is_settled = _agree(slope, slopes[side, rows], floor)
            steps[side, rows[is_settled]] = 10 * abs(step)
            slopes[side, rows] = slope
            rows = rows[~is_settled]
    is_smooth = (is_defined == ~np.isnan(steps)).all(axis=0) & is_defined.any(axis=0)
    is_smooth &= ~is_defined.all(axis=0) | _agree(
        slopes[0], slopes[1], floor, 10 * _TOLERANCE
    )
    if not is_smooth.all():
        raise ValueError(
            f"There is no slope at {variable} = {listing(np.unique(x[~is_smooth]), 4)}: the "
            "formula has a step, a corner or an infinite derivative there. Give another "
            "value in at=, or contrast the means at two values."
        )
    return steps


def _agree(
    one: Array, other: Array, floor: Array, tolerance: float = _TOLERANCE
) -> Array:
    return (np.abs(one - other) <= tolerance * np.abs(one) + floor).all(axis=1)


def _moved(inputs: Inputs, moving: Sequence[Variable], change: Array | float) -> Inputs:
    moved = {variable: inputs.values[variable] + change for variable in moving}
    return replace(inputs, values={**inputs.values, **moved})


def _columns(learnt: Component, inputs: Inputs) -> Array:
    raw = learnt.evaluate_new(inputs)
    return np.column_stack(
        [raw.linear, raw.kernel, *([] if raw.offset is None else [raw.offset])]
    )


def _where_defined(
    learnt: Component, variable: Variable, inputs: Inputs, width: int
) -> Array:
    """Evaluate the columns, with NaN at the values of the variable that a term refuses."""
    try:
        return _columns(learnt, inputs)
    except ValueError:
        x, columns = inputs.values[variable], np.full((inputs.n_rows, width), np.nan)
    distinct = np.unique(x)
    if len(distinct) > 1:
        is_low = x < distinct[len(distinct) // 2]
        for rows in map(np.flatnonzero, (is_low, ~is_low)):
            columns[rows] = _where_defined(learnt, variable, inputs.take(rows), width)
    return columns
