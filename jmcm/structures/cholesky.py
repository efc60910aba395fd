"""The lower-triangular C with Σ = CC', which is all that solvers know of a structure."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.stacks import contract
from jmcm.core.triangular import diagonal, embed_diagonal, invert_lower, solve_lower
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

    @abstractmethod
    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        """Differentiate −S Σ log_sd − ½ ‖C⁻¹ resid‖², at a cost of m² a pattern.

        Returns the derivatives in each row's mean, Σ⁻¹ resid, and in the covariance
        parameters. `resid` may have more than S columns.
        """

    @abstractmethod
    def tangents(self) -> Array:
        """Return C⁻¹ ∂C for each covariance parameter, as (k, P, m, m)."""


class GridCholesky(Cholesky):
    """The factor that a structure makes of a grid's variance and dependence."""

    grid: Grid

    def in_params(self, left: Array, right: Array, in_dependence: Array) -> Array:
        """Put the variance's gradient, always ½ Z'(left × right − 1), before the rest."""
        on_rows = (np.einsum("pjs,pjs->pj", left, right) - self.grid.n_sharing) / 2
        return np.concatenate([contract(self.grid.variance, on_rows), in_dependence])

    def tangents(self) -> Array:
        return np.concatenate([self.variance_tangents(), self.dependence_tangents()])

    def variance_tangents(self) -> Array:
        """Return the variance's tangents; as here where σⱼ scales column j of C."""
        return embed_diagonal(self.grid.variance / 2)

    @abstractmethod
    def dependence_tangents(self) -> Array:
        """Return the dependence's tangents."""


class ScaledCholesky(GridCholesky):
    """C = D^½ T, where T depends on the dependence parameters alone."""

    def __init__(self, grid: Grid, log_variance: Array, shape: Array) -> None:
        self.grid = grid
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

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        dual = solve_lower(self.shape, whitened, transposed=True)
        in_mean = dual / self.scale
        return in_mean, self.in_params(in_mean, resid, self.pull_back(dual, whitened))

    def variance_tangents(self) -> Array:
        halves = self.grid.variance[:, :, None, :] / 2
        return (self.inverse_shape * halves) @ self.shape

    @abstractmethod
    def pull_back(self, dual: Array, whitened: Array) -> Array:
        """Return the dependence gradient, given ε and T'⁻¹ε.

        The derivative in T is the lower part of T'⁻¹εε' − S T'⁻¹.
        """
