"""The reference grid: the rows whose fitted values marginal means average."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import check_choice, listing, unknown
from jmcm.core.batch import COMPONENTS
from jmcm.core.panel import Covariates
from jmcm.data.timescale import TimeScale
from jmcm.design.design import FEW_VALUES, Design
from jmcm.design.newdata import pair_covariates, read_inputs, read_pairs
from jmcm.design.spec import ModelSpec
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import FIRST, SIDES, Variable
from jmcm.typing import Array

_MOST_ROWS = 200_000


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
    """

    covariates: Covariates
    unconditioned: Array | None
    averages: sparse.csr_array
    index: pd.Index


def reference_grid(
    design: Design,
    component: str,
    shown: Sequence[Hashable],
    at: Mapping[Hashable, object],
    weights: str,
) -> ReferenceGrid:
    """Cross the `shown` variables with the other categories, holding numbers at their mean."""
    check_choice("component", component, COMPONENTS)
    check_choice("value of weights", weights, ("equal", "proportional"))
    variables = _variables(design.spec, component)
    for name in [*shown, *at]:
        if name not in variables and not (
            name in at and _places_a_pair(design.spec, name, component)
        ):
            raise unknown(f"variable of the {component}", name, variables)
    if len(set(shown)) < len(shown):
        raise ValueError(
            f"factor and by must be different variables; got {listing(shown)}."
        )

    values = {name: _listed(name, given) for name, given in at.items()}
    categories = []
    for name, variable in variables.items():
        if variable.role != "column" and name == FIRST.name:
            # Unless it is asked for, or the times settle it, the visit is not the first.
            if (
                name in shown
                or design.spec.schedule is None
                or design.spec.scale.name not in variables
            ):
                values.setdefault(name, pd.Index([False, True][: 1 + (name in shown)]))
            continue
        if variable.role == "pair" or (
            variable.role in SIDES and variable.name == design.spec.scale.name
        ):
            if name in shown and name not in at:
                raise ValueError(
                    f"Give the values of {name}, as in at={{{name!r}: [1, 2]}}."
                )
            continue
        summary = design.column_summary(variable.name)
        levels = pd.Index([], float) if summary.counts is None else summary.counts.index
        if _is_category(design.spec, component, variable, levels):
            categories += [name] * (name not in shown)
        elif name not in shown:
            values.setdefault(name, pd.Index([summary.mean]))
        elif name not in at and not 0 < len(levels) <= FEW_VALUES:
            raise ValueError(
                f"{name!r} has over {FEW_VALUES} distinct values. Say which to use, as in "
                f"at={{{name!r}: [...]}}."
            )
        if name not in values:
            values[name] = _as_given(design.spec, variable.name, levels)

    names = [*shown, *(name for name in values if name not in shown)]
    if math.prod(map(len, values.values())) > _MOST_ROWS:
        raise ValueError(
            f"The categories {listing(categories)} cross to more than {_MOST_ROWS:,} rows. "
            "Fix some of them with at=."
        )
    frame = pd.MultiIndex.from_product(
        [values[n] for n in names], names=names
    ).to_frame(False)
    index = pd.MultiIndex.from_product([values[n] for n in shown], names=shown)
    inputs = _read(design.spec, component, frame)
    shares = np.ones(len(frame) // len(index))
    if weights == "proportional" and categories:
        shares = _frequencies(design, [variables[n] for n in categories], inputs)[
            : len(shares)
        ]
    averages = sparse.kron(
        sparse.eye_array(len(index)), shares[None] / shares.sum(), "csr"
    )
    labels = index if len(shown) > 1 else index.get_level_values(0)

    learnt = design.spec.components.get(component)
    if learnt is None:
        return ReferenceGrid(
            pair_covariates(design.spec, inputs), None, averages, labels
        )
    raw = learnt.evaluate_new(inputs)
    unconditioned = raw.linear if learnt.aliases.names else None
    return ReferenceGrid(learnt.condition(raw), unconditioned, averages, labels)


def _variables(spec: ModelSpec, component: str) -> dict[Hashable, Variable]:
    listed = (
        spec.pair_variables
        if component == "dependence"
        else spec.components[component].formula.variables
    )
    return {v.name if v.role == "column" else str(v): v for v in listed}


def _places_a_pair(spec: ModelSpec, name: Hashable, component: str) -> bool:
    sides = [f"{side}({spec.scale.name})" for side in SIDES]
    return component == "dependence" and name in ("lag", "mid", *sides)


def _listed(name: Hashable, given: object) -> pd.Index:
    values = pd.Index(given if pd.api.types.is_list_like(given) else [given])
    if not len(values) or values.hasnans or values.has_duplicates:
        raise ValueError(f"at[{name!r}] must be one value, or a list of distinct ones.")
    return values


def _as_given(spec: ModelSpec, name: Hashable, levels: pd.Index) -> pd.Index:
    """Show a column's distinct values as the user had them."""
    if levels.dtype.kind != "f":
        return pd.Index(levels.tolist())
    is_time = name == spec.scale.name
    return (spec.scale if is_time else TimeScale(name)).to_labels(levels.to_numpy())


def _is_category(
    spec: ModelSpec, component: str, variable: Variable, seen: pd.Index
) -> bool:
    """Return True if a column is text, or numbers that the formula codes one by one."""
    learnt = spec.components.get(component)
    return (
        seen.dtype.kind != "f"
        or learnt is None
        or any(
            learnt.formula.expressions[name].variables == [variable]
            and len(levels) == len(seen)
            for name, levels in learnt.layout.coding.levels.items()
        )
    )


def _frequencies(design: Design, variables: list[Variable], inputs: Inputs) -> Array:
    counts = design.counts([variable.name for variable in variables]).to_dict()
    columns = [np.asarray(inputs.values[v], dtype=object) for v in variables]
    keys = zip(*columns, strict=True) if len(columns) > 1 else columns[0]
    frequencies = np.array([counts.get(key, 0) for key in keys], dtype=float)
    if not frequencies.any():
        raise ValueError(
            "No fitted row has the categories in at=. Use weights='equal'."
        )
    return frequencies


def _read(spec: ModelSpec, component: str, frame: pd.DataFrame) -> Inputs:
    if component == "dependence":
        needed = [
            str(v)
            for v in spec.pair_variables
            if v.role == "pair" and str(v) not in frame
        ]
        if needed and sum(_places_a_pair(spec, name, component) for name in frame) < 2:
            sides = [f"{side}({spec.scale.name})" for side in SIDES]
            wanted = sides if {"pair", "cell"} & set(needed) else needed
            raise ValueError(
                f"Say at which pairs of visits: give {listing(wanted)} in at=."
            )
        return read_pairs(spec, frame)[0]
    return read_inputs(spec, component, frame)[0]
