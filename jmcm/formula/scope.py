"""What each name in a formula stands for: a column, a function or a caller's value."""

import ast
import builtins
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from copy import deepcopy
from dataclasses import dataclass, field
from types import ModuleType
from typing import cast

import numpy as np
import pandas as pd
import patsy.builtins

from jmcm.arguments import unknown
from jmcm.data.encodings import as_text
from jmcm.data.frames import unknown_column
from jmcm.data.levels import Categories
from jmcm.data.model_frame import RESPONSE, WHICH
from jmcm.formula.aliases import (
    CONSTANTS,
    FUNCTION_HINTS,
    FUNCTIONS,
    OF_TEXT,
    TRANSFORMS,
)
from jmcm.formula.namespace import Namespace
from jmcm.formula.transforms.base import Transform
from jmcm.formula.transforms.kernel import Kernel
from jmcm.formula.transforms.patsy_stateful import PatsyTransform
from jmcm.formula.transforms.polynomial import Polynomial
from jmcm.formula.transforms.pspline import PSpline
from jmcm.formula.transforms.smoothing_spline import SmoothingSpline
from jmcm.formula.transforms.spline import Spline
from jmcm.typing import Vector

PAIR_VARIABLES = ("lag", "mid", "step", "pair")
SIDES = ("later", "earlier")

_TRANSFORMS: dict[str, type[Transform]] = {
    "poly": Polynomial,
    "spline": Spline,
    "ps": PSpline,
    "ss": SmoothingSpline,
    "kernel": Kernel,
}
_SYNTAX = {"C": Categories, "I": patsy.builtins.I}
_MATHEMATICS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PROVIDED |= _MATHEMATICS | {"np": np, "offset": np.positive}


@dataclass(frozen=True)
class Variable:
    """A column, or in the dependence formula a pair variable or a column at a visit.

    Attributes
    ----------
    name : hashable
    role : {"column", "visit", "pair", "later", "earlier"}
        A "visit" is a property of a row that no column holds.
    """

    name: Hashable
    role: str = "column"

    def __str__(self) -> str:
        return f"{self.role}({self.name})" if self.role in SIDES else str(self.name)

    @property
    def identifier(self) -> str:
        """Its name in compiled code, which no Python name can clash with."""
        return f"{self.role}:{self.name!r}"


#: True at a subject's first visit, or the schedule's.
FIRST = Variable("first", "visit")
#: With several responses, the earlier and the later response of a pair of rows.
RESPONSE_PAIR = Variable(RESPONSE, "pair")


@dataclass
class Scope:
    """The names that the formulas of one model can see.

    Attributes
    ----------
    columns : list
        The frame's columns and index levels.
    caller : mapping
        The caller's variables.
    n_rows : int or None
        The length of the frame.
    adopted : dict
        Those of the caller's variables that have a value for each row. They become
        columns, so that they lose the same rows as the rest.
    """

    columns: Sequence[Hashable]
    caller: Mapping[str, object]
    n_rows: int | None = None
    adopted: dict[str, Vector] = field(default_factory=dict)

    def is_column(self, name: Hashable, *, adopt: bool = True) -> bool:
        if name in self.columns:
            return True
        value = self.caller.get(str(name))
        if (
            adopt
            and isinstance(
                value, list | np.ndarray | pd.Series | pd.Index | pd.Categorical
            )
            and getattr(value, "ndim", 1) == 1
            and len(value) == self.n_rows
        ):
            self.adopted[str(name)] = value
            return True
        return False


def callers_own(kept: Mapping[str, object]) -> dict[str, object]:
    """Return those of a term's names that the caller supplied, and not the package."""
    provided: dict[str, object] = (
        vars(builtins) | CONSTANTS | FUNCTIONS | _PROVIDED | _SYNTAX
    )
    own = {}
    for key, value in kept.items():
        name = key.removesuffix("()")
        ours = provided.get(name)
        if value is None or value is not getattr(
            ours, "__patsy_stateful_transform__", ours
        ):
            own[name] = value
    return own


class Resolver(ast.NodeTransformer):
    """Rewrites the code of one factor so that every name has a single meaning.

    A name that is called is a function and any other is first a column, so columns
    may be called ``log`` or ``C``.
    """

    def __init__(self, scope: Scope, component: str) -> None:
        self.scope, self.component = scope, component
        self.on_pairs = component == "dependence"
        self.side: str | None = None
        self.in_setting = False
        self.variables: list[Variable] = []
        self.namespace = Namespace()
        #: The calls that learn from the data, innermost first.
        self.learners: list[tuple[type[Transform], ast.Call]] = []
        #: The calls of ``offset``, unless the caller has a function of that name.
        self.offsets: list[ast.Call] = []
        #: The column behind each subject's mean that is used.
        self.subject_means: dict[str, Hashable] = {}
        #: The columns that are used in a way that suits text.
        self.used_as_text: set[Hashable] = set()
        #: Whether it runs code that might look at more than one row at a time.
        self.is_opaque = False

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return self._resolve(node.id)

    def visit_Constant(self, node: ast.Constant) -> ast.Constant:
        return ast.Constant(cast(str, as_text(node.value)))  # bytes are read as text

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self._is_dotted_column(node):
            return self._resolve(ast.unparse(node))
        self.is_opaque = True
        if isinstance(node.value, ast.Name):
            node.value = self._resolve(node.value.id, module_allowed=True)
        else:
            node.value = self.visit(node.value)
        if node.attr in ("str", "astype", "map", "isin", "replace"):
            self._note_text(node.value)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.is_opaque = True
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.ops[0], ast.Eq | ast.NotEq):
            other = node.comparators[0]
            if isinstance(other, ast.Constant) and isinstance(other.value, str):
                self._note_text(node.left)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add):  # NumPy would add booleans as "or"
            node.right = ast.BinOp(ast.Constant(1), ast.Mult(), node.right)
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        outer, self.in_setting = self.in_setting, node.arg in ("knots", "levels")
        self.generic_visit(node)
        self.in_setting = outer
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise ValueError("Q() takes one name in quotes, as in Q('body mass').")
            return self._resolve(node.args[0].value)
        if name in SIDES and (self.on_pairs or name not in self.scope.caller):
            return self._at_visit(name, node)
        own = self.scope.caller.get(name)
        if name == "same" and not callable(own):
            return self._same(node)
        if name in FUNCTION_HINTS and not callable(own):
            raise ValueError(f"There is no {name}() here. {FUNCTION_HINTS[name]}.")
        if name in ("between", "within") and not callable(own):
            return self._by_subject(name, node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in _TRANSFORMS:
            return self._learner(_TRANSFORMS[name], node)
        if name in TRANSFORMS and not callable(own):
            return self._learner(TRANSFORMS[name], node)
        function = self._function(name)
        if name == "offset" and function is _PROVIDED[name]:
            self.offsets.append(node)
        if hasattr(function, "__patsy_stateful_transform__"):
            kind = function.__patsy_stateful_transform__
            node.args.insert(0, self._keep(f"{name}()", kind))
            return self._learner(PatsyTransform, node)
        for argument in node.args[: 1 if name == "C" else None]:
            if name == "C" or function is OF_TEXT.get(name):
                self._note_text(argument)
        self.is_opaque |= name not in _SYNTAX and not isinstance(function, np.ufunc)
        node.func = self._keep(f"{name}()", function)
        return node

    def _resolve(self, name: Hashable, *, module_allowed: bool = False) -> ast.Name:
        is_pair = name in PAIR_VARIABLES or (
            name == RESPONSE and WHICH in self.scope.columns
        )
        if self.on_pairs and self.side is None and is_pair:
            return self._use(Variable(name, "pair"))
        if self.scope.is_column(name, adopt=not self.in_setting):
            return self._use(Variable(name, self.side or "column"))
        name = name if isinstance(name, str) else repr(name)
        for names in (self.scope.caller, _PROVIDED, CONSTANTS):
            # `import time` must not hide that a column is spelt "Time".
            if name in names and (
                module_allowed or not isinstance(names[name], ModuleType)
            ):
                # Another frame's rows may be in any order.
                if isinstance(names[name], pd.DataFrame):
                    raise ValueError(
                        f"A formula cannot use the frame {name!r}. Put the column in "
                        "the data, and write just its name."
                    )
                self.is_opaque |= isinstance(names[name], Sized)
                return self._keep(name, names[name])
        if name in ("float", "int", "str", "bool"):
            return self._keep(name, getattr(builtins, name))
        if name == FIRST.name and self.component == "variance":
            return self._use(FIRST)
        if name == FIRST.name and self.on_pairs and self.side != "later":
            return self._use(Variable(name, "pair"))
        if name in PAIR_VARIABLES and not self.on_pairs:
            raise ValueError(
                f"{name!r} is not a column. As a property of a pair of visits it "
                "exists only in the dependence formula."
            )
        extra = PAIR_VARIABLES if self.on_pairs else ()
        raise unknown_column(name, [*self.scope.columns, *extra])

    def _is_dotted_column(self, node: ast.Attribute) -> bool:
        """Return True if ``a.b`` is the name of a column, and not an attribute of ``a``."""
        base, _, rest = ast.unparse(node).partition(".")
        owner = pd.Series if base in self.scope.columns else self.scope.caller.get(base)
        is_attribute = owner is not None and hasattr(owner, rest.partition(".")[0])
        return f"{base}.{rest}" in self.scope.columns and not is_attribute

    def _function(self, name: str) -> Callable[..., object]:
        if name in _SYNTAX:
            return _SYNTAX[name]
        own = self.scope.caller.get(name)
        # math.log and its kin take one number, and would fail on a column.
        is_ours = name in _MATHEMATICS or name in FUNCTIONS
        is_scalar = is_ours and getattr(own, "__module__", "") == "math"
        if callable(own) and not is_scalar:
            return own
        function = (FUNCTIONS | _PROVIDED).get(name, getattr(builtins, name, None))
        if not callable(function):
            raise unknown(
                "function",
                name,
                [*_TRANSFORMS, *_MATHEMATICS, *_SYNTAX, *FUNCTIONS],
                0.7,
            )
        return function

    def _at_visit(self, side: str, node: ast.Call) -> ast.AST:
        if not self.on_pairs:
            raise ValueError(f"{side}() exists only in the dependence formula.")
        if len(node.args) != 1 or node.keywords or self.side is not None:
            raise ValueError(f"{side}() takes one column, as in {side}(dose).")
        self.side = side
        inner = self.visit(node.args[0])
        self.side = None
        return inner

    def _same(self, node: ast.Call) -> ast.AST:
        """Compare a column's values at the two rows of a pair."""
        if not self.on_pairs:
            raise ValueError("same() exists only in the dependence formula.")
        if len(node.args) != 1 or node.keywords or self.side is not None:
            raise ValueError("same() takes one column, as in same(classroom).")
        later, earlier = (self._at_visit(side, deepcopy(node)) for side in SIDES)
        self._note_text(later)
        return ast.Compare(cast(ast.expr, later), [ast.Eq()], [cast(ast.expr, earlier)])

    def _by_subject(self, part: str, node: ast.Call) -> ast.AST:
        """Read the subject's mean of a column, or the column less that mean."""
        given = node.args[0] if len(node.args) == 1 and not node.keywords else None
        if isinstance(given, ast.Call) and getattr(given.func, "id", None) == "Q":
            column = getattr(given.args[0], "value", None)
        else:
            column = (
                ast.unparse(given)
                if isinstance(given, ast.Name | ast.Attribute)
                else None
            )
        if column is None:
            raise ValueError(
                f"{part}() takes one column, as in {part}(dose). Compute any transformation "
                "as a column beforehand."
            )
        name = f"between({column})"
        if not self.scope.is_column(column) and name not in self.scope.columns:
            raise unknown_column(column, list(self.scope.columns))
        self.subject_means[name] = column
        mean = self._use(Variable(name, self.side or "column"))
        return (
            mean
            if part == "between"
            else ast.BinOp(self._resolve(column), ast.Sub(), mean)
        )

    def _learner(self, kind: type[Transform], node: ast.Call) -> ast.Call:
        node.func = ast.Name(f"learner:{len(self.learners)}", ast.Load())
        self.learners.append((kind, node))
        return node

    def _use(self, variable: Variable) -> ast.Name:
        if variable not in self.variables:
            self.variables.append(variable)
        return ast.Name(variable.identifier, ast.Load())

    def _keep(self, name: str, value: object) -> ast.Name:
        self.namespace.keep(name, value)
        return ast.Name(name, ast.Load())

    def _note_text(self, node: ast.AST) -> None:
        for variable in self.variables:
            if isinstance(node, ast.Name) and node.id == variable.identifier:
                self.used_as_text.add(variable.name)
