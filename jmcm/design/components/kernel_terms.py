"""The kernel terms of a formula, which together make one local regression."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.core.panel import Window
from jmcm.exceptions import FitError
from jmcm.formula.coding import Values
from jmcm.formula.expression import Expression
from jmcm.formula.parsing import Formula
from jmcm.formula.transforms.kernel import Kernel
from jmcm.typing import Array


@dataclass(frozen=True)
class KernelTerms:
    """Kernel terms in one variable, with one window.

    Attributes
    ----------
    expressions : list of Expression
    window : Window
    has_intercept : bool
        Whether a term without ``by`` takes the intercept's place.
    """

    expressions: Sequence[Expression]
    window: Window
    has_intercept: bool

    @classmethod
    def of(cls, formula: Formula) -> Self | None:
        expressions = [f for f in formula.expressions.values() if f.kind is Kernel]
        if not expressions:
            return None
        windows = [expression.transform.window for expression in expressions]
        bandwidths = {window.bandwidth for window in windows} - {None}
        shapes = {window.shape for window in windows} - {None}
        variables = {ast.dump(_variable(expression)) for expression in expressions}
        if max(len(bandwidths), len(shapes), len(variables)) > 1:
            raise FitError(
                "The kernel terms of a formula are fitted together, so they need the "
                "same variable, bandwidth and shape, as in kernel(t) + kernel(t, by=x). "
                "For curves in several variables use ps()."
            )
        for expression in expressions:
            _check_not_absorbed(formula, expression)
        window = Window(next(iter(bandwidths), None), next(iter(shapes), None))
        return cls(expressions, window, any(f.transform.is_plain for f in expressions))

    @property
    def names(self) -> list[str]:
        """A name for each varying coefficient."""
        return [f.name + suffix for f in self.expressions for suffix in _suffixes(f)]

    @property
    def terms(self) -> list[str]:
        """The term of each varying coefficient."""
        return [
            expression.name
            for expression in self.expressions
            for _ in _suffixes(expression)
        ]

    def matrix(self, values: Values) -> Array:
        """Stack the smoothing variable and the varying columns."""
        blocks = [
            np.asarray(values[expression.name]) for expression in self.expressions
        ]
        return np.column_stack([blocks[0][:, 0], *(block[:, 1:] for block in blocks)])


def _suffixes(expression: Expression) -> list[str]:
    levels = expression.transform.levels
    return [""] if levels is None else [f"[T.{level}]" for level in levels[1:]]


def _variable(expression: Expression) -> ast.AST:
    call = expression.tree
    assert isinstance(call, ast.Call)
    return (
        call.args[0]
        if call.args
        else next(k.value for k in call.keywords if k.arg == "x")
    )


def _check_not_absorbed(formula: Formula, kernel: Expression) -> None:
    """Refuse a linear term that is aliased with the kernel's curve."""
    in_x = {getattr(node, "id", None) for node in ast.walk(_variable(kernel))}
    whole = set(kernel.variables)
    by = {variable for variable in whole if variable.identifier not in in_x}
    for term in formula.terms:
        expressions = [formula.expressions[name] for name in term]
        used = {
            variable for expression in expressions for variable in expression.variables
        }
        if used and by <= used <= whole and expressions[0].kind is not Kernel:
            raise FitError(
                f"The term {':'.join(term)} is aliased with {kernel.name}, whose curve "
                "includes it. Drop the term."
            )
