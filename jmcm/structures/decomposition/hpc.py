"""Hyperspherical coordinates of the correlation (Zhang, Leng and Tang, 2015)."""

from itertools import pairwise

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.stacks import outer
from jmcm.core.triangular import below_diagonal, diagonal
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky, ScaledCholesky
from jmcm.typing import Array

_WIDEST = 1.5


class HPC(Structure):
    """Σ = D^½ T T' D^½, where each row of T is a unit vector given by its angles.

    Notes
    -----
    The dependence formula models the angle aⱼₖ of each pair of visits. Then Tⱼₖ is cos aⱼₖ
    times the product of sin aⱼₗ over l < k, and Tⱼⱼ is the product of all the row's sines.
    The variance formula models the log variance of the response.

    References
    ----------
    Zhang, Leng and Tang (2015). A joint modelling approach for longitudinal studies.
    Journal of the Royal Statistical Society B 77, 219–238.
    """

    name = "hpc"
    title = "hyperspherical"
    dependence_meaning = "angle"
    neutral = np.pi / 2
    period = 2 * np.pi

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _Angles(grid, log_variance, params)

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        root = np.linalg.cholesky(covariance)
        rest = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        return np.log(covariance.diagonal()), np.arctan2(
            np.roll(rest, -1, axis=1), root
        )

    def scatter(
        self,
        start: Array,
        lower: Array,
        upper: Array,
        size: float,
        rng: np.random.Generator,
    ) -> Array:
        # A wider scatter would only send the angles round the circle.
        return super().scatter(start, lower, upper, min(size, _WIDEST), rng)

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
        super().__init__(grid, log_variance)
        # The tangent of the half angle gives both sine and cosine, for one slow call.
        half = np.tan(grid.predict_dependence(params) / 2)
        inverse = 1 / half
        self.cotangent = (inverse - half) / 2
        # Cells that are not pairs get right angles: padding is then independent.
        products = grid.to_matrices(2 / (inverse + half), fill=1.0)
        _multiply_along_rows(products)
        #: ∏(l ≤ k) sin aⱼₗ, which is also −∂Tⱼₖ/∂aⱼₖ.
        self.products = products.take(grid.pairs)
        self.shape = grid.to_matrices(self.cotangent * self.products)
        diagonal(self.shape)[...] = products[:, :, -1]

    def pull_back(self, dual: Array, whitened: Array) -> Array:
        grid = self.grid
        # An angle scales every later entry of its row, through its sine.
        weighted = outer(dual, whitened) * self.shape
        later = _sum_along_rows(weighted, later=True).take(grid.pairs) - grid.n_sharing
        own = grid.products(dual, whitened) * self.products
        return grid.dependence.dot(self.cotangent * later - own)

    def tangents_times(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        grid = self.grid
        later = _sum_along_rows(self.shape * whitened.mT, later=True).take(grid.pairs)
        own = self.products * whitened.take(grid.earlier)
        in_shape = grid.row_sums(self.cotangent * later - own)
        return self.after_scale(resid, in_shape, grid.row_sums(self.cotangent)[..., 0])

    def dependence_tangents(self) -> Array:
        grid = self.grid
        change = _sum_along_rows(
            grid.to_matrices(grid.dependence * self.cotangent), later=False
        )
        change *= self.shape
        change -= grid.to_matrices(grid.dependence * self.products)
        return self.inverse_shape @ change


def _multiply_along_rows(values: Array) -> None:
    """Take running products in place. On many short rows a loop beats cumprod."""
    columns = values.reshape(-1, values.shape[-1]).T
    if columns.shape[1] < 40 * len(columns):
        np.cumprod(columns, axis=0, out=columns)
        return
    for before, column in pairwise(columns):
        column *= before


def _sum_along_rows(values: Array, *, later: bool) -> Array:
    """Sum the entries after, or before, each one. On short rows this beats cumsum."""
    after = below_diagonal(values.shape[-1])
    sums = values.reshape(-1, len(after)).dot(after if later else after.T)
    return sums.reshape(values.shape)
