"""Each subject's score and expected information, by one formula for every structure.

With Σ = CC', ε = C⁻¹r and Bₐ = C⁻¹∂ₐC, the score of a covariance parameter is
ε'Bₐε − tr Bₐ, and the information is tr(BₐB_b') + diag Bₐ · diag B_b.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import combine, gram
from jmcm.core.symmetric import block_diagonal
from jmcm.families.base import Information
from jmcm.solvers.problem import Problem
from jmcm.solvers.response_model import ResponseModel
from jmcm.solvers.units import Contributions, by_subject, by_unit, sum_over_units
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
        return _joined(self.mean, self.tangents, self.whitened.shape[2])

    def subject_information(self) -> tuple[Array, Array]:
        """Return the two diagonal blocks of each subject's information.

        The mean's is (P, S, p, p). The rest is (P, 1, q, q), as a pattern shares it.
        """
        mean = self.mean.transpose(1, 3, 0, 2)
        return mean @ mean.mT, self.tangents.each_information()[:, None]

    def information_times(self, step: Array) -> Array:
        """Multiply each subject's information by a vector, giving (k, P, S)."""
        p = len(self.mean)
        in_mean = np.einsum("apjs,pjs->aps", self.mean, combine(step[:p], self.mean))
        in_covariance = self.tangents.information_times(step[p:])[..., None]
        return np.concatenate([in_mean, in_covariance.repeat(in_mean.shape[2], axis=2)])

    def information_along(self, directions: Array) -> Array:
        """Return each subject's information in each column's direction, as (c, P, S)."""
        each = [combine(d, self.information_times(d)) for d in directions.T]
        return np.reshape(each, (len(each), *self.scores.shape[1:]))


@dataclass(frozen=True)
class WeightedLinearization(Linearization):
    """A batch under a family that weights its subjects, such as the t.

    ε and the mean's slopes are multiplied by the square roots of the weights.

    Attributes
    ----------
    unscaled : (p, P, m, S) ndarray
        C⁻¹ ∂μ.
    coefficients : Information
    """

    unscaled: Array
    coefficients: Information

    def information(self) -> Array:
        shrink, coupling, crossed, own = (c[:, 0] for c in self.coefficients)
        traces = self.tangents.traces()
        covariance = self.tangents.information(shrink) - traces * coupling @ traces.T
        beside = (traces @ crossed)[:, None]
        rest = np.block([[covariance, beside], [beside.T, own.sum()]])
        mean = gram(self.unscaled * np.sqrt(shrink)[:, None, None])
        k = len(self.scores)  # without η, if that is given
        return block_diagonal(mean, self.whitened.shape[2] * rest)[:k, :k]

    def subject_information(self) -> tuple[Array, Array]:
        each = [self.information_times(unit) for unit in np.eye(len(self.scores))]
        whole, p = np.transpose(each, (2, 3, 0, 1)), len(self.mean)
        return whole[..., :p, :p], whole[:, :1, p:, p:]

    def information_times(self, step: Array) -> Array:
        shrink, coupling, crossed, own = self.coefficients
        traces = self.tangents.traces()[..., None]
        n = len(self.mean) + len(traces)
        normal = Linearization(self.whitened, self.unscaled, self.tangents, self.scores)
        products = shrink * normal.information_times(step[:n])
        moved, in_eta = combine(step[len(self.mean) : n], traces), step[n:].sum()
        products[len(self.mean) :] += traces * (crossed * in_eta - coupling * moved)
        last = np.broadcast_to(crossed * moved + own * in_eta, products.shape[1:])
        return np.concatenate([products, last[None]])[: len(step)]


class ScoreSums(NamedTuple):
    """Sums over the units: the information, the scores' outer products, and the scores."""

    information: Array
    meat: Array
    score: Array


@dataclass(frozen=True)
class Equations:
    """The score equations of the likelihood."""

    model: ResponseModel

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        model, cholesky = self.model, self.model.cholesky(batch, params)
        resid, slopes = model.residuals(batch, params)
        whitened, tangents = cholesky.whiten_each(resid[None])[0], cholesky.tangents()
        mean = unscaled = cholesky.whiten_each(slopes)
        scale, in_family = model.reweigh(batch, whitened, params)
        if scale is not None:
            whitened, mean = whitened * scale, mean * scale
        in_mean = np.einsum("apjs,pjs->aps", mean, whitened)
        in_covariance = (
            tangents.quadratic(whitened[None]) - tangents.traces()[..., None]
        )
        scores = np.concatenate([in_mean, in_covariance, in_family])
        coefficients = self._coefficients(batch, params)
        if coefficients is None:
            return Linearization(whitened, mean, tangents, scores)
        return WeightedLinearization(
            whitened, mean, tangents, scores, unscaled, coefficients
        )

    def information(self, batch: Batch, params: Array) -> tuple[Array]:
        """Sum a batch's expected information alone."""
        if self._coefficients(batch, params) is not None:
            return (self.linearize(batch, params).information(),)
        cholesky = self.model.cholesky(batch, params)
        mean = cholesky.whiten_each(self.model.residuals(batch, params)[1])
        return (_joined(mean, cholesky.tangents(), batch.n_sharing),)

    def score_sums(self, problem: Problem, params: Array) -> ScoreSums:
        of_subjects = partial(self._scores, params)
        meat, score, information = sum_over_units(problem, of_subjects, _score_moments)
        return ScoreSums(information, meat, score)

    def _scores(self, params: Array, batch: Batch) -> Contributions:
        linearized = self.linearize(batch, params)
        return (by_subject(linearized.scores),), (linearized.information(),)

    def _coefficients(self, batch: Batch, params: Array) -> Information | None:
        own = params[self.model.slices["distribution"]]
        return self.model.family.information(batch.sizes, own)


def expected_information(problem: Problem, params: Array) -> Array:
    """Sum the likelihood's expected information, without the cost of the scores."""
    return problem.total(Equations(problem.model).information, params)[0]


def _joined(mean: Array, tangents: Tangents, n_sharing: int) -> Array:
    return block_diagonal(gram(mean), n_sharing * tangents.information())


def _score_moments(scores: Array) -> tuple[Array, Array]:
    rows = by_unit(scores)
    return rows.T @ rows, rows.sum(axis=0)
