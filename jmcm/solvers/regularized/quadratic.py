"""The penalized maximum of a quadratic approximation (Wang and Leng, 2007)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from jmcm.solvers.regularized.penalties import Lasso
from jmcm.typing import Array

_TOL = 1e-9  # of the gradient, in standard errors
_MOST_STEPS = 20_000
_MOST_REWEIGHTINGS = 200
_N_ALPHAS = 100
_LEAST_Z = 0.3  # the path goes on until a term that is this far from zero would enter


@dataclass(frozen=True)
class Sizes:
    """Coordinates of the penalized terms, in which a term's size is its length.

    Attributes
    ----------
    matrix : ndarray
        Turns the parameters into the coordinates, term after term.
    widths : ndarray
        The number of coordinates of each term.
    n_subjects : int
    """

    matrix: Array
    widths: Array
    n_subjects: int

    @classmethod
    def of(cls, contrasts: Sequence[Array], root: Array, n_subjects: int) -> Self:
        """Measure each term by its block of the inverse of the terms' covariance.

        `contrasts` gives each term's coefficients, and `root` is a root of the covariance.
        """
        # Raw powers would lose their digits in the inverse, so each term is whitened first.
        whitened = [
            solve_triangular(np.linalg.qr((each @ root).T, "r"), each, trans="T")
            for each in contrasts
        ]
        spread = np.vstack(whitened) @ root
        information = np.linalg.inv(spread @ spread.T)
        widths = np.array([len(each) for each in contrasts])
        rows = [
            np.linalg.cholesky(
                information[end - len(each) : end, end - len(each) : end]
            ).T
            @ each
            for each, end in zip(whitened, np.cumsum(widths), strict=True)
        ]
        return cls(np.vstack(rows) / np.sqrt(n_subjects), widths, n_subjects)

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.widths) - self.widths

    def lengths(self, coordinates: Array) -> Array:
        return np.sqrt(np.add.reduceat(coordinates**2, self._starts))

    def shrunken(self, coordinates: Array, amounts: Array) -> Array:
        """Shorten each term by an amount, or to zero."""
        lengths = np.maximum(self.lengths(coordinates), np.finfo(float).tiny)
        return coordinates * np.repeat(
            np.maximum(lengths - amounts, 0) / lengths, self.widths
        )


@dataclass(frozen=True)
class Quadratic:
    """A quadratic log-likelihood with its maximum at `centre`, and `root` of its covariance."""

    sizes: Sizes
    centre: Array
    root: Array

    @cached_property
    def unpenalized(self) -> Array:
        """The coordinates of the centre."""
        return self.sizes.matrix @ self.centre

    @cached_property
    def _spread(self) -> Array:
        return self.sizes.matrix @ self.root

    @cached_property
    def _curvature(self) -> Array:
        """The information for each subject, with the other parameters profiled out."""
        return np.linalg.inv(self._spread @ self._spread.T) / self.sizes.n_subjects

    @cached_property
    def _step(self) -> float:
        return float(1 / np.linalg.eigvalsh(self._curvature)[-1])

    def alphas(self, kind: type[Lasso]) -> Array:
        """List values of α, from one that removes every term down to 0."""
        full_sizes = self.sizes.lengths(self.unpenalized)
        pulls = self.sizes.lengths(self._curvature @ self.unpenalized)
        largest = 1.01 * kind.alpha_that_removes(full_sizes, pulls).max()
        slight = np.array([_LEAST_Z / np.sqrt(self.sizes.n_subjects)])
        smallest = min(kind.alpha_that_removes(slight, slight)[0], largest / 100)
        return np.append(np.geomspace(largest, smallest, _N_ALPHAS - 1), 0.0)

    def params(self, coordinates: Array) -> Array:
        """Return the most likely parameters that have some coordinates."""
        pull = (
            self.sizes.n_subjects * self._curvature @ (coordinates - self.unpenalized)
        )
        return self.centre + self.root @ (self._spread.T @ pull)

    def without(self, is_dropped: Array) -> tuple[Array, float]:
        """Return the best parameters at which some terms are zero, and the likelihood lost."""
        rows = np.repeat(is_dropped, self.sizes.widths)
        shift = np.linalg.lstsq(self._spread[rows], self.unpenalized[rows])[0]
        return self.centre - self.root @ shift, float(shift @ shift / 2)

    def maximize(self, penalty: Lasso, start: Array) -> Array:
        """Return the coordinates of the penalized maximum.

        A concave penalty is replaced by its tangent, first at `start` and then at each
        solution (Zou and Li, 2008).
        """
        point, slopes = start, penalty.slopes(self.sizes.lengths(start))
        for _ in range(_MOST_REWEIGHTINGS):
            point = self._weighted_lasso(slopes, point)
            earlier, slopes = slopes, penalty.slopes(self.sizes.lengths(point))
            if (
                np.abs(slopes - earlier).max() * np.sqrt(self.sizes.n_subjects)
                < 100 * _TOL
            ):
                break
        return point

    def _weighted_lasso(self, slopes: Array, point: Array) -> Array:
        """Take accelerated proximal gradient steps (Beck and Teboulle, 2009), with restarts."""
        ahead, n_since_restart = point, 0
        least = (_TOL * self._step) ** 2 / self.sizes.n_subjects
        for _ in range(_MOST_STEPS):
            gradient = self._curvature @ (self.unpenalized - ahead)
            moved = self.sizes.shrunken(
                ahead + self._step * gradient, self._step * slopes
            )
            step, change = moved - ahead, moved - point
            if step @ step < least:
                break
            n_since_restart = n_since_restart + 1 if step @ change > 0 else 0
            point = moved
            ahead = moved + n_since_restart / (n_since_restart + 3) * change
        return moved
