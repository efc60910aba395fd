"""The reference grid: the rows whose fitted values marginal means average."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import check_choice, listing, unknown
from jmcm.core.memory import check_limit
from jmcm.core.panel import Covariates
from jmcm.data.encodings import decoded
from jmcm.data.timescale import TimeScale
from jmcm.design.design import Design
from jmcm.design.newdata import pair_covariates, read_inputs, read_pairs
from jmcm.design.spec import ModelSpec
from jmcm.design.summaries import FEW_VALUES
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import FIRST, SIDES, Variable
from jmcm.inference.means.by_response import response_keys, stack_grid
from jmcm.inference.means.held import (
    describe_held,
    effect_modifiers,
    warn_of_held_copies,
)
from jmcm.inference.means.slopes import differentiate
from jmcm.typing import Array

_MOST_ROWS = 200_000

#: For the name of each ``within(x)``: the variable x, and its subject's mean.
Deviations = dict[str, tuple[Variable, Variable]]


@dataclass(frozen=True)
class ReferenceGrid:
    """Rows, and the weights that turn their fitted values into marginal means.

    Attributes
    ----------
    covariates : Covariates
    unconditioned : ndarray or None
        The rows' columns in the layout, if some of those were dropped as aliased.
    averages : sparse array
        A row for each mean.
    index : Index
        Their labels: the levels of `by`, and within those of the factor.
    exposure : str
        The values at which the variables of any offset are held.
    columns : dict or None
        The rows' variables, from which a mixed model's effects get their design.
    held : str
        What is done with the other variables that do not label the means.
    held_in_tests : str
        The same, for those variables alone that do not cancel from contrasts and slopes.
    warning : str
        What a table must repeat about these rows.
    """

    covariates: Covariates
    unconditioned: Array | None
    averages: sparse.csr_array
    index: pd.Index
    exposure: str = ""
    columns: Mapping[Hashable, pd.Series] | None = None
    held: str = ""
    held_in_tests: str = ""
    warning: str = ""


def reference_grid(
    design: Design,
    component: str,
    shown: Sequence[Hashable],
    at: Mapping[Hashable, object],
    weights: str,
    slope: Hashable = None,
) -> ReferenceGrid:
    """Cross the `shown` variables with the other categories, holding numbers at their mean."""
    design.spec.check_component(component)
    check_choice("value of weights", weights, ("equal", "proportional"))
    spec, variables = design.spec, _variables(design.spec, component)
    deviations = _deviations(spec, component)
    variables |= {name: column for name, (column, _) in deviations.items()}
    is_previous = component == "dependence" and spec.description.most_steps
    counting = ["step"] if is_previous and "step" in at else []
    if slope in response_keys(spec):
        raise ValueError(
            f"slope= needs a numeric variable, and {slope!r} is a category."
        )
    for name in [*shown, *at, *[slope] * (slope is not None)]:
        if name not in [*variables, *response_keys(spec), *counting] and not (
            name in at and _places_a_pair(spec, name, component)
        ):
            raise unknown(f"variable of the {component}", name, variables)
    values, categories = _grid_values(design, component, shown, at)
    held = _hold_deviations(deviations, values, shown, at)
    frame, labels = cross(values, shown, at)
    for name, (column, mean) in held.items():
        frame[_name(column)] = frame[_name(mean)] + frame[name]
    frame, by_response = stack_grid(design, component, frame, [*shown, *at])
    inputs = _read(spec, component, frame)
    shares = np.ones(len(frame))
    if weights == "proportional" and categories:
        shares = frequencies_of(design, [variables[n] for n in categories], inputs)
    if component == "mean":
        shares = shares * _nested_shares(design, inputs, weights == "equal")
    averages = as_averages(shares.reshape(len(labels), -1))
    if slope is not None:
        # A column moves with its subject's mean, so that within(x) stays as it is.
        moving = [variables[slope]]
        moving += [column for column, mean in deviations.values() if mean == moving[0]]
        inputs, differences = differentiate(design, component, moving, inputs)
        averages = sparse.csr_array(averages @ differences)
    learnt = spec.components.get(component)
    others = {
        name: own
        for name, own in values.items()
        if name not in [*shown, *response_keys(spec)]
    }
    if learnt is None:
        described = describe_held(others, by_response, weights)
        covariates = pair_covariates(spec, inputs)
        return ReferenceGrid(
            covariates, None, averages, labels, held=described, held_in_tests=described
        )
    raw = learnt.evaluate_new(inputs)
    exposures = {
        variable.name: others.pop(variable.name)
        for name in learnt.formula.offsets
        for variable in learnt.formula.expressions[name].variables
        if _is_one_number(others.get(variable.name))
    }
    compared = [name for name in shown if name not in response_keys(spec)]
    modifiers = effect_modifiers(learnt.formula, variables, compared, slope)
    if shown and shown[-1] in response_keys(spec) and slope is None:
        modifiers = set(others)  # since each response has its own coefficients
    return ReferenceGrid(
        learnt.condition(raw),
        raw.linear if learnt.aliases.names else None,
        averages,
        labels,
        describe_held(exposures, by_response, weights),
        dict(frame.items()),
        describe_held(others, by_response, weights),
        describe_held(
            {name: own for name, own in others.items() if name in modifiers},
            by_response,
            weights,
        ),
        warn_of_held_copies(design, values, [*shown, slope], others),
    )


def _is_one_number(values: pd.Index | None) -> bool:
    return values is not None and len(values) == 1 and values.dtype.kind in "fiu"


def _grid_values(
    design: Design,
    component: str,
    shown: Sequence[Hashable],
    at: Mapping[Hashable, object],
) -> tuple[dict[Hashable, pd.Index], list[Hashable]]:
    """Return each variable's values on the grid, and the categories to average over."""
    spec, variables = design.spec, _variables(design.spec, component)
    values = {name: listed_values(name, given) for name, given in at.items()}
    categories = []
    for name, variable in variables.items():
        if name in response_keys(spec):  # whose levels are always in `at`
            continue
        if variable.role != "column" and name == FIRST.name:
            # Unless it is asked for, or the times settle it, the visit is not the first.
            if (
                name in shown
                or spec.schedule is None
                or spec.scale.name not in variables
            ):
                values.setdefault(name, pd.Index([False, True][: 1 + (name in shown)]))
            continue
        if variable.role == "pair" or (
            variable.role in SIDES and variable.name == spec.scale.name
        ):
            if name in shown and name not in at:
                raise ValueError(
                    f"Give the values of {name}, as in at={{{name!r}: [1, 2]}}."
                )
            continue
        is_category = design.is_category(component, variable)
        if is_category and name not in shown:
            categories.append(name)
        if name not in values:
            values[name] = default_values(design, variable, is_category, name in shown)
    return values, categories


def default_values(
    design: Design, variable: Variable, is_category: bool, is_shown: bool
) -> pd.Index:
    """Return a variable's levels, its few distinct values, or else its mean."""
    summary, name = design.column_summary(variable.name), _name(variable)
    if not is_category and not is_shown:
        return pd.Index([summary.mean])
    advice = f"Say which to use, as in at={{{name!r}: [...]}}."
    if summary.counts is None and is_category:
        raise ValueError(
            f"This fit was saved with data=False, without the values of {name!r}. {advice}"
        )
    if summary.counts is None or (
        is_shown
        and (
            summary.is_binned or (not is_category and len(summary.counts) > FEW_VALUES)
        )
    ):
        raise ValueError(f"{name!r} has over {FEW_VALUES} distinct values. {advice}")
    return _as_given(design.spec, variable.name, summary.counts.index)


def cross(
    values: Mapping[Hashable, pd.Index],
    shown: Sequence[Hashable],
    at: Mapping[Hashable, object],
) -> tuple[pd.DataFrame, pd.Index]:
    """Return every combination of some values, and the labels of the `shown` ones."""
    _check_size(values, at)
    names = [*shown, *(name for name in values if name not in shown)]
    rows = pd.MultiIndex.from_product([values[n] for n in names], names=names)
    labels = pd.MultiIndex.from_product([values[n] for n in shown], names=list(shown))
    return rows.to_frame(False), labels if len(shown) > 1 else labels.get_level_values(
        0
    )


def _deviations(spec: ModelSpec, component: str) -> Deviations:
    learnt = spec.components.get(component)
    found = learnt.formula.deviations if learnt else {}
    return {
        str(Variable(f"within({column.name})", column.role)): (column, mean)
        for column, mean in found.items()
    }


def _hold_deviations(
    deviations: Deviations,
    values: dict[Hashable, pd.Index],
    shown: Sequence[Hashable],
    at: Mapping[Hashable, object],
) -> Deviations:
    """Put ``within(x)`` on the grid in place of x, unless the user has named x itself."""
    held = {}
    for name, (column, mean) in deviations.items():
        if _name(column) in [*shown, *at]:
            if name in [*shown, *at]:
                raise ValueError(
                    f"Give {_name(column)!r} or {name!r}, and not both: each follows from the "
                    "other and the subject's mean."
                )
            continue
        if name in shown and name not in at:
            raise ValueError(
                f"Give the values of {name}, as in at={{{name!r}: [-1, 1]}}."
            )
        if len(values.get(_name(column), ())) == 1:
            del values[_name(column)]
            values.setdefault(name, pd.Index([0.0]))
            held[name] = column, mean
    return held


def _check_size(
    values: Mapping[Hashable, pd.Index], at: Mapping[Hashable, object]
) -> None:
    n_rows = math.prod(map(len, values.values()))
    n_given = math.prod(len(values[name]) for name in at)
    others = [name for name in values if name not in at and len(values[name]) > 1]
    if n_given**2 > n_rows:
        cause, advice = "The values in at=", "Give fewer values."
    else:
        cause, advice = (
            f"The categories {listing(others)}",
            "Fix some of them with at=.",
        )
    check_limit(n_rows, _MOST_ROWS, f"{cause} cross to {n_rows:,} rows", advice)


def frequencies_of(design: Design, variables: list[Variable], inputs: Inputs) -> Array:
    """Count the fitted rows that have each grid row's categories."""
    counts = design.counts([variable.name for variable in variables]).to_dict()
    columns = [np.asarray(inputs.values[v], dtype=object) for v in variables]
    keys = zip(*columns, strict=True) if len(columns) > 1 else columns[0]
    frequencies = np.array([counts.get(key, 0) for key in keys], dtype=float)
    if not frequencies.any():
        raise ValueError(
            "No fitted row has the categories in at=. Use weights='equal'."
        )
    return frequencies


def _nested_shares(design: Design, inputs: Inputs, is_equal: bool) -> Array:
    """Weight the levels of a nested factor within their own parent level, and nowhere else."""
    shares = np.ones(inputs.n_rows)
    for name, (parent, parent_of) in design.nesting.items():
        inner, outer = (
            pd.Series(np.asarray(inputs.values[Variable(n)], dtype=object))
            for n in (name, parent)
        )
        exists = inner.map(parent_of) == outer
        n_levels = (
            inner.where(exists).groupby(pd.factorize(outer)[0]).transform("nunique")
        )
        shares *= (exists / np.maximum(n_levels, 1) if is_equal else exists).to_numpy(
            float
        )
    return shares


def as_averages(shares: Array) -> sparse.csr_array:
    """Turn the shares of each mean's rows into its weights on the whole grid."""
    # A combination that does not exist keeps its rows, and is found to be not estimable.
    shares = np.where(shares.any(axis=1, keepdims=True), shares, 1.0)
    weights = (shares / shares.sum(axis=1, keepdims=True)).ravel()
    starts = np.arange(len(shares) + 1) * shares.shape[1]
    return sparse.csr_array((weights, np.arange(shares.size), starts))


def _variables(spec: ModelSpec, component: str) -> dict[Hashable, Variable]:
    listed = (
        spec.pair_variables
        if component == "dependence"
        else spec.components[component].formula.variables
    )
    return {_name(variable): variable for variable in listed}


def _name(variable: Variable) -> Hashable:
    return variable.name if variable.role == "column" else str(variable)


def _places_a_pair(spec: ModelSpec, name: Hashable, component: str) -> bool:
    sides = [f"{side}({spec.scale.name})" for side in SIDES]
    return component == "dependence" and name in ("lag", "mid", *sides)


def listed_values(name: Hashable, given: Any) -> pd.Index:
    """Read the values that ``at`` gives a variable."""
    values = pd.Index(given if pd.api.types.is_list_like(given) else [given])
    values = pd.Index(decoded(pd.Series(values)))
    if not len(values) or values.hasnans or values.has_duplicates:
        raise ValueError(f"at[{name!r}] must be one value, or a list of distinct ones.")
    return values


def _as_given(spec: ModelSpec, name: Hashable, levels: pd.Index) -> pd.Index:
    """Show a column's distinct values as the user had them."""
    if levels.dtype.kind != "f":
        return pd.Index(levels.tolist())
    is_time = name == spec.scale.name
    return (spec.scale if is_time else TimeScale(name)).to_labels(levels.to_numpy())


def _read(spec: ModelSpec, component: str, frame: pd.DataFrame) -> Inputs:
    if component == "dependence":
        needed = [
            str(v)
            for v in spec.pair_variables
            if v.role == "pair" and str(v) not in frame
        ]
        if needed and sum(_places_a_pair(spec, name, component) for name in frame) < 2:
            sides = [f"{side}({spec.scale.name})" for side in SIDES]
            wanted = sides if {"pair", "cell", "stacked cell"} & set(needed) else needed
            raise ValueError(
                f"Say at which pairs of visits: give {listing(wanted)} in at=."
            )
        return read_pairs(spec, frame)[0]
    return read_inputs(spec, component, frame)[0]
