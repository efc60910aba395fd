"""The dependence formula, learnt on the pairs of each visit pattern."""

from collections.abc import Hashable
from functools import partial
from operator import attrgetter, methodcaller

import numpy as np

from jmcm.core.panel import Covariates
from jmcm.core.partitions import Partitions
from jmcm.data.frames import RowOrder
from jmcm.data.levels import Categories, Levels, merge_levels
from jmcm.data.visits import Visits
from jmcm.design.components.component import (
    Component,
    Settings,
    collective_error,
    learn_basis,
    learn_layout,
)
from jmcm.design.description import ModelDescription
from jmcm.design.pairs import LAG, Patterns, check_pairs
from jmcm.design.spec import ModelSpec
from jmcm.exceptions import FitError
from jmcm.formula.expression import Inputs
from jmcm.formula.parsing import Formula
from jmcm.formula.scope import FIRST, SIDES, Scope, Variable
from jmcm.typing import Array

_DEFAULT_DEGREE = 3
_ROUNDED_TIMES = 1e-4  # relative to the longest lag


def find_patterns(spec: ModelSpec, visits: Visits, variance: Covariates) -> Patterns:
    """Group the subjects whose covariances are equal for all parameter values."""
    description = spec.description
    if description.pair_columns:
        return Patterns.unshared(visits)
    variables = description.dependence.variables if description.dependence else []
    designs = [variance.linear, variance.kernel, *spec.by_row(visits.table).values()]
    designs += [] if variance.offset is None else [variance.offset]
    return Patterns.find(visits, designs, variables)


def learn_dependence(
    description: ModelDescription, patterns: Partitions, settings: Settings
) -> tuple[Component, Partitions, Partitions]:
    """Return the component, the patterns whose pairs it lists, and their design."""
    formula = description.dependence
    inputs = patterns.map(partial(_pair_inputs, description))
    if formula is None and description.time == RowOrder():
        formula = Formula.parse("1", Scope([], {}), "dependence")
    formula = formula or _default_dependence(inputs)
    layout, values = learn_layout(formula, inputs, settings)
    if layout.kernel_terms:
        raise FitError(
            "kernel() cannot be used in the dependence formula. Use ps(lag) or ss(lag)."
        )
    if layout.collective and any(patterns.collect(_has_missed)):
        raise collective_error(layout.collective[0], "on a schedule with gaps")
    if layout.collective:  # it must see each subject's pairs, not each pattern's
        patterns = patterns.map(attrgetter("visits")).map(Patterns.unshared)
        inputs = patterns.map(partial(_pair_inputs, description))
        layout, values = learn_layout(formula, inputs, settings)
    check_pairs(patterns.collect(methodcaller("demand", len(layout.coding.names))))
    component, raw = learn_basis(layout, inputs, values, "dependence")
    return component, patterns, raw.map(component.condition)


def redo_dependence(
    spec: ModelSpec, patterns: Partitions[Patterns]
) -> tuple[Partitions, Partitions]:
    """Rebuild the patterns and the design of `learn_dependence` from a learnt spec."""
    component = spec.components["dependence"]
    if component.layout.collective:
        patterns = patterns.map(attrgetter("visits")).map(Patterns.unshared)
    inputs = patterns.map(partial(_pair_inputs, spec.description))
    return patterns, inputs.map(component.evaluate).map(component.condition)


def check_needs_no_order(spec: ModelSpec, patterns: Patterns) -> None:
    """Refuse terms whose values would depend on the order of the rows in the frame."""
    description, component = spec.description, spec.components["dependence"]
    has_time = description.time != RowOrder()
    is_ordered = has_time and spec.scale.is_ordered
    if is_ordered and not len(patterns.visits.tied):
        return
    if is_ordered:
        reason = (
            f"subject {patterns.visits.label(patterns.visits.tied[0])} has tied times"
        )
    elif has_time:
        reason = f"the labels in {description.time!r} have no plain order"
    else:
        reason = "the model has no time="
    variables = component.formula.variables
    of_times: tuple[str, ...] = ("lag", "mid") if is_ordered else ()
    if has_time:
        of_times += ("pair",)
    for variable in [*variables, *description.variance.variables]:
        if variable == FIRST or (
            variable.role == "pair" and variable.name not in of_times
        ):
            raise FitError(
                f"{variable.name!r} needs the order of a subject's rows, and {reason}. "
                "Use terms that need none, such as same(x) in the dependence."
            )
    if not any(variable.role in SIDES for variable in variables):
        return
    given = component.evaluate(patterns.inputs(variables))
    try:
        swapped = component.evaluate(
            patterns.inputs(variables, "tied" if is_ordered else "all")
        )
    except ValueError:  # a level that only one of the two rows ever has
        swapped = None
    if swapped is None or not _are_equal(given, swapped):
        raise FitError(
            "The dependence formula changes if later() and earlier() change places, so it "
            f"needs the order of a subject's rows, and {reason}. Use terms that treat both "
            "rows alike, such as same(x) or I(abs(later(x) - earlier(x)))."
        )


def _are_equal(one: Covariates, other: Covariates) -> bool:
    return all(
        a is None
        or b is None
        or np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max(initial=0))
        for a, b in ((one.linear, other.linear), (one.offset, other.offset))
    )


def learn_groups(
    formula: Formula | None, visits: Partitions[Visits]
) -> dict[Variable, tuple[Hashable, ...]]:
    """Find the levels of the column by which a parametric correlation differs."""
    return {
        variable: merge_levels(
            visits.collect(partial(_levels, variable)), str(variable)
        )
        for variable in (formula.variables if formula else [])
    }


def names_a_column(formula: Formula) -> bool:
    """Return True if a dependence formula is just one column, as in ``arm`` or ``C(arm)``."""
    if len(formula.expressions) != 1 or len(formula.variables) != 1:
        return False
    (code,), (variable,) = formula.expressions, formula.variables
    spellings = str(variable.name), f"Q({variable.name!r})"
    bare = code.replace('"', "'")
    return variable.role == "column" and any(bare in (s, f"C({s})") for s in spellings)


def _levels(variable: Variable, visits: Visits) -> Levels:
    if len(changes := visits.changes_in(variable.name)):
        raise FitError(
            f"A parametric correlation can differ only between groups of subjects, and "
            f"{variable.name!r} varies within subject {visits.label(changes[0])}."
        )
    return Levels.of(Categories(visits.table.columns[variable.name]))


def _has_missed(patterns: Patterns) -> bool:
    return patterns.counts is not None


def _default_dependence(inputs: Partitions) -> Formula:
    degree = len(_well_apart(np.concatenate(inputs.collect(_some_lags)))) - 1
    text = f"poly(lag, {degree})" if degree else "1"
    return Formula.parse(text, Scope([], {}), "dependence")


def _some_lags(inputs: Inputs) -> Array:
    return _well_apart(inputs.values[LAG])


def _well_apart(lags: Array) -> Array:
    """Pick up to four lags that differ by more than the rounding of times in a file."""
    picked: list[float] = []
    gap = _ROUNDED_TIMES * lags.max(initial=0.0)
    while len(lags) and len(picked) <= _DEFAULT_DEGREE:
        picked.append(lags.max())
        lags = lags[lags < picked[-1] - gap]
    return np.array(picked)


def _pair_inputs(description: ModelDescription, patterns: Patterns) -> Inputs:
    if not description.pair_columns:
        return patterns.inputs(
            description.dependence.variables if description.dependence else [LAG]
        )
    n_pairs = patterns.inputs([]).n_rows
    n_given = len(next(iter(description.pair_columns.values())))
    if n_given != n_pairs:
        raise FitError(
            f"exog_dependence has {n_given} rows, but the complete rows make {n_pairs} "
            "pairs of visits. It needs a row for each."
        )
    return Inputs(
        {Variable(k): v for k, v in description.pair_columns.items()}, n_pairs
    )
