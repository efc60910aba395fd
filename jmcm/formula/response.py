"""The response's values, and the transforms that can be undone, such as ``log(y + 1)``."""

import ast
import re
from dataclasses import dataclass, replace

import numpy as np

from jmcm.data.censoring import SIDE
from jmcm.data.levels import Categories
from jmcm.data.model_frame import ModelFrame
from jmcm.formula.expression import Expression, Inputs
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


def response_values(response: Expression | None, inputs: Inputs) -> Array:
    """Evaluate an expression that must be one numeric column; zeros if there is none."""
    if response is None:
        return np.zeros(inputs.n_rows)
    value = response.evaluate(inputs)
    if not isinstance(value, Categories):
        if value.shape[1] == 1:
            return value[:, 0]
    elif np.asarray(value.data).dtype == bool:
        return np.asarray(value.data, dtype=float)
    raise ValueError(
        f"The response {response.name} must be one numeric column. If it holds numbers as "
        "text, convert it with pandas.to_numeric. Two labels, or cbind(events, failures), need "
        "family='binomial'. For several measurements, write mvbind(a, b) ~ ..."
    )


def response_directions(response: Expression, inputs: Inputs, sides: Array) -> Array:
    """Return 1 in the rows where the response rises with its columns, and −1 where it falls.

    It is 0 where that is unclear. Each value is approached from below if its side is 1, and
    from above if it is −1.
    """
    here, signs = response_values(response, inputs), []
    for variable in response.variables:
        if (values := inputs.values[variable]).dtype.kind == "f":
            inside = values - sides * 1e-6 * np.where(values, np.abs(values), 1.0)
            moved = replace(inputs, values={**inputs.values, variable: inside})
            signs.append(sides * np.sign(here - response_values(response, moved)))
    if not signs:
        return np.zeros(inputs.n_rows)
    return np.where(np.ptp(signs, axis=0) == 0, signs[0], 0.0)


def sides_on_scale(response: Expression, table: ModelFrame) -> Array:
    """Return a table's sides of censoring, swapped where the response's transform decreases."""
    sides = np.array(table.columns[SIDE])
    rows = np.flatnonzero(sides)
    if isinstance(response.tree, ast.Name) or not len(rows):
        return sides
    inputs = Inputs.of_columns(table.columns, len(table)).take(rows)
    directions = response_directions(response, inputs, sides[rows])
    if not directions.all():
        raise ValueError(
            f"It is not clear on which side {response.name} is censored, since it does not "
            "simply rise or fall with the measured value. Compute it as a column, and give "
            "that column's own sides."
        )
    sides[rows] *= directions
    return sides
