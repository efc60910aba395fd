"""Which response a column of a design belongs to, and which terms the responses share."""

import re
from collections.abc import Hashable

from jmcm.design.components.component import Component
from jmcm.design.multivariate.stacking import Responses
from jmcm.formula.parsing import as_code
from jmcm.formula.scope import RESPONSE_PAIR


def split_column(name: str, responses: Responses | None) -> tuple[Hashable, str]:
    """Return the one response that a column is for, or None, and the rest of its name."""
    if responses is None:
        return None, name
    for key in responses.keys:
        for label in responses.labels:
            factor = re.escape(f"{as_code(key)}[{label}]")
            rest, found = re.subn(
                rf"^{factor}(:|$)|:{factor}(?=:|$)", "", name, count=1
            )
            if found:
                return label, rest or "Intercept"
    return None, name


def shared_terms(component: Component, responses: Responses) -> list[str]:
    """List the terms of a formula whose coefficients are the same for several responses."""
    formula, levels = component.formula, component.layout.coding.levels
    by_response = {
        name: expression
        for name, expression in formula.expressions.items()
        if any(v.name in responses.keys for v in expression.variables)
    }
    size = len(responses.labels)
    factors = {
        name
        for name, expression in by_response.items()
        if len(levels.get(name, ()))
        >= size ** (1 + (RESPONSE_PAIR in expression.variables))
    }
    crossed = [set(term) - factors for term in formula.terms if factors & set(term)]
    return [
        ":".join(term) or "Intercept"
        for term in formula.terms
        if by_response.keys().isdisjoint(term) and set(term) not in crossed
    ]
