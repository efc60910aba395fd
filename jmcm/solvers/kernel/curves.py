"""Fitted kernel curves: their values, and the weights behind their standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jmcm.core.panel import Covariates
from jmcm.exceptions import FitError
from jmcm.solvers.kernel.smoother import Smoother
from jmcm.typing import Array


@dataclass(frozen=True)
class MeanCurve:
    """x'β plus a kernel smooth of the partial residuals.

    Attributes
    ----------
    smoother : Smoother
    coefficients : ndarray
        β.
    remainder : ndarray
        The values that are smoothed.
    design : ndarray
        The linear part's columns on the fitted rows.
    influence : ndarray
        The weight of each response in each element of β.
    resid : ndarray
    autoregression : sparse array, optional
        Φ, if `remainder` has had Φ times a first fit's residuals taken off.
    """

    smoother: Smoother
    coefficients: Array
    remainder: Array
    design: Array
    influence: Array
    resid: Array
    autoregression: sparse.csr_array | None = None

    def value(self, at: Covariates) -> Array:
        curve = self.smoother(self.remainder[:, None], at.kernel)[:, 0]
        return at.predict(self.coefficients) + curve

    def weights(self, at: Covariates) -> Array:
        """Return the weight of each row's residual in the fitted value at a few targets."""
        return self._in_errors(self.smoother.weights(at.kernel), at.linear)

    def correction(self, at: Covariates) -> tuple[Array, Array]:
        """Return the bias correction at a few targets, and each row's weight in it."""
        weights = self.smoother.bias_weights(at.kernel)
        return weights @ self.remainder, self._in_errors(weights, 0 * at.linear)

    def _in_errors(self, weights: Array, linear: Array) -> Array:
        through_linear = (linear - weights @ self.design) @ self.influence
        if self.autoregression is not None:
            carried = self.autoregression.T @ weights.T
            weights = weights - (carried - self.smoother.transposed(carried)).T
        return weights + through_linear


@dataclass(frozen=True)
class VarianceCurve:
    """The logarithm of the local mean of squared residuals."""

    smoother: Smoother
    squares: Array

    @property
    def resid(self) -> Array:
        return self.squares - self.smoother(self.squares[:, None])[:, 0]

    def value(self, at: Covariates) -> Array:
        variance = self.smoother(self.squares[:, None], at.kernel)[:, 0]
        is_zero = variance <= 1e-14 * self.squares.mean()
        if is_zero.any():
            raise FitError(
                f"The kernel variance is zero at {at.kernel[is_zero, 0][0]:.6g}, where the "
                "mean fits the responses exactly. Use larger bandwidths."
            )
        return np.log(variance)

    def weights(self, at: Covariates) -> Array:
        """Return the weight of each squared residual in the log variance at a few targets."""
        weights = self.smoother.weights(at.kernel)
        return weights / (weights @ self.squares)[:, None]

    def correction(self, at: Covariates) -> tuple[Array, Array]:
        """Return the bias correction at a few targets, and each row's weight in it."""
        variance = self.smoother(self.squares[:, None], at.kernel)
        weights = self.smoother.bias_weights(at.kernel) / variance
        return weights @ self.squares, weights
