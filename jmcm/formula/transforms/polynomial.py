"""``poly()``: orthogonal or raw polynomials."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh_tridiagonal

from jmcm.arguments import check_count
from jmcm.core.frequencies import Frequencies
from jmcm.core.memory import check_design_size
from jmcm.exceptions import UnidentifiedError
from jmcm.formula.transforms.base import Transform, as_variable
from jmcm.typing import Array, Column

_MOST_VALUES = 10_000


class Polynomial(Transform):
    """Powers 1…degree, or as in R, polynomials orthonormal over the fitted rows."""

    @staticmethod
    def observe(
        weights: Array | None, /, x: Column, degree: int = 1, raw: bool = False
    ) -> tuple[Frequencies, int, bool]:
        degree = check_count("the degree", degree, 0)
        frequencies = Frequencies.of(as_variable(x), weights)
        if degree < len(frequencies):  # a higher one is refused as unidentified
            check_design_size(len(x), degree)
        if len(frequencies) > max(_MOST_VALUES, degree + 2):
            frequencies = _gauss_rule(frequencies, degree + 2)
        return frequencies, degree, raw

    def __init__(self, observations: Sequence[tuple[Frequencies, int, bool]]) -> None:
        _, self.degree, self.raw = observations[0]
        frequencies = Frequencies.merge(
            [observation[0] for observation in observations]
        )
        if self.degree >= len(frequencies):
            raise UnidentifiedError(
                f"degree {self.degree} is too high for {len(frequencies)} distinct values. "
                f"Use a degree of {len(frequencies) - 1} or less."
            )
        self.n_rows = frequencies.counts.sum()
        self.origin = frequencies.values[0]
        self.centres, self.scales = _recurrence(frequencies, self.degree)

    def __call__(self, x: Column, *_: object, **__: object) -> Array:
        x = as_variable(x)
        if self.raw:
            return np.vander(x, self.degree + 1, increasing=True)[:, 1:]
        x = x - self.origin
        columns = np.empty((self.degree + 1, len(x)))
        columns[0] = self.n_rows**-0.5
        for k in range(self.degree):
            column = (x - self.centres[k]) * columns[k]
            if k:
                column -= self.scales[k - 1] * columns[k - 1]
            columns[k + 1] = column / self.scales[k]
        return columns[1:].T


def _recurrence(frequencies: Frequencies, degree: int) -> tuple[Array, Array]:
    """Find the three-term recurrence, with the least value as origin (Stieltjes)."""
    x = frequencies.values - frequencies.values[0]
    centres, scales = np.empty(degree), np.empty(degree)
    current = np.sqrt(frequencies.counts / frequencies.counts.sum())
    behind = np.zeros_like(x)
    for k in range(degree):
        ahead = x * current - behind
        centres[k] = ahead @ current
        ahead -= centres[k] * current
        scales[k] = np.sqrt(ahead @ ahead)
        behind, current = scales[k] * current, ahead / scales[k]
    return centres, scales


def _gauss_rule(frequencies: Frequencies, n_points: int) -> Frequencies:
    """Replace a distribution by a Gauss quadrature rule, which has the same low moments."""
    centres, scales = _recurrence(frequencies, n_points)
    points, vectors = eigh_tridiagonal(centres, scales[:-1])
    return Frequencies(
        points + frequencies.values[0], frequencies.counts.sum() * vectors[0] ** 2
    )
