"""Partial autocorrelations (Daniels and Pourahmadi, 2009)."""

from collections.abc import Iterator

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.triangular import invert_lower
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky, ScaledCholesky
from jmcm.typing import Array


class PAC(Structure):
    """Σ = D^½ R D^½, where R is given by its partial autocorrelations.

    Notes
    -----
    The dependence formula models atanh of the correlation of two visits, given the visits
    between them. The variance formula models the log variance of the response.

    References
    ----------
    Daniels and Pourahmadi (2009). Modeling covariance matrices via partial
    autocorrelations. Journal of Multivariate Analysis 100, 2352–2363.
    """

    name = "pac"
    title = "partial autocorrelation"
    dependence_meaning = "atanh of partial autocorrelation"

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _Lattice(grid, log_variance, params)

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        variance = covariance.diagonal()
        forward = backward = np.linalg.cholesky(covariance) / np.sqrt(variance)[:, None]
        values = np.zeros(covariance.shape)
        for step in range(1, len(values)):
            forward, backward = forward[1:], backward[:-1]
            linear = np.arctanh(np.vecdot(forward, backward))
            np.fill_diagonal(values[step:], linear)
            forward, backward = _rotate(
                np.cosh(linear)[:, None], np.sinh(linear)[:, None], forward, backward
            )
        return np.log(variance), values


class _Lattice(ScaledCholesky):
    """The lattice form of the Durbin–Levinson recursion, which applies T⁻¹.

    At each step it holds, for each two visits that many apart, the standardized residuals
    of the later one (forward) and of the earlier one (backward) on the rest of that span.
    Its arrays are (m, columns, P), with the patterns last for speed.
    """

    def __init__(self, grid: Grid, log_variance: Array, params: Array) -> None:
        super().__init__(grid, log_variance)
        linear = grid.predict_dependence(params)
        self.cosh = grid.to_matrices(np.cosh(linear), fill=1.0).T[:, :, None].copy()
        self.sinh = grid.to_matrices(np.sinh(linear)).T[:, :, None].copy()
        n_patterns, size, _ = grid.shape
        identity = np.eye(size)[:, :, None].repeat(n_patterns, axis=2)
        rows = [identity[0]]
        rows += [forward[0].copy() for _, forward, _ in self._steps(identity)]
        self.inverse_shape = np.array(rows).transpose(2, 0, 1).copy()
        self.shape = invert_lower(self.inverse_shape)

    def pull_back(self, dual: Array, whitened: Array) -> Array:
        if whitened.shape[2] > whitened.shape[1]:  # only the outer products matter
            whitened = np.asarray(np.linalg.qr(whitened.mT, mode="r")).mT
        values = (self.shape @ whitened).transpose(1, 2, 0).copy()
        gradient = self.grid.n_sharing * (self.sinh / self.cosh)[:, :, 0]
        # Run the steps backwards, with the derivatives of −½ ‖ε‖² in each one's output.
        in_forward, in_backward = -whitened.transpose(1, 2, 0), np.zeros(values.shape)
        for pairs, forward, backward in reversed(list(self._steps(values))):
            later, earlier = in_forward[-len(forward) :], in_backward[: len(forward)]
            gradient[pairs] -= np.sum(later * backward + earlier * forward, axis=1)
            later[...], earlier[...] = _rotate(
                self.cosh[pairs], self.sinh[pairs], later, earlier
            )
        return self.grid.dependence.dot(gradient.T.take(self.grid.pairs))

    def dependence_tangents(self) -> Array:
        # T⁻¹∂T is −∂(T⁻¹) T, so the recursion is differentiated on the columns of T.
        design = self.grid.to_matrices(self.grid.dependence).transpose(0, 3, 2, 1)
        values = self.shape.transpose(1, 2, 0).copy()
        of_forward, of_backward = np.zeros((2, len(design), *values.shape))
        for pairs, forward, backward in self._steps(values):
            later = of_forward[:, -len(forward) :]
            earlier = of_backward[:, : len(forward)]
            own = design[:, *pairs][:, :, None]
            later[...], earlier[...] = _rotate(
                self.cosh[pairs], self.sinh[pairs], later, earlier
            )
            later += own * backward
            earlier += own * forward
        return np.tril(of_forward.transpose(0, 3, 1, 2))

    def _steps(
        self, values: Array
    ) -> Iterator[tuple[tuple[Array, Array], Array, Array]]:
        """Yield the earlier and later visits of each step's pairs, and their residuals."""
        forward = backward = values
        visits = np.arange(len(values))
        for step in visits[1:]:
            pairs = visits[:-step], visits[step:]
            forward, backward = _rotate(
                self.cosh[pairs], self.sinh[pairs], forward[1:], backward[:-1]
            )
            yield pairs, forward, backward


def _rotate(
    cosh: Array, sinh: Array, forward: Array, backward: Array
) -> tuple[Array, Array]:
    """Regress each of two standardized residuals on the other, and standardize again."""
    return cosh * forward - sinh * backward, cosh * backward - sinh * forward
