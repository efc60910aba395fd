"""The working linear model of some parameters, and criteria for smoothing it.

A subject's likelihood is that of each row given the rows before it. Near the current
fit that is a regression with two rows for each visit: ε on the change in its
conditional mean, and (ε² − 1)/√2 on the change in its conditional log variance. For
the dependence of ``mcd`` it is exactly the regression of Blake (2018, §3.2).
An integrated likelihood has no such rows, but REML needs only its score and information.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.symmetric import inverse_root
from jmcm.core.triangular import invert_lower
from jmcm.observations.linearization import Linearization
from jmcm.typing import Array

# A design of shape (subjects, rows, k), and residuals of shape (subjects, rows).
Rows = tuple[Array, Array]


def regression_rows(batch: Batch, linearized: Linearization) -> Rows:
    """Form a batch's regression for all the parameters."""
    whitened, n_mean = linearized.whitened, len(linearized.mean)
    scales = linearized.tangents.diagonal()[..., None]
    design = np.zeros((len(linearized.scores), 2, *whitened.shape))
    design[:n_mean, 0] = linearized.mean
    design[n_mean : n_mean + len(scales), 0] = (
        linearized.tangents.times(whitened) - scales * whitened
    )
    design[n_mean : n_mean + len(scales), 1] = np.sqrt(2) * scales
    resid = np.array([whitened, (whitened**2 - 1) / np.sqrt(2) * batch.is_row])
    n_subjects = batch.subjects.size
    return (
        design.transpose(2, 4, 1, 3, 0).reshape(n_subjects, -1, len(design)),
        resid.transpose(1, 3, 0, 2).reshape(n_subjects, -1),
    )


@dataclass(frozen=True)
class Quadratic:
    """−2 × a log-likelihood, to second order about some parameters.

    Each criterion takes the diagonal of the penalty, and returns its value and its
    gradient in that diagonal.

    Attributes
    ----------
    params, information, score : ndarray
    sum_of_squares : float
        The value at those parameters.
    """

    params: Array
    information: Array
    score: Array
    sum_of_squares: float

    def reml(self, penalty: Array, n_rows: int | None = None) -> tuple[float, Array]:
        """−2 × the restricted likelihood; with the scale estimated if given `n_rows`."""
        inverse, params, squares, log_det = self._solve(penalty)
        is_penalized = penalty > 0
        misfit, weight = squares + penalty @ params**2, 1.0
        if n_rows is not None:
            misfit = max(squares, 1e-300) + penalty @ params**2
            n_free = n_rows - np.count_nonzero(~is_penalized)
            misfit, weight = n_free * np.log(misfit), n_free / misfit
        gradient = weight * params**2 + inverse.diagonal()
        gradient[is_penalized] -= 1 / penalty[is_penalized]
        return misfit + log_det - np.log(penalty[is_penalized]).sum(), gradient

    def squares(self, penalty: Array) -> float:
        """Return the sum of the squared residuals."""
        return max(self._solve(penalty)[2], 1e-300)

    def _solve(self, penalty: Array) -> tuple[Array, Array, float, float]:
        """Return (H + S)⁻¹, the new parameters, their squared residuals, log |H + S|."""
        matrix = self.information + np.diag(penalty)
        try:
            lower = np.linalg.cholesky(matrix)
            root, log_det = (
                invert_lower(lower[None])[0].T,
                2 * np.log(lower.diagonal()).sum(),
            )
        except np.linalg.LinAlgError:
            root = inverse_root(matrix)
            log_det = -2 * np.linalg.slogdet(root)[1]
        step = root @ (root.T @ (self.score - penalty * self.params))
        squares = self.sum_of_squares + step @ (
            self.information @ step - 2 * self.score
        )
        return root @ root.T, self.params + step, squares, log_det


@dataclass(frozen=True)
class RidgeRegression(Quadratic):
    """A ridge regression of current residuals on the change in some parameters."""

    rows: list[Rows]

    @classmethod
    def of(cls, rows: Sequence[Rows], params: Array, columns: Array) -> Self:
        """Keep some parameters' columns, and the rows in which they are not all zero."""
        kept = []
        for design, resid in rows:
            design = design[:, :, columns]
            halves = np.abs(design).reshape(len(design), 2, -1).max(axis=(0, 2))
            used = np.repeat(halves > 1e-12 * halves.max(), design.shape[1] // 2)
            if used.any():
                kept.append((np.ascontiguousarray(design[:, used]), resid[:, used]))
        size = len(columns)
        information, score, squares = np.zeros((size, size)), np.zeros(size), 0.0
        for design, resid in kept:
            flat = design.reshape(-1, size)
            information += flat.T @ flat
            score += np.tensordot(resid, design, axes=2)
            squares += np.sum(resid**2)
        return cls(params[columns], information, score, squares, kept)

    def ubre(self, penalty: Array) -> tuple[float, Array]:
        """Return the unbiased risk estimate: squared residuals plus twice the effective df."""
        inverse, params, squares, _ = self._solve(penalty)
        hat = inverse @ self.information
        gradient = inverse @ (penalty * params) * params - np.sum(hat * inverse, axis=1)
        return squares + 2 * np.trace(hat), 2 * gradient

    def loso(self, penalty: Array) -> tuple[float, Array]:
        """The squared errors in predicting each subject from the others (Lemma 3.2.2)."""

        def subjects(hat: Array, resid: Array) -> tuple[float, Array, Array, Array]:
            # The ridge matters only if a subject alone determines a free coefficient.
            rest = (1 + 1e-12) * np.eye(hat.shape[1]) - hat
            left_out = np.linalg.solve(rest, resid)
            twice = np.linalg.solve(rest, left_out)
            return np.sum(left_out**2), twice, twice, left_out

        return self._by_subject(penalty, subjects)

    def loso_approx(self, penalty: Array) -> tuple[float, Array]:
        """Approximate `loso` to first order in each subject's leverage (Blake's 3.41)."""

        def subjects(hat: Array, resid: Array) -> tuple[float, Array, Array, Array]:
            inflated = resid + 2 * hat @ resid
            return np.sum(resid * inflated), inflated, resid, resid

        return self._by_subject(penalty, subjects)

    def _by_subject(
        self,
        penalty: Array,
        subjects: Callable[[Array, Array], tuple[float, Array, Array, Array]],
    ) -> tuple[float, Array]:
        """Sum a function of each subject's block of the hat matrix and its residuals.

        `subjects` returns the value, and u, v and w such that its differential is
        2 u' d(resid) + 2 v' d(hat) w.
        """
        inverse, params, _, _ = self._solve(penalty)
        value, gradient = 0.0, np.zeros(len(params))
        for design, resid in self.rows:
            spread = (design.reshape(-1, len(params)) @ inverse).reshape(design.shape)
            resid = resid - design @ (params - self.params)
            part, *vectors = subjects(spread @ design.mT, resid[:, :, None])
            u, v, w = (np.concatenate(vectors, axis=2).mT @ spread).swapaxes(0, 1)
            value += part
            gradient += 2 * (u.sum(axis=0) * params - np.sum(v * w, axis=0))
        return value, gradient
