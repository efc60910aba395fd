"""The penalties and the ANOVA parts of a formula's smooth terms."""

from dataclasses import dataclass

import numpy as np

from jmcm.formula.expression import Expression
from jmcm.formula.parsing import Formula
from jmcm.formula.transforms.smooth import Smooth
from jmcm.typing import Array


@dataclass(frozen=True)
class Penalty:
    """λ Σ weight × coefficient², over all the columns of a component.

    Attributes
    ----------
    term : str
    name : str
        The term, and which of its penalties this is if it has several.
    weights : ndarray
    """

    term: str
    name: str
    weights: Array


def list_penalties(expression: Expression, columns: Array, width: int) -> list[Penalty]:
    """Place a smooth's penalties among the `width` columns of its component."""
    smooth = expression.transform
    penalties = []
    for level, of_level in _curves(expression, columns):
        for template, diagonal in smooth.penalties.items():
            weights = np.zeros(width)
            weights[of_level] = diagonal
            which = f"[{template.format(*expression.arguments)}]"
            name = (
                expression.name + level + (which if len(smooth.penalties) > 1 else "")
            )
            penalties.append(Penalty(expression.name, name, weights))
    return penalties


def name_parts(expression: Expression, columns: Array) -> list[str]:
    """Name the main effect or interaction that each column belongs to."""
    effects = [
        ":".join(np.array(expression.arguments)[product > 0]) or "constant"
        for product in expression.transform.products
    ]
    return [
        effect + level
        for level, _ in _curves(expression, columns)
        for effect in effects
    ]


def _curves(expression: Expression, columns: Array) -> list[tuple[str, Array]]:
    levels = expression.transform.levels
    if levels is None:
        return [("", columns)]
    labels = [f"[{level}]" for level in levels]
    return list(zip(labels, np.split(columns, len(levels)), strict=True))


def averaged_factors(formula: Formula) -> dict[str, list[str]]:
    """Find the factors that have centred curves, by ``by=``, and those curves' variables.

    The coefficient of such a factor is its effect averaged over the variables.
    """
    found: dict[str, list[str]] = {}
    for curve in formula.expressions.values():
        if isinstance(curve.transform, Smooth) and curve.transform.envelope is None:
            for name, factor in formula.expressions.items():
                if factor.variables and factor.variables == curve.variables_of("by"):
                    along = [*found.get(name, ()), *curve.arguments]
                    found[name] = list(dict.fromkeys(along))
    return found


def decay_penalties(
    formula: Formula, terms: list[str], component: str
) -> list[Penalty]:
    """Check any terms with ``decay=True``, and penalize the intercept beside them."""
    decaying = [
        e
        for e in formula.expressions.values()
        if getattr(e.transform, "envelope", None)
    ]
    for expression in decaying:
        if component != "dependence" or expression.arguments[0] != "lag":
            raise ValueError(
                f"In the term {expression.name}: decay=True belongs to the dependence, and "
                "needs lag as the first variable, as in ps(lag, mid, decay=True)."
            )
    if not decaying or "Intercept" not in terms:
        return []
    name = decaying[0].name
    return [Penalty(name, f"{name}[intercept]", 1.0 * np.equal(terms, "Intercept"))]
