"""``ss()``: cubic smoothing splines and their tensor-product ANOVA (Blake, 2018)."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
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

_DEFAULT_SIZE = {1: 40, 2: 15}  # by the number of variables
_KINDS = ("", "{{{}}}", "s({{{}}})")  # a margin's constant, line and curves


class SmoothingSpline(Smooth):
    """The cubic spline's function space, with a ridge penalty on each subspace.

    Only the constant and the line in the first variable are left unpenalized, so
    heavy smoothing turns ``ss(lag, mid)`` into a function of lag alone.
    """

    @staticmethod
    def observe(
        weights: Array | None,
        /,
        *variables: Column,
        k: ArrayLike | None = None,
        by: By = None,
        shrink: bool = False,
        decay: bool | Envelope = False,
    ) -> Arguments:
        return read_arguments(weights, variables, by, shrink, k, decay)

    def data_knots(self) -> list[Array]:
        bases = [cast(KernelBasis, margin.functions) for margin in self.margins]
        return [basis.low + basis.width * basis.points[1:] for basis in bases]

    def _sizes(
        self, distributions: list[Frequencies], arguments: Arguments
    ) -> list[int]:
        each = zip(distributions, arguments.sizes, strict=True)
        return [
            min(size or _DEFAULT_SIZE[len(distributions)], len(seen))
            for seen, size in each
        ]

    def _width(self, sizes: list[int]) -> int:
        return min(math.prod(sizes), 3 * sum(sizes))

    @staticmethod
    def _margin(frequencies: Frequencies, size: int, order: int) -> MarginalBasis:
        return _at_points(frequencies, size)

    def _arrange(self) -> tuple[Array, dict[str, Array]]:
        sizes = [len(margin.roughness) for margin in self.margins]
        products = np.indices(sizes).reshape(len(sizes), -1).T
        roughness = np.ones(len(products))
        for margin, chosen in zip(self.margins, products.T, strict=True):
            roughness *= np.where(chosen < 2, 1.0, margin.roughness[chosen])
        if len(sizes) == 2:
            # Of the curve-by-curve products only the smoothest are worth their cost.
            both = np.flatnonzero((products >= 2).all(axis=1))
            ranked = both[np.argsort(roughness[both].astype("f4"), kind="stable")]
            products = np.delete(products, ranked[sum(sizes) :], axis=0)
            roughness = np.delete(roughness, ranked[sum(sizes) :])

        kinds = np.minimum(products, 2)
        penalties = {}
        for kind in sorted(set(map(tuple, kinds)), key=lambda kind: kind[::-1]):
            if kind[0] == 2 or any(kind[1:]):
                name = ":".join(_KINDS[k].format(a) for a, k in enumerate(kind) if k)
                penalties[name] = roughness * (kinds == kind).all(axis=1)
        return products, penalties


@dataclass(frozen=True)
class KernelBasis:
    """The constant, the line, and combinations of kernels at the basis points."""

    low: float
    width: float
    points: Array
    combinations: Array

    def __call__(self, x: Array) -> Array:
        x = (x - self.low) / self.width
        curves = continue_linearly(self._curves, x, 0.0, 1.0)
        return np.column_stack([np.ones_like(x), x - 0.5, curves])

    def _curves(self, x: Array, derivative: int) -> Array:
        return _kernel(x, self.points, derivative) @ self.combinations


def _at_points(frequencies: Frequencies, size: int) -> MarginalBasis:
    low, width = frequencies.values[0], np.ptp(frequencies.values)
    ranks = np.linspace(0, len(frequencies) - 1, size).round().astype(int)
    # The kernel is the same function at both ends, so the last point is left out.
    points = (frequencies.values[ranks[:-1]] - low) / width
    values, vectors = np.linalg.eigh(_kernel(points, points, 0))
    keep = np.flatnonzero(values > 1e-11 * values[-1])[::-1]
    # Scaled so, each curve has unit length at the points and roughness 1 / value.
    functions = KernelBasis(low, width, points, vectors[:, keep] / values[keep])
    return MarginalBasis(functions, np.concatenate([[0.0, 0.0], 1 / values[keep]]))


def _kernel(x: Array, points: Array, derivative: int) -> Array:
    """Evaluate k₂(x)k₂(p) − k₄(|x − p|), of scaled Bernoulli polynomials."""
    gap = x[:, None] - points
    apart = np.abs(gap) - 0.5
    at_points = ((points - 0.5) ** 2 - 1 / 12) / 2
    if derivative:
        return np.outer(x - 0.5, at_points) - np.sign(gap) * (apart**3 - apart / 4) / 6
    at_x = ((x - 0.5) ** 2 - 1 / 12) / 2
    square = apart**2
    return np.outer(at_x, at_points) - (square**2 - square / 2 + 7 / 240) / 24
