"""The generalized z-transformation of the correlation (Archakov and Hansen, 2021)."""

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.triangular import diagonal
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky
from jmcm.structures.correlation.base import factor_correlation
from jmcm.typing import Array

_TOLERANCE = 1e-11  # in the log of the diagonal
_MOST_STEPS = 50
_WIDEST = 36.0  # a range of log eigenvalues at which the matrix is singular to rounding
_MOST_CELLS = 2**18


class GZT(Structure):
    """Σ = D^½ exp(G) D^½, where G's diagonal makes exp(G) a correlation matrix.

    Notes
    -----
    The dependence formula models the off-diagonal entries of G, the matrix logarithm of the
    correlation matrix. For two rows that is Fisher's z. The variance formula models the log
    variance of the response.

    The order of a subject's rows plays no part, so times may be tied or absent. The
    correlation of two rows depends on all the subject's other rows, later ones included.

    References
    ----------
    Archakov and Hansen (2021). A new parametrization of correlation matrices.
    Econometrica 89, 1699–1715.
    """

    name = "gzt"
    title = "generalized z-transformation"
    dependence_meaning = "generalized z"
    allows_ties = True
    time_use = "identity"

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        lower = grid.to_matrices(grid.predict_dependence(params))
        exponential = _with_unit_diagonal(lower + lower.mT)
        design = grid.to_matrices(grid.dependence)
        design = design + design.mT
        # The diagonal of G moves too, so as to keep that of exp(G) at 1.
        drift = diagonal(exponential.derivative(design))
        diagonal(design)[...] = -np.linalg.solve(
            exponential.on_diagonal(), drift.transpose(1, 2, 0)
        ).transpose(2, 0, 1)
        return factor_correlation(
            grid, log_variance, exponential.matrix(), exponential.derivative(design)
        )

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        variance = covariance.diagonal()
        roots, vectors = np.linalg.eigh(
            covariance / np.sqrt(np.outer(variance, variance))
        )
        return np.log(variance), vectors * np.log(roots) @ vectors.T


class _Exponential:
    """The exponentials of (P, m, m) symmetric matrices, and their derivatives."""

    def __init__(self, matrices: Array) -> None:
        logs, self.vectors = np.linalg.eigh(matrices)
        if not np.ptp(logs, axis=1).max() < 2 * _WIDEST:
            raise np.linalg.LinAlgError("The correlation matrix is singular.")
        self.roots = np.exp(logs)
        # These are the divided differences of exp, which are its slope at equal roots.
        gaps = np.maximum(np.abs(logs[:, :, None] - logs[:, None, :]), 1e-100)
        larger = np.maximum(self.roots[:, :, None], self.roots[:, None, :])
        self.slopes = -larger * np.expm1(-gaps) / gaps

    def matrix(self) -> Array:
        return self.vectors * self.roots[:, None, :] @ self.vectors.mT

    def diagonal(self) -> Array:
        return np.vecdot(self.vectors**2, self.roots[:, None, :])

    def derivative(self, directions: Array) -> Array:
        """Differentiate along (d, P, m, m) symmetric directions."""
        vectors, transposed = self.vectors, self.vectors.mT.copy()
        return (
            vectors @ (self.slopes * (transposed @ directions @ vectors)) @ transposed
        )

    def on_diagonal(self) -> Array:
        """Differentiate the exponential's diagonal in the matrix's own, as (P, m, m)."""
        vectors, jacobian = self.vectors, np.empty(self.vectors.shape)
        n_patterns, size, _ = vectors.shape
        width = max(_MOST_CELLS // vectors.size, 1)
        for first in range(0, size, width):
            rows = slice(first, first + width)
            products = vectors[:, rows, None] * vectors[:, None]
            products = products.reshape(n_patterns, -1, size)
            forms = np.einsum("pja,pja->pj", products @ self.slopes, products)
            jacobian[:, rows] = forms.reshape(n_patterns, -1, size)
        return jacobian


def _with_unit_diagonal(matrices: Array) -> _Exponential:
    """Find, in place, the diagonals at which the exponentials have unit diagonals."""
    previous = np.full(len(matrices), np.inf)
    for _ in range(_MOST_STEPS):
        exponential = _Exponential(matrices)
        values = exponential.diagonal()
        excess = np.log(values)
        error = np.abs(excess).max(axis=1)
        if error.max() < _TOLERANCE:
            return exponential
        newton = np.linalg.solve(
            exponential.on_diagonal(), (values * excess)[..., None]
        )
        # Subtracting the excess itself is slower than Newton's step, but always converges.
        is_closer = (error < previous)[:, None]
        diagonal(matrices)[...] -= np.where(is_closer, newton[..., 0], excess)
        previous = np.minimum(previous, error)
    raise np.linalg.LinAlgError("No correlation matrix was found for this logarithm.")
