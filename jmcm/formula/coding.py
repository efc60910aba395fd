"""The coding of terms as columns. patsy chooses the contrasts, which are kept as arrays."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import patsy

from jmcm.core.memory import MOST_COLUMNS
from jmcm.core.stacks import row_products
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.exceptions import FitError
from jmcm.formula.parsing import Term
from jmcm.typing import Array

Values = Mapping[str, Array | Categories]


@dataclass(frozen=True)
class Shape:
    """A factor's number of columns or, if it is categorical, its levels."""

    width: int
    levels: tuple[Hashable, ...] | None = None
    contrast: object = None


@dataclass(frozen=True)
class Coding:
    """How the values of a formula's factors become its columns.

    Attributes
    ----------
    names, terms : list
        Each column's name and term.
    shapes : dict
        That of each expression.
    products : list of dict
        For each run of columns, the factors to multiply, with their contrasts if
        they are categorical.
    """

    names: list[str]
    terms: list[Term]
    shapes: Mapping[str, Shape]
    products: list[dict[str, Array | None]]

    @cached_property
    def levels(self) -> dict[str, tuple[Hashable, ...]]:
        """Those of each categorical expression."""
        return {
            name: s.levels for name, s in self.shapes.items() if s.levels is not None
        }

    def matrix(self, values: Values, n_rows: int) -> Array:
        codes = {
            name: encode(values[name], levels, name)
            for name, levels in self.levels.items()
        }
        matrix = np.empty((n_rows, len(self.names)), order="F")
        start = 0
        for product in self.products:
            blocks = [
                as_numbers(values[name], name)
                if contrast is None
                else contrast[codes[name]]
                for name, contrast in product.items()
            ]
            columns = blocks[0] if blocks else np.ones((n_rows, 1))
            for block in blocks[1:]:
                columns = row_products(block, columns)
            matrix[:, start : start + columns.shape[1]] = columns
            start += columns.shape[1]
        return matrix


def observe_shape(value: Array | Categories) -> Levels | int:
    """Summarize a factor's value in one partition."""
    return Levels.of(value) if isinstance(value, Categories) else value.shape[1]


def merge_shapes(parts: Sequence[Levels | int], name: str) -> Shape:
    """Determine a factor's shape over all partitions."""
    categorical = [part for part in parts if isinstance(part, Levels)]
    widths = {part for part in parts if isinstance(part, int)}
    if len(widths) + bool(categorical) > 1:
        raise ValueError(f"{name} has different types in different partitions.")
    if not categorical:
        return Shape(widths.pop())
    levels = merge_levels(categorical, name)
    return Shape(len(levels), levels, categorical[0].contrast)


def code_terms(terms: Sequence[Term], shapes: Mapping[str, Shape]) -> Coding:
    """Have patsy order and code the terms, using placeholder factors that hold no data."""
    widths = {term: math.prod(shapes[name].width for name in term) for term in terms}
    if sum(widths.values()) > MOST_COLUMNS:
        widest = max(widths, key=lambda term: widths[term])
        if 2 * widths[widest] < MOST_COLUMNS:
            raise FitError(
                f"The design has {sum(widths.values()):,} columns, and may have "
                f"{MOST_COLUMNS:,} at most. Use fewer terms."
            )
        raise FitError(
            f"The term {':'.join(widest)} has {widths[widest]:,} columns, and a formula "
            f"may have {MOST_COLUMNS:,} in all. If it is a category made of a continuous "
            "variable or of irregular times, use a polynomial or a spline."
        )
    stand_ins = {name: _StandIn(name, shape) for name, shape in shapes.items()}
    listed = [
        patsy.Term([stand_ins[n] for n in term]) for term in terms if widths[term]
    ]
    try:
        (info,) = patsy.design_matrix_builders(
            [listed], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot code the categories: {error}") from error
    column_terms, products = [], []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            names = tuple(factor.name() for factor in term.factors)
            column_terms += [names] * subterm.num_columns
            contrasts = {f: c.matrix for f, c in subterm.contrast_matrices.items()}
            products.append({f.name(): contrasts.get(f) for f in subterm.factors})
    # A contrast is left behind: patsy's own refuse to be pickled.
    plain = {name: replace(shape, contrast=None) for name, shape in shapes.items()}
    return Coding(list(info.column_names), column_terms, plain, products)


class _StandIn:
    """Follows patsy's factor protocol."""

    origin = None

    def __init__(self, name: str, shape: Shape) -> None:
        self._name, self._shape = name, shape

    def name(self) -> str:
        return self._name

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        shape = self._shape
        if shape.levels is None:
            return np.zeros((1, shape.width))
        return patsy.builtins.C([], shape.contrast, shape.levels)


def as_numbers(value: Array | Categories, name: str) -> Array:
    """Return the matrix of an expression that must be numeric."""
    if not isinstance(value, Categories):
        return value
    if np.asarray(value.data).dtype.kind not in "fiub":
        raise ValueError(
            f"{name} was numeric in fitting, but here it holds text or categories. "
            "Convert it with pandas.to_numeric."
        )
    return np.asarray(value.data, dtype=float)[:, None]
