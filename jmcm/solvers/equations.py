"""The equations that a solution solves, and the sums of their scores."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import gram
from jmcm.observations.linearization import Linearization
from jmcm.observations.model import ResponseModel
from jmcm.observations.terms import UnitTerms
from jmcm.observations.traits import Capability
from jmcm.solvers.problem import Problem
from jmcm.solvers.units import Contributions, by_subject, by_unit, sum_over_units
from jmcm.typing import Array

_DIFFERENCE = 1e-4  # in standard errors


class ScoreSums(NamedTuple):
    """Sums over the units: the information, the scores' outer products, and the scores."""

    information: Array
    meat: Array
    score: Array


@dataclass(frozen=True)
class Differenced(UnitTerms):
    """A batch's scores, and their fall along some axes: each subject's observed information.

    Attributes
    ----------
    axes : (k, r) ndarray
        The information is known only in the directions that these span.
    falls : (r, k, P, S) ndarray
    """

    axes: Array
    falls: Array

    @cached_property
    def _coordinates(self) -> Array:
        return np.linalg.pinv(self.axes)

    def information_times(self, step: Array) -> Array:
        """Multiply each subject's information by a vector, giving (k, P, S)."""
        return np.tensordot(self._coordinates @ step, self.falls, axes=1)

    def leverages(self, roots: tuple[Array, ...]) -> list[Array]:
        """Return each subject's information in the basis of each root, as (P, S, r, r)."""
        falls = self.falls.transpose(2, 3, 0, 1)
        products = ((self._coordinates @ root).T @ falls @ root for root in roots)
        return [(each + each.mT) / 2 for each in products]


@dataclass(frozen=True)
class Equations:
    """The score equations of the likelihood."""

    model: ResponseModel

    def unit_terms(self, batch: Batch, params: Array) -> UnitTerms:
        """Return each subject's scores, which every model has."""
        if self.model.is_direct:  # a subclass's own equations replace `linearize`
            return self.linearize(batch, params)
        return self.model.observation.linearize(self.model.at(batch, params))

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        """Return each subject's scores and information, or refuse if it has no information."""
        direct = self.model.direct("This", Capability.ORTHOGONAL)
        return direct.linearize(self.model.at(batch, params))

    def with_information(
        self, batch: Batch, params: Array, axes: Array
    ) -> Linearization | Differenced:
        """Return each subject's scores and information, which may have to be differenced.

        That is done along the columns of `axes`, each about one standard error long.
        """
        if self.model.is_direct:
            return self.linearize(batch, params)
        scores = self.unit_terms(batch, params).scores
        falls = np.empty((axes.shape[1], *scores.shape))
        for fall, axis in zip(falls, axes.T, strict=True):
            moved = self.unit_terms(batch, params + _DIFFERENCE * axis).scores
            fall[:] = (scores - moved) / _DIFFERENCE
        return Differenced(scores, axes, falls)

    def score_sums(self, problem: Problem, params: Array) -> ScoreSums:
        of_subjects = partial(self._scores, params)
        meat, score, information = sum_over_units(problem, of_subjects, _score_moments)
        return ScoreSums(information, meat, score)

    def _scores(self, params: Array, batch: Batch) -> Contributions:
        terms = self.unit_terms(batch, params)
        return (by_subject(terms.scores),), (terms.information(),)


def expected_information(problem: Problem, params: Array) -> Array:
    """Sum the expected information or, if it has no closed form, the scores' outer products."""
    return problem.total(_information, problem.model, params)[0]


def mean_information(problem: Problem, params: Array) -> Array:
    """Sum X'Σ⁻¹X."""
    return problem.total(_mean_information, problem.model, params)[0]


def _mean_information(
    batch: Batch, model: ResponseModel, params: Array
) -> tuple[Array]:
    return (gram(model.cholesky(batch, params).whiten_each(batch.mean)),)


def _information(batch: Batch, model: ResponseModel, params: Array) -> tuple[Array]:
    return (model.observation.information(model.at(batch, params)),)


def _score_moments(scores: Array) -> tuple[Array, Array]:
    rows = by_unit(scores)
    return rows.T @ rows, rows.sum(axis=0)
