"""Words for the values at which marginal means hold the variables that they do not show."""

import ast
import warnings
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level, held_number, joined, listing, quote
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.time_courses import TimeCourse
from jmcm.design.design import Design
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


def warn_of_held_copies(
    design: Design,
    values: Mapping[Hashable, pd.Index],
    shown: Sequence[Hashable],
    others: Mapping[Hashable, pd.Index],
) -> str:
    """Warn if the time moves while a column that restates it is held, or the reverse.

    Returns the warning's text, which is empty if there is none.
    """
    time, columns = design.spec.scale.name, design.spec.description.all_columns
    moving = [name for name in shown if name in values and name in columns]
    held = [name for name in others if name in columns and name not in moving]
    if not (moving and held and design.panels.is_local):
        return ""
    known = KnownCovariates.of(
        design.visits, moving + held, design.spec.scale, design.grid
    )
    courses = design.courses_among(known)
    # A step, such as a period, leaves the time free to move within it.
    copies = [time] + [
        name
        for name, course in courses.items()
        if isinstance(course, TimeCourse) and course.times_of(course.values) is not None
    ]
    moving, held = (
        [name for name in each if name in copies] for each in (moving, held)
    )
    if not (moving and held):
        return ""
    text = (
        f"In the data {listing(held)} follows {moving[0]!r}, but here it does not move with "
        "it, so these values leave out its share. Write it in the formula as a function of "
        f"{moving[0]!r}."
    )
    warnings.warn(text, SpecificationWarning, stacklevel=caller_level())
    return text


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
