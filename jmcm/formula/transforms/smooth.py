"""What the penalized terms share: a basis, and penalties that are diagonal in it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jmcm.arguments import check_count
from jmcm.core.frequencies import Frequencies
from jmcm.core.memory import check_design_size
from jmcm.core.stacks import row_products
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.formula.transforms.base import By, Transform, as_variable, is_categorical
from jmcm.formula.transforms.envelope import Envelope
from jmcm.typing import Array, Column

#: The name of the penalty that ``shrink=True`` adds.
NULL_SPACE = "null space"


@dataclass(frozen=True)
class MarginalBasis:
    """Functions of one variable, the constant first, with the penalty on each.

    Attributes
    ----------
    functions : callable
        From values to a column for each function.
    roughness : ndarray
        The penalty on each function's squared coefficient; zero in the null space.
    """

    functions: Callable[[Array], Array]
    roughness: Array

    def __call__(self, x: Array) -> Array:
        # Equal values must give equal rows, to the bit, for patterns to be shared.
        distinct, inverse = np.unique(x, return_inverse=True)
        return self.functions(distinct)[inverse]


@dataclass(frozen=True)
class Arguments:
    """The arguments of a call, with the weights of its rows."""

    weights: Array | None
    variables: list[Array]
    by: By
    shrink: bool
    sizes: list[int | None]
    orders: list[int]
    envelope: Envelope | None = None


class Smooth(Transform):
    """Products of one function from each margin, for each level of `by`.

    Attributes
    ----------
    products : (columns, margins) ndarray
        Which function of each margin a column multiplies.
    penalties : dict
        The diagonal of each penalty for one curve. The keys are templates, to be
        filled with the names of the variables.
    levels : tuple or None
        The levels of a categorical `by`.
    """

    summarizes = False
    stands_alone = True
    #: With ``decay=True``, the function of the first variable that multiplies the basis.
    envelope: Envelope | None = None

    def __init__(self, observations: Sequence[Arguments]) -> None:
        (arguments,) = observations
        distributions = [Frequencies.of(x) for x in arguments.variables]
        if min(map(len, distributions)) < 2:
            raise ValueError("its variable is constant. Drop the term.")
        self.orders, self.levels = arguments.orders, None
        if arguments.by is not None and is_categorical(arguments.by):
            by = arguments.by
            by = by if isinstance(by, Categories) else Categories(by)
            self.levels = merge_levels([Levels.of(by)], "by")
        sizes = self._sizes(distributions, arguments)
        n_curves = len(self.levels) if self.levels else 1
        check_design_size(len(arguments.variables[0]), self._width(sizes) * n_curves)
        self.margins = list(map(self._margin, distributions, sizes, self.orders))
        self.products, self.penalties = self._arrange()
        self.envelope = arguments.envelope
        if arguments.shrink or self.envelope:
            self._penalize_null_space()
        uncentred = self._curve(arguments.variables)
        self.means = np.average(uncentred, axis=0, weights=arguments.weights)
        self.means *= self.envelope is None  # centring would undo the envelope
        self.means[0] = 0.0

    def __call__(self, *variables: Column, by: By = None, **_: object) -> Array:
        columns = self._curve([as_variable(x) for x in variables]) - self.means
        if self.envelope is not None:
            columns *= self.envelope(as_variable(variables[0]))[:, None]
        if by is None:
            return columns
        if self.levels is None:
            return columns * as_variable(by)[:, None]
        indicators = np.eye(len(self.levels))[encode(by, self.levels, "by")]
        return row_products(indicators, columns)

    @abstractmethod
    def _sizes(
        self, distributions: list[Frequencies], arguments: Arguments
    ) -> list[int]:
        """Determine the number of functions of each variable."""

    def _width(self, sizes: list[int]) -> int:
        """Estimate the columns of one curve."""
        return math.prod(sizes)

    @staticmethod
    @abstractmethod
    def _margin(frequencies: Frequencies, size: int, order: int) -> MarginalBasis:
        """Choose the functions of one variable."""

    @abstractmethod
    def _arrange(self) -> tuple[Array, dict[str, Array]]:
        """Choose the products, the constant first, and the penalties on them."""

    def _curve(self, variables: list[Array]) -> Array:
        columns = np.ones((len(variables[0]), len(self.products)))
        for margin, x, chosen in zip(
            self.margins, variables, self.products.T, strict=True
        ):
            columns *= margin(x)[:, chosen]
        return columns

    def _penalize_null_space(self) -> None:
        unpenalized = np.sum(list(self.penalties.values()), axis=0) == 0
        unpenalized[0] = self.envelope is not None
        if unpenalized.any():
            self.penalties[NULL_SPACE] = unpenalized.astype(float)


def read_arguments(
    weights: Array | None,
    variables: Sequence[Column],
    by: By,
    shrink: bool,
    k: ArrayLike | None,
    decay: bool | Envelope,
    order: ArrayLike | None = 2,
) -> Arguments:
    """Check the arguments of ``ps`` or ``ss``."""
    if len(variables) not in (1, 2) or any(np.ndim(x) == 0 for x in variables):
        raise ValueError(
            "it takes one or two variables. Give other arguments by name, as in k=10."
        )

    def for_each(name: str, value: Any, least: int) -> list[Any]:
        values = list(value) if np.ndim(value) else [value] * len(variables)
        if len(values) != len(variables):
            raise ValueError(f"{name} must be one number, or one for each variable.")
        return [v if v is None else check_count(name, v, least) for v in values]

    columns = [as_variable(x) for x in variables]
    sizes, orders = for_each("k", k, 4), for_each("order", order, 0)
    if not isinstance(decay, bool | Envelope):
        raise ValueError(f"decay must be True or False; got {decay!r}.")
    envelope = Envelope() if decay is True else decay or None
    return Arguments(weights, columns, by, shrink, sizes, orders, envelope)


Margin = MarginalBasis  # its name in the pickles of releases up to 0.4.0
