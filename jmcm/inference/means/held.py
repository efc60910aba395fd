"""Words for the values at which marginal means hold the variables that they do not show."""

import ast
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from jmcm.arguments import held_number, joined, quote
from jmcm.formula.parsing import Formula
from jmcm.formula.scope import Variable


def describe_held(
    values: Mapping[Hashable, pd.Index],
    by_response: Sequence[Hashable],
    weights: str,
    scale: str = "",
) -> str:
    """Say which variables are held at one value, and which are averaged over.

    Those in `by_response` are held at each response's own mean. Any average is
    taken on `scale`.
    """
    held = [
        f"{name} at its mean for the response"
        if name in by_response
        else f"{name} = {_as_text(own)}"
        for name, own in values.items()
        if len(own) == 1
    ]
    if averaged := [str(name) for name, own in values.items() if len(own) > 1]:
        kind = "equally weighted" if weights == "equal" else "weighted"
        held.append(f"the {kind} average over {joined(averaged)}")
        held[-1] += f" (on the scale of {scale})" * bool(scale)
    return ", ".join(held)


def effect_modifiers(
    formula: Formula,
    variables: Mapping[Hashable, Variable],
    compared: Sequence[Hashable],
    slope: Hashable,
) -> set[Hashable]:
    """Name the variables on whose values a slope, or a contrast of the `compared`, depends."""
    changing = {
        variables.get(name) for name in (compared if slope is None else [slope])
    }
    found: set[Variable] = set()
    for term in formula.terms:
        expressions = [formula.expressions[code] for code in term]
        if any(changing.intersection(each.variables) for each in expressions):
            for each in expressions:
                # The slope of a straight line is the same all along it.
                if not (
                    isinstance(each.tree, ast.Name) and {*each.variables} <= changing
                ):
                    found.update(each.variables)
    return {name for name, variable in variables.items() if variable in found}


def _as_text(value: pd.Index) -> str:
    return held_number(value[0]) if value.dtype.kind in "fiu" else quote(value[0])
