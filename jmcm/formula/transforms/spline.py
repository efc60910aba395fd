"""``spline()``: regression B-splines."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jmcm.arguments import check_count
from jmcm.core.frequencies import Frequencies
from jmcm.core.memory import check_design_size
from jmcm.formula.transforms.base import Transform, as_variable
from jmcm.typing import Array, Column


class Spline(Transform):
    """B-splines without the first one, which is redundant beside the intercept."""

    @staticmethod
    def observe(
        weights: Array | None,
        /,
        x: Column,
        knots: ArrayLike | None = None,
        degree: int = 3,
    ) -> tuple[Frequencies, ArrayLike | None, int]:
        degree = check_count("the degree", degree, 1)
        count = int(knots) if isinstance(knots, int | float) else np.asarray(knots).size
        check_design_size(len(x), degree + count)
        return Frequencies.of(as_variable(x), weights), knots, degree

    def __init__(
        self, observations: Sequence[tuple[Frequencies, ArrayLike | None, int]]
    ) -> None:
        _, knots, degree = observations[0]
        frequencies = Frequencies.merge(
            [observation[0] for observation in observations]
        )
        self.low, self.high = frequencies.values[[0, -1]]
        interior = interior_knots(frequencies, knots, degree)
        n_functions = len(interior) + degree + 1
        ends = np.ones(degree + 1)
        sequence = np.concatenate([self.low * ends, interior, self.high * ends])
        # Schoenberg and Whitney: every function needs a value of its own under it.
        if n_functions > len(frequencies) or not _interlaced(
            frequencies.values, sequence, degree
        ):
            raise ValueError(
                f"degree {degree} with {len(interior)} knots is too high for the "
                f"{len(frequencies)} distinct values, or too few lie between some knots. "
                "Use fewer knots or a lower degree."
            )
        self.basis = scipy.interpolate.BSpline(
            sequence, np.eye(n_functions)[:, 1:], degree
        )

    def __call__(self, x: Column, *_: object, **__: object) -> Array:
        return continue_linearly(self.basis, as_variable(x), self.low, self.high)

    def data_knots(self) -> list[Array]:
        return [np.unique(self.basis.t)[1:-1]]


def continue_linearly(
    basis: Callable[[Array, int], Array], x: Array, low: float, high: float
) -> Array:
    """Evaluate ``basis(x, derivative)`` within a range, and its tangents beyond."""
    inside = np.clip(x, low, high)
    columns = basis(inside, 0)
    beyond = inside != x
    if beyond.any():
        columns[beyond] += (x - inside)[beyond, None] * basis(inside[beyond], 1)
    return columns


def interior_knots(
    frequencies: Frequencies, knots: ArrayLike | None, degree: int
) -> Array:
    """Check the places of listed knots, or put a number of them at the quantiles."""
    low, high = frequencies.values[[0, -1]]
    if knots is not None and np.ndim(knots) == 1:
        places = np.sort(np.asarray(knots, dtype=float))
        if not ((low < places) & (places < high)).all():
            raise ValueError(
                f"the knots must lie strictly inside the data, between {low:g} and "
                f"{high:g}."
            )
        return places
    if knots is None:
        count = max(
            0, min(int(len(frequencies) ** 0.2 + 1e-9), len(frequencies) - degree - 1)
        )
    else:
        count = check_count("knots", knots, 0)
    places = np.unique(frequencies.quantiles(np.arange(1, count + 1) / (count + 1)))
    places = places[(low < places) & (places < high)]
    if knots is not None and len(places) < count:
        raise ValueError(
            f"{count} knots are too many for {len(frequencies)} distinct values: some fall "
            "on each other or on an end. Use fewer, or list their places."
        )
    return places


def _interlaced(values: Array, sequence: Array, degree: int) -> bool:
    used = 0  # the least value serves the first function, the greatest the last
    for first in range(1, len(sequence) - degree - 2):
        used = max(used + 1, int(np.searchsorted(values, sequence[first], "right")))
        if used >= len(values) - 1 or values[used] >= sequence[first + degree + 1]:
            return False
    return True
