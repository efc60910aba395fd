"""Transforms of the response that can be undone, such as ``log(y + 1)`` and ``sqrt(y)``."""

import ast
import re
from dataclasses import dataclass

import numpy as np

from jmcm.formula.expression import Expression
from jmcm.typing import Array

# The base of each logarithm, and the shift that is built into it.
_LOGARITHMS = {
    np.log: (np.e, 0),
    np.log2: (2, 0),
    np.log10: (10, 0),
    np.log1p: (np.e, 1),
}


@dataclass(frozen=True)
class ResponseTransform:
    """A logarithm or a square root of some quantity plus a shift.

    Attributes
    ----------
    base : float or None
        The base of the logarithm, or None for the square root.
    shift : float
    name : str
        The quantity, as the formula writes it.
    """

    base: float | None
    shift: float
    name: str

    def inverse(self, values: Array) -> Array:
        if self.base is None:
            return np.maximum(values, 0.0) ** 2 - self.shift
        return np.exp(values * np.log(self.base)) - self.shift

    def inverse_deriv(self, values: Array) -> Array:
        if self.base is None:
            return 2 * np.maximum(values, 0.0)
        return np.log(self.base) * np.exp(values * np.log(self.base))

    @property
    def shifted_name(self) -> str:
        """The quantity with its shift."""
        sign = "+" if self.shift > 0 else "-"
        return f"{self.name} {sign} {abs(self.shift):g}" if self.shift else self.name


def response_transform(response: Expression) -> ResponseTransform | None:
    """Return the response's transform, or None if it has none. Refuse an unknown one."""
    if is_untransformed(response):
        return None
    tree = _without_wrapper(response.tree)
    if isinstance(tree, ast.Call) and len(tree.args) == 1 and not tree.keywords:
        function = response.value_of(tree.func)
        if isinstance(function, np.ufunc) and (
            function in _LOGARITHMS or function is np.sqrt
        ):
            base, built_in = _LOGARITHMS.get(function, (None, 0))
            inner, shift = _split_shift(response, _without_wrapper(tree.args[0]))
            if _is_plain(response, inner):
                return ResponseTransform(
                    base, built_in + shift, _as_written(response, inner)
                )
    raise ValueError(
        f"The response {response.name} cannot be transformed back. The transforms that can "
        "are log, log2, log10, log1p and sqrt, each with an optional shift."
    )


def can_be_undone(response: Expression) -> bool:
    """Return True if `response_transform` accepts the response."""
    try:
        response_transform(response)
    except ValueError:
        return False
    return True


def is_untransformed(response: Expression) -> bool:
    """Return True for a column, or for arithmetic on columns such as a change score."""
    return _is_plain(response, _without_wrapper(response.tree))


def _without_wrapper(tree: ast.expr) -> ast.expr:
    wrappers = ("I()", "cbind()")
    while isinstance(tree, ast.Call) and getattr(tree.func, "id", None) in wrappers:
        tree = tree.args[0]
    return tree


def _is_constant(response: Expression, tree: ast.expr) -> bool:
    names = {getattr(node, "id", None) for node in ast.walk(tree)}
    return not any(variable.identifier in names for variable in response.variables)


def _is_plain(response: Expression, tree: ast.expr) -> bool:
    if isinstance(tree, ast.Name | ast.Compare) or _is_constant(response, tree):
        return True
    if isinstance(tree, ast.UnaryOp):
        return _is_plain(response, tree.operand)
    if not isinstance(tree, ast.BinOp) or isinstance(tree.op, ast.Pow):
        return False
    is_reciprocal = isinstance(tree.op, ast.Div) and _is_constant(response, tree.left)
    return not is_reciprocal and all(
        _is_plain(response, t) for t in (tree.left, tree.right)
    )


def _split_shift(response: Expression, tree: ast.expr) -> tuple[ast.expr, float]:
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        sign = 1 if isinstance(tree.op, ast.Add) else -1
        if _is_constant(response, tree.right):
            return tree.left, sign * float(response.value_of(tree.right))
        if sign > 0 and _is_constant(response, tree.left):
            return tree.right, float(response.value_of(tree.left))
    return tree, 0.0


def _as_written(response: Expression, tree: ast.expr) -> str:
    # The resolver has renamed the columns, and written a + b as a + 1 * b.
    text = re.sub(r"(^|\+ )1 \* ", r"\1", ast.unparse(tree))
    for variable in response.variables:
        text = text.replace(variable.identifier, str(variable))
    return text
