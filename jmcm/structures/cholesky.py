"""The lower-triangular C with Σ = CC', which is all that solvers know of a structure."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.stacks import contract, inner, multiply
from jmcm.core.triangular import diagonal, invert_lower, solve_lower
from jmcm.structures.tangents import InnovationTangents, Tangents
from jmcm.typing import Array


class Cholesky(ABC):
    """The factors of a batch's P patterns at given parameters.

    One that wraps another need only set these two attributes and give derivatives.

    Attributes
    ----------
    root : (P, m, m) ndarray
        C.
    log_sd : (P, m) ndarray
        log |Cⱼⱼ|, the log standard deviation of a row given those before it.
    """

    root: Array
    log_sd: Array

    @cached_property
    def whitener(self) -> Array:
        """C⁻¹."""
        return invert_lower(self.root)

    def whiten(self, values: Array) -> Array:
        """Multiply (P, m, S) values by C⁻¹."""
        return solve_lower(self.root, values)

    def whiten_each(self, stack: Array) -> Array:
        """Multiply each member of a (c, P, m, S) stack by C⁻¹."""
        return multiply(self.whitener, stack)

    def whiten_transposed(self, values: Array) -> Array:
        """Multiply (P, m, S) values by C'⁻¹."""
        return self.whitener.mT @ values

    def colour(self, values: Array) -> Array:
        """Multiply (P, m, S) values by C."""
        return self.root @ values

    def colour_transposed(self, values: Array) -> Array:
        """Multiply (P, m, S) values by C'."""
        return self.root.mT @ values

    def variances(self) -> Array:
        """Return the diagonal of Σ, as (P, m)."""
        return np.vecdot(self.root, self.root)

    @abstractmethod
    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        """Differentiate −S Σ log_sd − ½ ‖C⁻¹ resid‖², at a cost of m² a pattern.

        Returns the derivatives in each row's mean, Σ⁻¹ resid, and in the covariance
        parameters. `resid` may have more than S columns.
        """

    @abstractmethod
    def tangents(self) -> Tangents:
        """Differentiate the factor in each covariance parameter."""

    def tangents_times(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        """Return each tangent times (P, m, 1) whitened residuals, and each one's diagonal.

        A structure can often do this at a cost of m² a pattern, without the tangents.
        """
        tangents = self.tangents()
        return tangents.times(whitened), tangents.diagonal()

    def gradient_from_factor(self, in_factor: Array) -> Array:
        """Turn (P, S, m, m) derivatives in C into (k, P, S) derivatives in the parameters."""
        n_patterns, n_sharing, size, _ = in_factor.shape
        in_tangent = (self.root.mT[:, None] @ in_factor).reshape(
            n_patterns, n_sharing, size**2
        )
        tangents = self.tangents().lower.reshape(-1, n_patterns, size**2)
        return np.moveaxis(in_tangent @ tangents.transpose(1, 2, 0), 2, 0)

    @cached_property
    def covariance(self) -> Array:
        """Σ."""
        return self.root @ self.root.mT


class GridCholesky(Cholesky):
    """The factor that a structure makes of a grid's variance and dependence."""

    grid: Grid

    def in_params(self, left: Array, right: Array, in_dependence: Array) -> Array:
        """Join the variance's gradient, ½ Z'(left × right − 1), to the dependence's."""
        on_rows = inner(left, right) - self.grid.n_sharing
        return np.concatenate(
            [contract(self.grid.variance, on_rows) / 2, in_dependence]
        )

    def tangents(self) -> Tangents:
        # As it stands this is right where σⱼ scales column j of C.
        return InnovationTangents(self.grid.variance / 2, self.dependence_tangents())

    def after_variance(self, whitened: Array, moved: Array) -> tuple[Array, Array]:
        """Complete `tangents_times` from the dependence's part, where σⱼ scales column j."""
        halves = self.grid.variance / 2
        return (
            np.concatenate([halves[..., None] * whitened, moved]),
            np.concatenate([halves, np.zeros(moved.shape[:3])]),
        )

    def changes(self) -> Array:
        """Return ∂Σ for each parameter, as (k, P, m, m)."""
        half = self.root @ self.tangents().lower @ self.root.mT
        return half + half.mT

    def adjoint(self, in_covariance: Array) -> Array:
        """Turn a symmetric gradient in each Σ into the gradient in the parameters."""
        return self.against_tangents(2 * self.root.mT @ in_covariance @ self.root)

    def against_tangents(self, excess: Array) -> Array:
        """Sum the products of each tangent's cells with those of symmetric matrices M."""
        # `gradient` is linear in the whitened residuals' outer products, and zero where
        # those are as expected. So residuals are made up that depart from that by M.
        size = 2 * np.sqrt(np.sum(excess**2, axis=(1, 2)).max()) or 1.0
        expected = self.grid.n_sharing * np.eye(excess.shape[1])
        whitened = np.linalg.cholesky(expected + excess / size)
        return size * self.gradient(self.root @ whitened, whitened)[1]

    @abstractmethod
    def dependence_tangents(self) -> Array:
        """Return the dependence's tangents."""


class ScaledCholesky(GridCholesky):
    """C = D^½ T, where T, the `shape`, depends on the dependence parameters alone."""

    shape: Array

    def __init__(self, grid: Grid, log_variance: Array) -> None:
        self.grid, self.log_scale = grid, log_variance / 2
        self.scale = np.exp(self.log_scale)[:, :, None]

    @cached_property
    def log_sd(self) -> Array:  # type: ignore[override]
        return self.log_scale + np.log(np.abs(diagonal(self.shape)))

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

    def whiten_each(self, stack: Array) -> Array:
        return multiply(self.inverse_shape, stack / self.scale)

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        dual = solve_lower(self.shape, whitened, transposed=True)
        in_mean = dual / self.scale
        return in_mean, self.in_params(in_mean, resid, self.pull_back(dual, whitened))

    def tangents(self) -> Tangents:
        halves, own = self.grid.variance / 2, self.dependence_tangents()
        lower = np.empty((len(halves) + len(own), *self.shape.shape))
        np.matmul(
            self.inverse_shape, halves[..., None] * self.shape, out=lower[: len(halves)]
        )
        lower[len(halves) :] = own
        return Tangents(lower)

    def after_scale(
        self, resid: Array, in_shape: Array, diagonals: Array
    ) -> tuple[Array, Array]:
        """Complete `tangents_times`, given the dependence's ∂T ε and its ∂ log Tⱼⱼ."""
        halves = self.grid.variance / 2
        changes = np.concatenate([halves[..., None] * (resid / self.scale), in_shape])
        return multiply(self.inverse_shape, changes), np.concatenate(
            [halves, diagonals]
        )

    @abstractmethod
    def pull_back(self, dual: Array, whitened: Array) -> Array:
        """Return the dependence gradient, given ε and T'⁻¹ε.

        The derivative in T is the lower part of T'⁻¹εε' − S T'⁻¹.
        """
