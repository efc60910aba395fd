"""Each subject's score and expected information, by one formula for every structure.

With Σ = CC', ε = C⁻¹r and Bₐ = C⁻¹∂ₐC, the score of a covariance parameter is
ε'Bₐε − tr Bₐ, and the information is tr(BₐB_b') + diag Bₐ · diag B_b.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import combine, gram, multiply
from jmcm.core.triangular import diagonal
from jmcm.solvers.problem import Problem, ResponseModel
from jmcm.structures.tangents import Tangents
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
    tangents : Tangents
    scores : (k, P, S) ndarray
    """

    whitened: Array
    mean: Array
    tangents: Tangents
    scores: Array

    def information(self) -> Array:
        """Sum the expected information over the subjects."""
        p, n_sharing = len(self.mean), self.whitened.shape[2]
        total = np.zeros((len(self.scores),) * 2)
        total[:p, :p] = gram(self.mean)
        total[p:, p:] = n_sharing * self.tangents.information()
        return total

    def subject_information(self) -> Array:
        """Give each subject's own, as (P, S, k, k)."""
        p, (n_patterns, size, n_sharing) = len(self.mean), self.whitened.shape
        each = np.zeros((n_patterns, n_sharing, len(self.scores), len(self.scores)))
        mean = self.mean.transpose(1, 3, 0, 2)
        lower = self.tangents.lower
        cells = lower.reshape(len(lower), n_patterns, size * size)
        rows = np.concatenate([cells, diagonal(lower)], axis=2).swapaxes(0, 1)
        each[..., :p, :p] = mean @ mean.mT
        each[..., p:, p:] = (rows @ rows.mT)[:, None]
        return each

    def information_times(self, step: Array) -> Array:
        """Multiply each subject's information by a vector, giving (k, P, S)."""
        p = len(self.mean)
        in_mean = np.einsum("apjs,pjs->aps", self.mean, combine(step[:p], self.mean))
        in_covariance = self.tangents.against(self.tangents.combined(step[p:]))[
            ..., None
        ]
        return np.concatenate([in_mean, in_covariance.repeat(in_mean.shape[2], axis=2)])

    def information_along(self, directions: Array) -> Array:
        """Give each subject's information in each column's direction, as (c, P, S)."""
        each = [combine(d, self.information_times(d)) for d in directions.T]
        return np.reshape(each, (len(each), *self.scores.shape[1:]))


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
        in_covariance = (
            tangents.quadratic(whitened[None]) - tangents.traces()[..., None]
        )
        in_mean = np.einsum("apjs,pjs->aps", mean, whitened)
        scores = np.concatenate([in_mean, in_covariance])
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
