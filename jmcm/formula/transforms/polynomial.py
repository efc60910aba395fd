"""``poly()``: orthogonal or raw polynomials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from jmcm.arguments import UnidentifiedError, check_count
from jmcm.core.batch import Array
from jmcm.core.frequencies import Tally
from jmcm.formula.transforms.base import Transform, as_variable

_LONGEST_TALLY = 10_000


class Polynomial(Transform):
    """Powers 1…degree, or as in R, polynomials orthonormal over the fitted rows."""

    @staticmethod
    def observe(
        weights: Array | None, /, x: Any, degree: int = 1, raw: bool = False
    ) -> tuple[Tally, int, bool]:
        degree = check_count("the degree", degree, 0)
        tally = Tally.of(as_variable(x), weights)
        if len(tally) > max(_LONGEST_TALLY, degree + 2):
            tally = _gauss_rule(tally, degree + 2)
        return tally, degree, raw

    def __init__(self, observations: Sequence[tuple[Tally, int, bool]]) -> None:
        _, self.degree, self.raw = observations[0]
        tally = Tally.merge([observation[0] for observation in observations])
        if self.degree >= len(tally):
            raise UnidentifiedError(
                f"degree {self.degree} is too high for {len(tally)} distinct values. "
                f"Use a degree of {len(tally) - 1} or less."
            )
        self.n_rows = tally.counts.sum()
        self.origin = tally.values[0]
        self.centres, self.scales = _recurrence(tally, self.degree)

    def __call__(self, x: Any, *_: Any, **__: Any) -> Array:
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


def _recurrence(tally: Tally, degree: int) -> tuple[Array, Array]:
    """Find the three-term recurrence, with the least value as origin (Stieltjes)."""
    x = tally.values - tally.values[0]
    centres, scales = np.empty(degree), np.empty(degree)
    current = np.sqrt(tally.counts / tally.counts.sum())
    behind = np.zeros_like(x)
    for k in range(degree):
        ahead = x * current - behind
        centres[k] = ahead @ current
        ahead -= centres[k] * current
        scales[k] = np.sqrt(ahead @ ahead)
        behind, current = scales[k] * current, ahead / scales[k]
    return centres, scales


def _gauss_rule(tally: Tally, n_points: int) -> Tally:
    """Shorten a tally to a few points with the same moments, up to 2 n_points − 1."""
    centres, scales = _recurrence(tally, n_points)
    points, vectors = eigh_tridiagonal(centres, scales[:-1])
    return Tally(points + tally.values[0], tally.counts.sum() * vectors[0] ** 2)
