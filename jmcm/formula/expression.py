"""One Python expression of a formula, learnt once and then evaluated on any rows."""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy

from jmcm.core.partitions import Partitions
from jmcm.data.levels import Categories
from jmcm.data.model_frame import WHICH
from jmcm.exceptions import FitError, UnidentifiedError
from jmcm.formula.scope import RESPONSE_PAIR, Resolver, Scope, Variable, callers_own
from jmcm.formula.text import outside_strings
from jmcm.formula.transforms.base import Transform, is_categorical
from jmcm.typing import Array, Column

_ON_BARS = (
    "A random term stands alone in brackets, with the name of a column after its bar, as in "
    "+ (1 + x | id)."
)

_BAD_CALLS = {
    r"^Center\..* argument '(by|groups?)'": "to centre within subjects, write within(x).",
    r"\(\) got an unexpected keyword argument ('\w+')": r"it has no argument \1.",
    r"\(\) got multiple values for argument ('\w+')": r"its argument \1 is given twice.",
    r"\(\) missing \d+ required .*: (.*)": r"it needs a value for \1.",
    r"\(\) takes .* but \d+ .*given": "it has too many arguments.",
}


@dataclass(frozen=True)
class Inputs:
    """The rows, or pairs of rows, on which a formula is evaluated.

    Attributes
    ----------
    values : dict
        A column for each variable.
    n_rows : int
    weights : ndarray or None
        How many subjects each row stands for, where that is not always 1.
    """

    values: Mapping[Variable, Column]
    n_rows: int
    weights: Array | None = None

    @classmethod
    def of_columns(cls, columns: Mapping[Hashable, Column], n_rows: int) -> Self:
        return cls({Variable(name): values for name, values in columns.items()}, n_rows)

    def take(self, rows: Array) -> Self:
        return type(self)({k: v[rows] for k, v in self.values.items()}, len(rows))


class Expression:
    """An expression with its names resolved. Its value is a matrix or `Categories`."""

    def __init__(
        self, code: str, scope: Scope, component: str, name: str | None = None
    ) -> None:
        self.code, self.component = code, component
        self.name = code if name is None else name
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError as error:
            raise ValueError(
                f"The term {code} is not valid Python. A column whose name has spaces "
                "or signs is written Q('its name')." + f" {_ON_BARS}" * ("|" in code)
            ) from error
        #: The positional arguments, if the expression is a call, as they were written.
        self.arguments = list(map(ast.unparse, getattr(tree, "args", [])))
        resolver = Resolver(scope, component)
        self.tree = ast.fix_missing_locations(resolver.visit(tree))
        self.variables = resolver.variables
        self.used_as_text = resolver.used_as_text
        self.subject_means = resolver.subject_means
        self._namespace = resolver.namespace
        self._learners = resolver.learners
        self._is_opaque = resolver.is_opaque
        self._learnt: list[Transform] = []
        #: The expression as R would parse it, if that differs: there & and | bind last.
        self._as_in_r = None
        #: Whether both readings can be evaluated, and disagree.
        self.is_ambiguous = False
        if (regrouped := _regrouped(code)) is not None:
            self._as_in_r = Expression(regrouped, scope, component, self.name)
            self.used_as_text |= self._as_in_r.used_as_text
        self.is_offset = bool(resolver.offsets)
        if self.is_offset and (
            resolver.offsets != [self.tree] or len(self.arguments) != 1
        ):
            raise ValueError(
                f"In {code}, offset() must be a term of its own, with one value."
            )
        for kind, call in self._learners:
            if kind.stands_alone and call is not self.tree:
                raise ValueError(
                    f"In {code}, the smooth must be a term of its own. Use its by= to "
                    "multiply it by a column."
                )

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickles of earlier releases have no subjects' means.
        vars(self).update({"subject_means": {}} | state)

    @classmethod
    def restore(
        cls,
        code: str,
        component: str,
        name: str,
        columns: Sequence[Hashable],
        caller: Mapping[str, object],
        learnt: Sequence[Transform],
    ) -> Self:
        """Make an expression again from its `state`."""
        names = {
            key: patsy.stateful_transform(value)
            if hasattr(value, "memorize_chunk")
            else value
            for key, value in caller.items()
        }
        expression = cls(code, Scope(columns, names), component, name)
        expression._as_in_r, expression._learnt = None, list(learnt)
        return expression

    def state(self) -> dict[str, Any]:
        """Return the expression's text, the caller's values in it, and what it learnt."""
        columns = [v.name for v in self.variables if v.role not in ("pair", "visit")]
        if RESPONSE_PAIR in self.variables:
            columns.append(WHICH)
        return {
            "code": self.code,
            "component": self.component,
            "name": self.name,
            "columns": columns,
            "caller": callers_own(self._namespace.values),
            "learnt": self._learnt,
        }

    @property
    def kind(self) -> type[Transform] | None:
        """The class of the outermost call, if that learns from the data."""
        if self._learners and self._learners[-1][1] is self.tree:
            return self._learners[-1][0]
        return None

    @property
    def transform(self) -> Any:
        """What the outermost call has learnt, or None."""
        return self._learnt[-1] if self.kind else None

    @property
    def deviations(self) -> dict[Variable, Variable]:
        """For each ``within(x)``, the variable x and the subject's mean that it is less."""
        by_identifier = {variable.identifier: variable for variable in self.variables}
        found = {}
        for node in ast.walk(self.tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
                column = by_identifier.get(getattr(node.left, "id", ""))
                mean = by_identifier.get(getattr(node.right, "id", ""))
                if (
                    column
                    and mean
                    and self.subject_means.get(str(mean.name)) == column.name
                ):
                    found[column] = mean
        return found

    def has_keyword(self, keyword: str) -> bool:
        """Return True if the outermost call was written with a keyword argument."""
        return any(k.arg == keyword for k in getattr(self.tree, "keywords", []))

    def variables_of(self, keyword: str) -> list[Variable]:
        """List the variables in one keyword argument of the outermost call."""
        given = [
            k.value for k in getattr(self.tree, "keywords", []) if k.arg == keyword
        ]
        names = {getattr(node, "id", None) for tree in given for node in ast.walk(tree)}
        return [variable for variable in self.variables if variable.identifier in names]

    def value_of(self, node: ast.expr, inputs: Inputs | None = None) -> Any:
        """Evaluate a part of `tree`. A part without variables needs no inputs."""
        nothing = Inputs(dict.fromkeys(self.variables, np.zeros(0)), 0)
        return self._run(node, inputs or nothing)

    @property
    def learnt_calls(self) -> list[tuple[Transform, ast.Call]]:
        """Each transform that has learnt from the data, with its call."""
        return [
            (t, call) for t, (_, call) in zip(self._learnt, self._learners, strict=True)
        ]

    def learn(self, inputs: Partitions, settings: Mapping[str, object]) -> None:
        """Fix knots and scalings. `settings` overrule the outermost call's keywords."""
        other, self._as_in_r = self._as_in_r, None
        if other is None:
            return self._learn(inputs, settings)
        try:
            self._learn(inputs, settings)
            values = inputs.map(self.evaluate)
            values.collect(type)  # so that any error comes now
        except ValueError:
            vars(self).update(vars(other))
            return self._learn(inputs, settings)
        with suppress(ValueError):
            other.learn(inputs, settings)
            self.is_ambiguous = not all(
                values.collect(are_equal, inputs.map(other.evaluate))
            )

    def _learn(self, inputs: Partitions, settings: Mapping[str, object]) -> None:
        self._learnt = []
        for kind, call in self._learners:
            if not kind.summarizes:
                inputs.only(f"The term {self.name}")
            overruled = settings if call is self.tree else {}
            observations = inputs.collect(partial(self._observe, kind, call, overruled))
            try:
                self._learnt.append(kind(observations))
            except UnidentifiedError as error:
                raise UnidentifiedError(f"In the term {self.name}: {error}") from None
            except (ValueError, TypeError) as error:
                raise FitError(f"In the term {self.name}: {_plainly(error)}") from error

    def evaluate(self, inputs: Inputs) -> Array | Categories:
        if isinstance(self.tree, ast.Name) and self.variables:
            value = inputs.values[self.variables[0]]
        else:
            value = self._run(self.tree, inputs)
        data = value.data if isinstance(value, Categories) else value
        if np.shape(data)[:1] != (inputs.n_rows,) or np.ndim(data) > 2:
            raise ValueError(
                f"The term {self.name} has shape {np.shape(data)}, but needs a value "
                f"for each of {inputs.n_rows} rows. Write it in the data's columns."
            )
        if is_categorical(value):
            self._check_all(~np.asarray(pd.isna(data)), "has no category")
            return value if isinstance(value, Categories) else Categories(value)
        if getattr(getattr(value, "dtype", None), "kind", "f") in "Mmc":
            raise ValueError(
                f"The term {self.name} holds {value.dtype} values. Convert them to "
                "real numbers, such as days."
            )
        matrix = np.asarray(value, dtype=float)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if not np.isfinite(matrix).all():
            self._check_all(~np.isinf(matrix).any(axis=1), "is infinite, as log(0) is,")
            self._check_all(~np.isnan(matrix).any(axis=1), "is NaN, as sqrt(-1) is,")
        return matrix

    def is_rowwise(self, inputs: Inputs, value: Array | Categories) -> bool:
        """Return True if no row's value depends on other rows, unlike ``x - x.mean()``."""
        if not self._is_opaque or not inputs.n_rows:
            return True
        extent = value.factorize()[0] if isinstance(value, Categories) else value.sum(1)
        for row in (int(extent.argmin()), int(extent.argmax())):
            try:
                alone = self.evaluate(inputs.take(np.array([row])))
            except ValueError:
                return False
            if not _is_same_row(alone, value, row):
                return False
        return True

    def _observe(
        self,
        kind: type[Transform],
        call: ast.Call,
        overruled: Mapping[str, object],
        inputs: Inputs,
    ) -> object:
        def observe(*args: object, **kwargs: object) -> object:
            return kind.observe(inputs.weights, *args, **{**kwargs, **overruled})

        return self._run(call, inputs, observe)

    def _run(self, tree: ast.expr, inputs: Inputs, *unlearnt: object) -> Any:
        names = dict(self._namespace.values)
        for variable in self.variables:
            # Other code may want a Series' methods, and may write to its argument.
            column = inputs.values[variable]
            plain = not self._is_opaque and isinstance(column, np.ndarray)
            names[variable.identifier] = (
                column if plain else pd.Series(column, copy=True)
            )
        for place, learner in enumerate([*self._learnt, *unlearnt]):
            names[f"learner:{place}"] = learner
        code = compile(ast.Expression(tree), "<formula>", "eval")
        try:
            with np.errstate(all="ignore"):
                return eval(code, names)
        except Exception as error:
            is_bar = isinstance(getattr(self.tree, "op", None), ast.BitOr)
            hint = f". {_ON_BARS}" * is_bar
            raise ValueError(
                f"In the term {self.name}: {_plainly(error)}{hint}"
            ) from error

    def _check_all(self, is_good: Array, fault: str) -> None:
        if not is_good.all():
            raise FitError(
                f"The term {self.name} {fault} in {np.count_nonzero(~is_good)} of "
                f"{len(is_good)} rows. Change the term, or leave those rows out."
            )


class _Bitwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = map(self.visit, node.values)
        return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)


def _plainly(error: Exception) -> str:
    """Reword Python's complaints about a call, which name the code behind the term."""
    for pattern, wording in _BAD_CALLS.items():
        if isinstance(error, TypeError) and (found := re.search(pattern, str(error))):
            return found.expand(wording)
    return str(error)


def _regrouped(code: str) -> str | None:
    """Return the code with R's precedence for & and |, or None if that changes nothing."""
    if not (set(code) & set("&|") and set(code) & set("<>=")):
        return None
    words = outside_strings(
        code, r"[&|]", lambda match: " and " if match[0] == "&" else " or "
    )
    regrouped = ast.unparse(_Bitwise().visit(ast.parse(words, mode="eval")))
    return None if regrouped == ast.unparse(ast.parse(code, mode="eval")) else regrouped


def are_equal(one: Array | Categories, other: Array | Categories) -> bool:
    """Return True if two values of an expression are the same in every row."""
    left, right = (v.data if isinstance(v, Categories) else v for v in (one, other))
    return np.array_equal(left, right)


def _is_same_row(
    alone: Array | Categories, whole: Array | Categories, row: int
) -> bool:
    if isinstance(alone, Categories) and isinstance(whole, Categories):
        codes, levels = whole.factorize()
        return alone.factorize()[1] == [levels[codes[row]]]
    if isinstance(alone, Categories) or isinstance(whole, Categories):
        return False
    tolerance = 1e-9 * np.abs(whole[row]).max(initial=0.0)
    return alone[0].shape == whole[row].shape and np.allclose(
        alone[0], whole[row], 0, tolerance
    )
