"""Each subject's score and expected information, by one formula for every structure.

With Σ = CC', ε = C⁻¹r and Bₐ = C⁻¹∂ₐC, the score of a covariance parameter is
ε'Bₐε − tr Bₐ, and the information is tr(BₐB_b') + diag Bₐ · diag B_b.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmcm.core.stacks import combine, gram
from jmcm.core.symmetric import block_diagonal
from jmcm.observations.terms import UnitTerms
from jmcm.structures.tangents import Tangents
from jmcm.typing import Array


class Coefficients(NamedTuple):
    """Coefficients that turn the normal's information into another family's.

    The notation is that of Lange, Little and Taylor (1989). Each is a (P, 1) array.

    Attributes
    ----------
    shrink : ndarray
        Multiplies the normal's information.
    coupling : ndarray
        Multiplies tr Bₐ tr B_b, which is subtracted from that product.
    crossed : ndarray
        Multiplies tr Bₐ, between a covariance parameter and the family's parameter.
    own : ndarray
        The information on the family's parameter.
    """

    shrink: Array
    coupling: Array
    crossed: Array
    own: Array


@dataclass(frozen=True)
class Linearization(UnitTerms):
    """The terms of a batch that is observed directly, with each subject's information.

    Attributes
    ----------
    whitened : (P, m, S) ndarray
        ε.
    mean : (p, P, m, S) ndarray
        C⁻¹ ∂μ.
    tangents : Tangents
    """

    whitened: Array
    mean: Array
    tangents: Tangents

    def information(self) -> Array:
        """Sum the expected information over the subjects."""
        return joined_information(self.mean, self.tangents, self.whitened.shape[2])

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

    def leverages(self, roots: tuple[Array, ...]) -> list[Array]:
        """Return `subject_information` in the bases of the mean's root and the covariance's."""
        p = len(self.mean)
        own_roots = roots[0][:p], roots[1][p:]
        return [
            root.T @ block @ root
            for root, block in zip(own_roots, self.subject_information(), strict=True)
        ]


@dataclass(frozen=True)
class WeightedLinearization(Linearization):
    """A batch under a family that weights its subjects, such as the t.

    ε and the mean's slopes are multiplied by the square roots of the weights.

    Attributes
    ----------
    unscaled : (p, P, m, S) ndarray
        C⁻¹ ∂μ.
    coefficients : Coefficients
    """

    unscaled: Array
    coefficients: Coefficients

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
        normal = Linearization(self.scores, self.whitened, self.unscaled, self.tangents)
        products = shrink * normal.information_times(step[:n])
        moved, in_eta = combine(step[len(self.mean) : n], traces), step[n:].sum()
        products[len(self.mean) :] += traces * (crossed * in_eta - coupling * moved)
        last = np.broadcast_to(crossed * moved + own * in_eta, products.shape[1:])
        return np.concatenate([products, last[None]])[: len(step)]


def joined_information(mean: Array, tangents: Tangents, n_sharing: int) -> Array:
    """Sum the normal's information, whose two blocks are orthogonal."""
    return block_diagonal(gram(mean), n_sharing * tangents.information())
