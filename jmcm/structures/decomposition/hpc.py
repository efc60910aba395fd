"""Hyperspherical coordinates of the correlation (Zhang, Leng and Tang, 2015)."""

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.stacks import contract, outer
from jmcm.core.triangular import diagonal
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky, ScaledCholesky
from jmcm.typing import Array


class HPC(Structure):
    """Σ = D^½ T T' D^½, where each row of T is a unit vector given by its angles."""

    name = "hpc"
    title = "hyperspherical"
    dependence_meaning = "angle"
    neutral = np.pi / 2

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _Angles(grid, log_variance, params)

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        root = np.linalg.cholesky(covariance)
        rest = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        return np.log(covariance.diagonal()), np.arctan2(
            np.roll(rest, -1, axis=1), root
        )

    def canonical(self, params: Array, constant: Array, average: Array) -> Array:
        # Negating all angles, or turning them by 2π, leaves the matrix as it is.
        if np.isclose(average @ constant, 1.0, rtol=1e-9):
            params = (
                params - 2 * np.pi * np.round(average @ params / 2 / np.pi) * constant
            )
        return -params if average @ params < 0 else params

    def warning(self, low: float, high: float) -> str | None:
        if low > 0 and high < np.pi:
            return None
        return (
            f"The fitted angles run from {low:.3g} to {high:.3g}, outside (0, pi). The "
            "covariance is valid, but a larger angle need not mean a lower correlation."
        )


class _Angles(ScaledCholesky):
    """Tⱼₖ = cos aⱼₖ ∏(l < k) sin aⱼₗ, with the angle on the diagonal taken as 0."""

    def __init__(self, grid: Grid, log_variance: Array, params: Array) -> None:
        pairs = np.flatnonzero(grid.is_pair)
        # The tangent of the half angle gives both sine and cosine, for one slow call.
        # Cells that are not pairs get right angles: padding is then independent.
        half = np.ones(grid.is_pair.shape)
        half.ravel()[pairs] = np.tan(grid.predict_dependence(params).ravel()[pairs] / 2)
        inverse = 1 / half
        self.cotangent = (inverse - half) / 2
        #: ∏(l ≤ k) sin aⱼₗ, which is also −∂Tⱼₖ/∂aⱼₖ.
        self.products = np.cumprod(2 / (inverse + half), axis=2)
        self.shape = self.cotangent * self.products
        diagonal(self.shape)[...] = diagonal(self.products)
        super().__init__(grid, log_variance)

    def pull_back(self, dual: Array, whitened: Array) -> Array:
        in_shape = outer(dual, whitened)
        weighted = in_shape * self.shape
        diagonal(weighted)[...] -= self.grid.n_sharing
        # An angle scales every later entry of its row, through its sine.
        on_pairs = self.cotangent * _sum_along_rows(weighted, later=True)
        on_pairs -= in_shape * self.products
        return contract(self.grid.dependence, on_pairs)

    def dependence_tangents(self) -> Array:
        design = self.grid.dependence
        change = _sum_along_rows(design * self.cotangent, later=False)
        change *= self.shape
        change -= design * self.products
        return self.inverse_shape @ change


def _sum_along_rows(values: Array, *, later: bool) -> Array:
    """Sum the entries after, or before, each one. On short rows this beats cumsum."""
    size = values.shape[-1]
    after = np.tri(size, k=-1)
    return (values.reshape(-1, size) @ (after if later else after.T)).reshape(
        values.shape
    )
