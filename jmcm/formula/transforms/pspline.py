"""``ps()``: P-splines and their tensor products."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jmcm.core.frequencies import Frequencies
from jmcm.formula.transforms.base import By
from jmcm.formula.transforms.envelope import Envelope
from jmcm.formula.transforms.smooth import (
    Arguments,
    MarginalBasis,
    Smooth,
    read_arguments,
)
from jmcm.formula.transforms.spline import continue_linearly
from jmcm.typing import Array, Column

_DEGREE = 3
_DEFAULT_SIZE = {1: 20, 2: 10}  # by the number of variables
# With decay=True, for the lag and for the other variable.
_DECAY_SIZES = (12, 6)


@dataclass(frozen=True)
class Continued:
    """B-splines within a range, and their tangents beyond it."""

    basis: "scipy.interpolate.BSpline"
    low: float
    high: float

    def __call__(self, x: Array) -> Array:
        return continue_linearly(self.basis, x, self.low, self.high)


class PSpline(Smooth):
    """Cubic B-splines on equally spaced knots, with a difference penalty each way."""

    @staticmethod
    def observe(
        weights: Array | None,
        /,
        *variables: Column,
        k: ArrayLike | None = None,
        order: ArrayLike | None = 2,
        by: By = None,
        shrink: bool = False,
        decay: bool | Envelope = False,
    ) -> Arguments:
        return read_arguments(weights, variables, by, shrink, k, decay, order)

    def _sizes(
        self, distributions: list[Frequencies], arguments: Arguments
    ) -> list[int]:
        limits = (
            _DECAY_SIZES
            if arguments.envelope
            else [_DEFAULT_SIZE[len(distributions)]] * 2
        )
        each = zip(
            distributions, arguments.sizes, arguments.orders, limits, strict=False
        )
        return [
            size or max(min(len(seen), largest), 4, order + 1)
            for seen, size, order, largest in each
        ]

    @staticmethod
    def _margin(frequencies: Frequencies, size: int, order: int) -> MarginalBasis:
        return _rotated(frequencies, size, order)

    def _arrange(self) -> tuple[Array, dict[str, Array]]:
        choices = [range(len(margin.roughness)) for margin in self.margins]
        products = np.array(list(product(*choices)))
        penalties = {
            f"{{{axis}}}": margin.roughness[products[:, axis]]
            for axis, margin in enumerate(self.margins)
        }
        return products, penalties


def _rotated(frequencies: Frequencies, size: int, order: int) -> MarginalBasis:
    """Rotate the B-splines to the eigenvectors of their difference penalty."""
    if order >= size:
        raise ValueError(f"order={order} needs k={order + 1} or more; got k={size}.")
    low, high = frequencies.values[[0, -1]]
    slack = (high - low) / 1000  # as in mgcv, so that the two give the same curve
    spacing = (high - low + 2 * slack) / (size - _DEGREE)
    knots = low - slack + spacing * np.arange(-_DEGREE, size + 1)

    # The null space is written out, so that it runs constant, line, parabola.
    n_free = max(order, 1)
    powers = np.vander(np.linspace(-1, 1, size), n_free, increasing=True)
    rotation, triangle = np.linalg.qr(powers, mode="complete")
    rotation[:, :n_free] *= np.sign(np.diag(triangle))
    roughness = np.ones(size)
    roughness[:n_free] = 0.0
    if order:
        _, singular, vectors = np.linalg.svd(np.diff(np.eye(size), order, axis=0))
        rotation[:, order:] = vectors[: size - order][::-1].T
        roughness[order:] = singular[::-1] ** 2
    basis = scipy.interpolate.BSpline(knots, rotation, _DEGREE)
    return MarginalBasis(Continued(basis, low, high), roughness)
