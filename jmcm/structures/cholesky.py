"""The lower-triangular C with Σ = CC', which is all that solvers know of a structure."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from jmcm.core.batch import Array, Batch
from jmcm.core.triangular import diagonal, invert_lower, solve_lower


class Cholesky(ABC):
    """The factors of a batch's P patterns at given parameters.

    Attributes
    ----------
    root : (P, m, m) ndarray
        C.
    log_sd : (P, m) ndarray
        log |Cⱼⱼ|, the log standard deviation of a row given those before it.
    """

    batch: Batch
    root: Array
    log_sd: Array

    @cached_property
    def whitener(self) -> Array:
        """C⁻¹."""
        return invert_lower(self.root)

    def whiten(self, values: Array) -> Array:
        """Multiply (P, m, S) values by C⁻¹."""
        return solve_lower(self.root, values)

    def in_variance(self, left: Array, right: Array) -> Array:
        """Sum ½ (left × right − 1) over subjects: the form of every variance score."""
        return (np.einsum("pjs,pjs->pj", left, right) - self.batch.n_sharing) / 2

    @abstractmethod
    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array, Array]:
        """Differentiate −S Σ log_sd − ½ ‖C⁻¹ resid‖², at a cost of m² a pattern.

        Returns the derivatives in each row's mean, Σ⁻¹ resid; in its log variance,
        (P, m); and in the dependence parameters. `resid` may have more than S columns.
        """

    @abstractmethod
    def variance_tangents(self) -> Array:
        """Return C⁻¹ ∂C for each variance parameter, as (q, P, m, m)."""

    @abstractmethod
    def dependence_tangents(self) -> Array:
        """Return C⁻¹ ∂C for each dependence parameter, as (d, P, m, m)."""


class ScaledCholesky(Cholesky):
    """C = D^½ T, where T depends on the dependence parameters alone."""

    def __init__(self, batch: Batch, log_variance: Array, shape: Array) -> None:
        self.batch = batch
        self.shape = shape
        self.scale = np.exp(log_variance / 2)[:, :, None]
        self.log_sd = log_variance / 2 + np.log(np.abs(diagonal(shape)))

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        return self.scale * self.shape

    @cached_property
    def inverse_shape(self) -> Array:
        """T⁻¹."""
        return invert_lower(self.shape)

    @cached_property
    def whitener(self) -> Array:
        return self.inverse_shape / self.scale.mT

    def whiten(self, values: Array) -> Array:
        return solve_lower(self.shape, values / self.scale)

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array, Array]:
        dual = solve_lower(self.shape, whitened, transposed=True)
        in_mean = dual / self.scale
        return in_mean, self.in_variance(in_mean, resid), self.pull_back(dual, whitened)

    def variance_tangents(self) -> Array:
        halves = self.batch.variance[:, :, None, :] / 2
        return (self.inverse_shape * halves) @ self.shape

    @abstractmethod
    def pull_back(self, dual: Array, whitened: Array) -> Array:
        """Return the dependence gradient, given ε and T'⁻¹ε.

        The derivative in T is the lower part of T'⁻¹εε' − S T'⁻¹.
        """


def outer(left: Array, right: Array) -> Array:
    """Sum the outer products of the S columns of two (P, m, S) arrays."""
    if left.shape[2] == 1:
        return np.einsum("pj,pk->pjk", left[:, :, 0], right[:, :, 0])
    return left @ right.mT
