"""A formula's text, read into terms and factors."""

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from keyword import iskeyword
from typing import Self

from patsy import PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from jmcm.formula.aliases import SPELLINGS, SYNTAX_HINTS
from jmcm.formula.expression import Expression
from jmcm.formula.patsy_internals import evaluate_tree
from jmcm.formula.scope import Scope, Variable
from jmcm.formula.text import outside_strings, without_strings

Term = tuple[str, ...]  # the names of its factors; none for the intercept


@dataclass(frozen=True)
class Formula:
    """The terms of one component.

    Attributes
    ----------
    text : str
        As the user wrote it.
    terms : tuple
    expressions : dict
        By name.
    response : Expression or None
    """

    text: str
    terms: tuple[Term, ...]
    expressions: dict[str, Expression]
    response: Expression | None = None

    @classmethod
    def parse(cls, text: str, scope: Scope, component: str) -> Self:
        if not isinstance(text, str):
            raise ValueError(
                f"The {component} formula must be a string; got {type(text).__name__}."
            )
        left, terms = _read(text)
        if left and component != "mean":
            raise ValueError(
                f"The {component} formula {text!r} must have nothing before its ~."
            )
        if left and (len(left) > 1 or len(left[0]) != 1):
            raise ValueError(
                f"{text!r} must have one response. For arithmetic write I(a + b) ~ ..."
            )

        codes = dict.fromkeys(code for term in terms for code in term)
        expressions = {code: Expression(code, scope, component) for code in codes}
        for term in terms:
            kinds = [expressions[code].kind for code in term]
            if len(term) > 1 and any(kind and kind.stands_alone for kind in kinds):
                raise ValueError(
                    f"In {':'.join(term)}, a smooth cannot be part of an interaction. "
                    "Use its by=, as in ps(time, by=group)."
                )
        for term in terms:
            if len(term) > 1 and any(expressions[code].is_offset for code in term):
                raise ValueError(
                    f"In {':'.join(term)}, an offset cannot be part of an interaction. Put "
                    "the product inside it."
                )
        terms = tuple(t for t in terms if not (t and expressions[t[0]].is_offset))
        response = Expression(left[0][0], scope, "mean") if left else None
        return cls(text.strip(), terms, expressions, response)

    @classmethod
    def of_columns(
        cls, names: Iterable[str], scope: Scope, response: str | None = None
    ) -> Self:
        """Take columns as they are, with no intercept added."""

        def expression(name: str) -> Expression:
            return Expression(f"Q({name!r})", scope, "mean", name)

        expressions = {name: expression(name) for name in names}
        text = (f"{response} ~ " if response else "") + " + ".join(["0", *expressions])
        terms = tuple((name,) for name in expressions)
        return cls(text, terms, expressions, expression(response) if response else None)

    def without(self, removed: Collection[Term]) -> Self:
        """Leave out some terms, and write the text again."""
        terms = tuple(term for term in self.terms if term not in removed)
        names = [*(name for term in terms for name in term), *self.offsets]
        written = [":".join(term) for term in terms if term] + self.offsets
        if () not in terms:
            written.insert(0, "0")
        left = f"{self.response.name} ~ " if self.response else ""
        expressions = {name: self.expressions[name] for name in names}
        return type(self)(
            left + (" + ".join(written) or "1"), terms, expressions, self.response
        )

    @property
    def offsets(self) -> list[str]:
        """The expressions whose coefficient is 1. They are not among the `terms`."""
        return [
            name
            for name, expression in self.expressions.items()
            if expression.is_offset
        ]

    @property
    def variables(self) -> list[Variable]:
        """The variables on the right side."""
        expressions = self.expressions.values()
        return list(
            dict.fromkeys(v for expression in expressions for v in expression.variables)
        )

    @property
    def deviations(self) -> dict[Variable, Variable]:
        """For each ``within(x)``, the variable x and the subject's mean that it is less."""
        return {
            column: mean
            for expression in self.expressions.values()
            for column, mean in expression.deviations.items()
        }

    @property
    def columns(self) -> list[Hashable]:
        """The columns of the frame that the right side reads."""
        return [v.name for v in self.variables if v.role not in ("pair", "visit")]

    @property
    def used_as_text(self) -> set[Hashable]:
        """The columns that are used only in ways that are valid for text."""
        expressions = self.expressions.values()
        others = {
            variable.name
            for expression in expressions
            for variable in expression.variables
            if variable.name not in expression.used_as_text
        }
        return set(self.columns) - others


def left_side(text: object) -> str | None:
    """Return the code of a formula's one response, or None if it has not exactly one."""
    left = _read(text)[0] if isinstance(text, str) else ()
    return left[0][0] if len(left) == 1 and len(left[0]) == 1 else None


def spelling(name: str) -> str:
    """Normalize a term's name, so that spacing and ^ for ** make no difference."""
    return "".join(str(name).split()).replace("^", "**")


def as_code(name: Hashable) -> str:
    """Write a column's name as a formula must."""
    is_plain = isinstance(name, str) and name.isidentifier() and not iskeyword(name)
    return str(name) if is_plain else f"Q({name!r})"


@lru_cache(maxsize=256)  # searches and simulations read one formula many times
def _read(text: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    source = text
    for pattern, replacement in SPELLINGS.items():
        source = outside_strings(source, pattern, replacement)
    source = outside_strings(source, r"\^", lambda _: "**")
    for pattern, hint in SYNTAX_HINTS.items():
        if re.search(pattern, without_strings(source)):
            raise ValueError(f"Cannot read the formula {text!r}. {hint}.")
    try:
        tree = parse_formula(source)
        nodes = [tree]
        for node in nodes:
            _check_powers(node)
            nodes += node.args
        description = evaluate_tree(tree)
    except (PatsyError, SyntaxError) as error:
        raise ValueError(f"Cannot read the formula {text!r}: {error}") from error
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in terms)
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def _check_powers(node: ParseNode) -> None:
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        base, power = node.args[0].token.extra, node.args[1].origin.relevant_code()
        raise ValueError(
            f"In a formula {base}^{power} crosses {base} with itself, which leaves "
            f"just {base}. For the power write I({base}^{power})."
        )
    # (x - 1)^2 reads as "x without an intercept, crossed with itself".
    if node.type == "**" and any(p.type in ("ONE", "ZERO") for p in node.args[0].args):
        raise ValueError("In a formula ^ crosses terms. For a power use I().")
