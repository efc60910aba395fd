"""Each subject's score and expected information, by one formula for every structure.

With Σ = CC', ε = C⁻¹r and Bₐ = C⁻¹∂ₐC, the score of a covariance parameter is
ε'Bₐε − tr Bₐ, and the information is tr(BₐB_b') + diag Bₐ · diag B_b.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import combine, gram, multiply, outer
from jmcm.core.triangular import diagonal
from jmcm.solvers.problem import Problem, ResponseModel
from jmcm.typing import Array


@dataclass(frozen=True)
class Linearization:
    """A batch near given parameters.

    Attributes
    ----------
    whitened : (P, m, S) ndarray
        ε.
    mean : (p, P, m, S) ndarray
        C⁻¹ ∂μ.
    tangents : (q + d, P, m, m) ndarray
        B.
    scores : (p + q + d, P, S) ndarray
    """

    whitened: Array
    mean: Array
    tangents: Array
    scores: Array

    def information(self) -> Array:
        """Sum the expected information over the subjects."""
        p, n_sharing = len(self.mean), self.whitened.shape[2]
        total = np.zeros((len(self.scores),) * 2)
        total[:p, :p] = gram(self.mean)
        total[p:, p:] = n_sharing * (
            gram(self.tangents) + gram(diagonal(self.tangents))
        )
        return total

    def subject_information(self) -> Array:
        """Give each subject's own, as (P, S, k, k)."""
        p, (n_patterns, size, n_sharing) = len(self.mean), self.whitened.shape
        each = np.zeros((n_patterns, n_sharing, len(self.scores), len(self.scores)))
        mean = self.mean.transpose(1, 3, 0, 2)
        cells = self.tangents.reshape(len(self.tangents), n_patterns, size * size)
        rows = np.concatenate([cells, diagonal(self.tangents)], axis=2).swapaxes(0, 1)
        each[..., :p, :p] = mean @ mean.mT
        each[..., p:, p:] = (rows @ rows.mT)[:, None]
        return each

    def information_times(self, step: Array) -> Array:
        """Multiply each subject's information by a vector, giving (k, P, S)."""
        p = len(self.mean)
        in_mean = np.einsum("apjs,pjs->aps", self.mean, combine(step[:p], self.mean))
        change = combine(step[p:], self.tangents)
        diagonal(change)[...] *= 2
        in_covariance = np.einsum("apjk,pjk->ap", self.tangents, change)[..., None]
        return np.concatenate([in_mean, in_covariance.repeat(in_mean.shape[2], axis=2)])

    def information_along(self, directions: Array) -> Array:
        """Give each subject's information in each column's direction, as (c, P, S)."""
        p = len(self.mean)
        mean = np.tensordot(directions[:p], self.mean, axes=(0, 0))
        changes = np.tensordot(directions[p:], self.tangents, axes=(0, 0))
        squares = np.sum(changes**2, axis=(2, 3)) + np.sum(
            diagonal(changes) ** 2, axis=2
        )
        return np.sum(mean**2, axis=2) + squares[..., None]


class ScoreSums(NamedTuple):
    """Sums over subjects: information, the scores' outer products, and the scores."""

    information: Array
    meat: Array
    score: Array


@dataclass(frozen=True)
class Equations:
    """The score equations of the Gaussian likelihood."""

    model: ResponseModel

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        cholesky = self.model.cholesky(batch, params)
        resid, slopes = self.model.residuals(batch, params)
        whitened = cholesky.whitener @ resid
        mean = multiply(cholesky.whitener, slopes)
        tangents = cholesky.tangents()
        traces = diagonal(tangents).sum(axis=2)[:, :, None]
        in_mean = np.einsum("apjs,pjs->aps", mean, whitened)
        scores = np.concatenate([in_mean, _quadratic(tangents, whitened) - traces])
        return Linearization(whitened, mean, tangents, scores)

    def score_sums(self, problem: Problem, params: Array) -> ScoreSums:
        return ScoreSums(*problem.total(self._moments, params))

    def _moments(self, batch: Batch, params: Array) -> tuple[Array, Array, Array]:
        linearized = self.linearize(batch, params)
        return (
            linearized.information(),
            gram(linearized.scores),
            linearized.scores.sum(axis=(1, 2)),
        )


def _quadratic(tangents: Array, whitened: Array) -> Array:
    if whitened.shape[2] > 1:
        return np.einsum("apjs,pjs->aps", tangents @ whitened, whitened)
    return np.einsum("apjk,pjk->ap", tangents, outer(whitened, whitened))[..., None]
