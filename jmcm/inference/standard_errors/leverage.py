"""The step from the estimates to those without one unit, corrected for its leverage."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.inference.standard_errors.uncertainty import (
    block_roots,
    location_of,
    mean_score,
    model_root,
)
from jmcm.solvers.equations import Equations
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_subject
from jmcm.typing import Array

# How near to 1 a full leverage comes, in closed form and by differences.
_EXACT_GAP, _DIFFERENCED_GAP = 1e-8, 1e-3


class Steps(NamedTuple):
    """For (P, S) units, in the coordinates of `Leverage.root`.

    Attributes
    ----------
    steps : (P, S, k) ndarray
    saturated : list of ndarray
        For each block, the projections on the directions that a unit alone determines. The
        first two axes are P and S, or 1 where the units share a projection.
    """

    steps: Array
    saturated: list[Array]


@dataclass(frozen=True)
class Leverage:
    """Turns a unit's score s into H⁻¹s + Σ [(A − Aᵢ)⁻¹ − A⁻¹]s, summed over some blocks A of H.

    Under an expected information the blocks are the mean and the covariance, which are
    orthogonal, and so the step is (H − Hᵢ)⁻¹s. Under an observed information only the mean and
    any thresholds are corrected, as that formula would overshoot in the variances.

    Attributes
    ----------
    root : ndarray
        F, with FF' = H⁻¹.
    blocks : tuple of ndarray
        A root of each A⁻¹, of which the mean's is first.
    embeddings : tuple of ndarray
        Those roots in the coordinates of F. Their columns are orthonormal.
    centre : ndarray
        The mean of the scores.
    """

    equations: Equations
    params: Array
    root: Array
    blocks: tuple[Array, ...]
    embeddings: tuple[Array, ...]
    centre: Array

    @classmethod
    def of(cls, solution: Solution) -> Self:
        blocks: tuple[Array, ...]
        if solution.problem.model.is_direct:
            blocks = block_roots(solution)
            root = np.hstack(blocks)
            embeddings = np.hsplit(np.eye(root.shape[1]), [blocks[0].shape[1]])
        else:
            blocks = (model_root(solution, location_of(solution)),)
            root = model_root(solution)
            embeddings = [np.linalg.lstsq(root, blocks[0])[0]]
        return cls(
            solution.equations,
            solution.params,
            root,
            blocks,
            tuple(embeddings),
            mean_score(solution),
        )

    def of_subjects(self, batch: Batch) -> Contributions:
        """Return each subject's score, and its information in the basis of each block."""
        terms = self.equations.with_information(batch, self.params, self.blocks[0])
        return (by_subject(terms.scores), *terms.leverages(self.blocks)), ()

    def of_units(self, scores: Array, *leverages: Array) -> Steps:
        """Find the steps from the sums of `of_subjects` within the units.

        Leaving out a unit says nothing of the directions that it alone determines, such as its
        own fixed effect. They are set aside, and the other directions are corrected as usual.
        """
        scores = scores - self.centre
        steps, saturated = scores @ self.root, []
        for block, embedding, leverage in zip(
            self.blocks, self.embeddings, leverages, strict=True
        ):
            own, full = scores @ block, self._saturated(leverage)
            steps += (_over_one_minus(leverage - full, own) - own) @ embedding.T
            saturated.append(full)
        return Steps(steps, saturated)

    def _saturated(self, leverage: Array) -> Array:
        gap = _EXACT_GAP if self.equations.model.is_direct else _DIFFERENCED_GAP
        identity = np.eye(leverage.shape[-1])
        try:
            np.linalg.cholesky((1 - gap) * identity - leverage)
        except np.linalg.LinAlgError:
            values, axes = np.linalg.eigh(leverage)
            return axes * (values > 1 - gap)[..., None, :] @ axes.mT
        return np.zeros((1, 1, *identity.shape))


def _over_one_minus(leverage: Array, scores: Array) -> Array:
    """Multiply each unit's score by the inverse of one minus its leverage."""
    rest = np.eye(scores.shape[2]) - leverage
    if leverage.shape[1] == 1:  # one system serves all the subjects of a pattern
        return np.linalg.solve(rest[:, 0], scores.mT).mT
    return np.linalg.solve(rest, scores[..., None])[..., 0]
