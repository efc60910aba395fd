"""Local-constant regression with varying coefficients."""

from functools import cached_property

import numpy as np
from scipy import sparse

from jmcm.core.panel import Panel
from jmcm.core.qr import conditioner, triangle
from jmcm.core.ragged import list_pairs
from jmcm.core.stacks import row_products
from jmcm.exceptions import EmptyWindowError
from jmcm.solvers.kernel.sums import kernel_sums, kernel_weights
from jmcm.typing import Array

# The least weight, in rows at a window's centre, that a coefficient may rest on.
_LEAST_WEIGHT = 1e-8


class Smoother:
    """The linear map S from values on the fitted rows to their local fit.

    Parameters
    ----------
    kernel : ndarray
        The smoothing variable, then the columns whose coefficients vary.
    bandwidth : float
    shape : str
    """

    def __init__(self, kernel: Array, bandwidth: float, shape: str) -> None:
        self.kernel, self.bandwidth, self.shape = kernel, bandwidth, shape
        self.x = kernel[:, 0]
        self.basis = orthonormalizer(kernel[:, 1:])
        self.varying = kernel[:, 1:] @ self.basis
        self._order = np.argsort(self.x, kind="stable")

    def __call__(self, values: Array, at: Array | None = None) -> Array:
        """Smooth each column of `values`, at other rows' `kernel` if given."""
        x, lever = self._levers(at)
        sums = self._sums(row_products(self.varying, values), x)
        return np.einsum(
            "td,tdc->tc", lever, sums.reshape(*lever.shape, values.shape[1])
        )

    def transposed(self, values: Array) -> Array:
        """Multiply by S'."""
        x, lever = self._levers(None)
        sums = self._sums(row_products(lever, values), x)
        shape = (*lever.shape, values.shape[1])
        return np.einsum("td,tdc->tc", self.varying, sums.reshape(shape))

    def weights(self, at: Array) -> Array:
        """Form the rows of S for a few targets."""
        x, lever = self._levers(at)
        nearness = kernel_weights((x[:, None] - self.x) / self.bandwidth, self.shape)
        return nearness * (lever @ self.varying.T)

    def bias_weights(self, at: Array) -> Array:
        """Form the rows of the local-linear smoother less those of S.

        They are zero where a window holds too few distinct values to show a slope.
        """
        x, lever = self._levers(at)
        distance = (self.x - x[:, None]) / self.bandwidth
        nearness = kernel_weights(distance, self.shape)
        products, width = row_products(self.varying, self.varying), lever.shape[1]
        level, crossed, slope = (
            (nearness * distance**power @ products).reshape(-1, width, width)
            for power in range(3)
        )
        absorbed = np.linalg.solve(level, crossed)
        values, vectors = np.linalg.eigh(slope - crossed @ absorbed)
        is_seen = values > _LEAST_WEIGHT * np.trace(level, axis1=1, axis2=2)[:, None]
        inverse = vectors / np.where(is_seen, values, np.inf)[:, None] @ vectors.mT
        tilt = inverse @ crossed @ lever[..., None]
        shift = (absorbed @ tilt)[..., 0] @ self.varying.T
        return nearness * (shift - distance * (tilt[..., 0] @ self.varying.T))

    @property
    def trace(self) -> float:
        """The effective number of parameters."""
        return float(np.sum(self._own_levers * self.varying))

    def without_own_subject(self, values: Array, panel: Panel) -> Array:
        """Smooth at each row from the other subjects' rows alone."""
        later, earlier = list_pairs(panel.starts, panel.sizes)
        nearness = kernel_weights(
            (self.x[later] - self.x[earlier]) / self.bandwidth, self.shape
        )
        within = sparse.coo_array(
            (nearness, (later, earlier)), shape=(len(self.x),) * 2
        )
        products = row_products(self.varying, np.column_stack([self.varying, values]))
        sums = self._sums(products, self.x) - products
        sums -= within @ products + within.T @ products
        width = self.varying.shape[1]
        sums = sums.reshape(len(self.x), width, -1)
        lever = self._solve(sums[:, :, :width], self.varying, self.x)
        return np.einsum("td,tdc->tc", lever, sums[:, :, width:])

    @cached_property
    def _own_levers(self) -> Array:
        return self._levers_at(self.kernel)

    def _levers(self, at: Array | None) -> tuple[Array, Array]:
        """Return the targets, and (Σ K vv')⁻¹ v at each, for its varying columns v."""
        if at is None or at is self.kernel:
            return self.x, self._own_levers
        return at[:, 0], self._levers_at(at)

    def _levers_at(self, at: Array) -> Array:
        x, width = at[:, 0], self.varying.shape[1]
        grams = self._sums(row_products(self.varying, self.varying), x)
        return self._solve(grams.reshape(-1, width, width), at[:, 1:] @ self.basis, x)

    def _solve(self, grams: Array, varying: Array, x: Array) -> Array:
        spectrum = np.linalg.eigvalsh(grams)
        is_empty = spectrum[:, 0] < _LEAST_WEIGHT * np.maximum(spectrum[:, -1], 1.0)
        if is_empty.any():
            raise EmptyWindowError(
                f"The kernel window at {x[is_empty][0]:.6g} (bandwidth "
                f"{self.bandwidth:.4g}) has no data, or too little variation in the by= "
                "columns. Use a larger bandwidth, and stay within the range of the data."
            )
        return np.linalg.solve(grams, varying[:, :, None])[:, :, 0]

    def _sums(self, values: Array, targets: Array) -> Array:
        order = self._order
        return kernel_sums(
            self.x[order], values[order], targets, self.bandwidth, self.shape
        )


def orthonormalizer(columns: Array) -> Array:
    """Find the change of basis that gives orthogonal columns of unit RMS."""
    return conditioner(triangle(columns), np.ones(columns.shape[1], bool), len(columns))
