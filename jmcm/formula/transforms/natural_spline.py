"""``ns()``: natural cubic splines, with the knots that R's would have."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jmcm.arguments import check_count
from jmcm.core.frequencies import Frequencies
from jmcm.core.memory import check_design_size
from jmcm.exceptions import UnidentifiedError
from jmcm.formula.transforms.base import Transform, as_variable
from jmcm.formula.transforms.spline import continue_linearly, interior_knots
from jmcm.typing import Array, Column


class NaturalSpline(Transform):
    """Cubic B-splines without the first, combined so as to be straight at both ends."""

    @staticmethod
    def observe(
        weights: Array | None, /, x: Column, df: int = 1, knots: ArrayLike | None = None
    ) -> tuple[Frequencies, ArrayLike]:
        count = check_count("df", df, 1) - 1
        check_design_size(len(x), count + 1)
        return Frequencies.of(
            as_variable(x), weights
        ), count if knots is None else np.ravel(knots)

    def __init__(self, observations: Sequence[tuple[Frequencies, ArrayLike]]) -> None:
        frequencies = Frequencies.merge(
            [observation[0] for observation in observations]
        )
        self.low, self.high = ends = frequencies.values[[0, -1]]
        interior = interior_knots(frequencies, observations[0][1], 3)
        if len(interior) + 2 > len(frequencies):
            raise UnidentifiedError(
                f"df is too high for {len(frequencies)} distinct values."
            )
        sequence = np.concatenate([[self.low] * 4, interior, [self.high] * 4])
        functions = np.eye(len(interior) + 4)[:, 1:]
        bends = scipy.interpolate.BSpline(sequence, functions, 3)(ends, 2)
        straight = np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
        self.basis = scipy.interpolate.BSpline(sequence, functions @ straight, 3)

    def __call__(self, x: Column, *_: object, **__: object) -> Array:
        return continue_linearly(self.basis, as_variable(x), self.low, self.high)

    def data_knots(self) -> list[Array]:
        return [np.unique(self.basis.t)[1:-1]]
