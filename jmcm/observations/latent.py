"""What the formulas give a batch of subjects, as an observation model reads it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from jmcm.core.batch import UNSEEN, Batch, ClusterBatch
from jmcm.core.stacks import combine
from jmcm.observations.terms import Terms
from jmcm.observations.traits import Traits
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array, Link


class LatentModel(Protocol):
    """What a `Latent` reads of its model. `ResponseModel` provides it."""

    @property
    def slices(self) -> dict[str, slice]: ...
    @property
    def own(self) -> slice: ...
    @property
    def n_params(self) -> int: ...
    @property
    def link(self) -> Link | None: ...
    @property
    def random(self) -> RandomEffects | None: ...
    @property
    def cluster(self) -> RandomEffects | None: ...
    @property
    def structure(self) -> Structure: ...
    @property
    def centring(self) -> Array | None: ...
    @property
    def observation(self) -> Traits: ...
    def linear(self, batch: Batch, params: Array) -> Array: ...
    def standardize(
        self, response: Array, linear: Array
    ) -> tuple[Array, Array | None]: ...
    def residuals(self, batch: Batch, params: Array) -> tuple[Array, Array]: ...
    def cholesky(self, batch: Batch, params: Array) -> Cholesky: ...
    def checked_cholesky(self, batch: Batch, params: Array) -> Cholesky: ...
    def residual_cholesky(
        self, batch: Batch, log_variance: Array, params: Array
    ) -> Cholesky: ...


@dataclass(frozen=True)
class Latent:
    """The linear predictor and the covariance of a batch, each computed when it is asked for.

    The arrays have a row for each of n subjects, and a column for each of m visits. A subject
    with fewer visits is padded, and `is_row` is False there. Padding is an independent
    standard normal. In a `ClusterBatch`, each of the n is a whole cluster.
    """

    model: LatentModel
    batch: Batch
    params: Array

    def block(self, name: str) -> Array:
        return self.params[self.model.slices[name]]

    @property
    def own(self) -> Array:
        """The observation model's own parameters."""
        return self.params[self.model.own]

    @cached_property
    def cholesky(self) -> Cholesky:
        return self.model.cholesky(self.batch, self.params)

    @property
    def checked_cholesky(self) -> Cholesky:
        """The factor for visits that may be new, with a clear error if there is none."""
        return self.model.checked_cholesky(self.batch, self.params)

    @cached_property
    def residual_cholesky(self) -> Cholesky:
        """The factor without the random effects, at the variance formula's own values."""
        log_variance = self.batch.grid.predict_variance(self.block("variance"))
        return self.model.residual_cholesky(self.batch, log_variance, self.params)

    @property
    def response(self) -> Array:
        return self.by_subject(self.batch.response)

    @property
    def is_row(self) -> Array:
        return self.shared(self.batch.is_row[..., 0])

    @property
    def status(self) -> Array:
        """Whether each response is exact (0), censored on the left or the right, or unseen."""
        status = self.batch.status
        return (
            np.zeros(self.is_row.shape) if status is None else self.by_subject(status)
        )

    @cached_property
    def is_seen(self) -> Array:
        """False for padding, and for the rows that are to be forecast or drawn."""
        return self.is_row & (self.status != UNSEEN)

    @property
    def weights(self) -> Array:
        """The precision weights, which for a binomial response are its trials."""
        if self.parts:
            return self.joined((part.weights for part, _ in self.parts), fill=1.0)
        weights = self.batch.weights
        return self.shared(
            np.ones(self.batch.rows.shape[:2]) if weights is None else weights
        )

    @cached_property
    def design(self) -> Array:
        """The mean's (p, P, m, S) design."""
        batch, centring = self.batch, self.model.centring
        if centring is None:
            return batch.mean
        constants = np.multiply.outer(centring[0], batch.is_row)
        return np.tensordot(centring[1:].T, batch.mean, axes=1) + constants

    @cached_property
    def linear(self) -> Array:
        """The linear predictor of the mean."""
        return self.by_subject(
            combine(self.block("mean"), self.design, self.batch.mean_offset)
        )

    @property
    def factor(self) -> Array:
        """The (n, m, m) lower-triangular C, with covariance CC'."""
        return self.shared(self.cholesky.root)

    @property
    def residual_factor(self) -> Array:
        return self.shared(self.residual_cholesky.root)

    @property
    def log_variance(self) -> Array:
        """The linear predictor of the variance formula."""
        if self.parts:
            return self.joined(part.log_variance for part, _ in self.parts)
        on_grid = self.batch.grid.predict_variance(self.block("variance"))
        return self.shared(self.batch.at_rows(on_grid))

    @property
    def effects_design(self) -> Array:
        """The (n, m, q) design Z of the subject's random effects."""
        if self.parts:
            return self.joined(part.effects_design for part, _ in self.parts)
        assert self.batch.random is not None
        return self.shared(self.batch.random)

    @property
    def effects_root(self) -> Array:
        """The lower-triangular L, with G = LL'."""
        assert self.model.random is not None
        return self.model.random.regular_root(self.block("random"))

    @cached_property
    def parts(self) -> list[tuple[Self, Array]]:
        """The batches of a `ClusterBatch`'s subjects, with each subject's place among the n."""
        if not isinstance(self.batch, ClusterBatch):
            return []
        size = self.batch.rows.shape[1]
        return [
            (replace(self, batch=part), cells[:, 0].ravel() // size)
            for part, cells in self.batch.parts
        ]

    def joined(self, by_part: Iterable[Array], fill: float = 0.0) -> Array:
        """Lay out the (n', m', ...) values of each of the `parts` as (n, m, ...)."""
        assert isinstance(self.batch, ClusterBatch)
        each, rows = list(by_part), self.batch.rows
        flat = np.full((rows.size + 1, *each[0].shape[2:]), fill)
        for (_, cells), values in zip(self.batch.parts, each, strict=True):
            flat[self.by_subject(cells)] = values
        return flat[:-1].reshape(*rows.shape[:2], *flat.shape[1:])

    @property
    def variance_design(self) -> Array:
        """The (P, m, k) design of the variance formula."""
        if self.parts:
            return self.joined(p.shared(p.variance_design) for p, _ in self.parts)
        return np.moveaxis(self.batch.at_rows(self.batch.grid.variance), 0, 2)

    def by_subject(self, values: Array) -> Array:
        """Lay out (P, m, S) values as (n, m)."""
        return values.mT.reshape(-1, values.shape[1])

    def by_pattern(self, values: Array) -> Array:
        """Lay out (n, ...) values as (P, S, ...)."""
        return values.reshape(*self.batch.subjects.shape, *values.shape[1:])

    def shared(self, values: Array) -> Array:
        """Give each subject its pattern's values. As P or S is 1, this is a view."""
        return np.broadcast_to(values, (self.batch.subjects.size, *values.shape[1:]))

    def distinct(self) -> tuple[Self, Array]:
        """Leave out repeated subjects, and give each subject's place among those kept."""
        batch, case_of = self.batch.distinct
        return self if batch is None else replace(self, batch=batch), case_of

    def scores(self, terms: Terms) -> Array:
        """Turn the derivatives of some terms into (k, P, S) derivatives in the parameters."""
        model, batch, slices = self.model, self.batch, self.model.slices
        scores = np.zeros((model.n_params, *batch.subjects.shape))
        scores[slices["mean"]] = np.einsum(
            "apjs,psj->aps", self.design, self.by_pattern(terms.in_linear)
        )
        first = slices["variance"].start
        if terms.in_factor is not None:
            found = self.cholesky.gradient_from_factor(self.by_pattern(terms.in_factor))
            scores[first : first + len(found)] = found
        if terms.in_residual_factor is not None:
            in_factor = self.by_pattern(terms.in_residual_factor)
            found = self.residual_cholesky.gradient_from_factor(in_factor)
            scores[first : first + len(found)] += found
        if model.observation.has_unit_variances:  # the formula was not read
            scores[slices["variance"]] = 0.0
        if terms.in_log_variance is not None:
            design = self.variance_design
            in_rows = self.by_pattern(terms.in_log_variance)
            scores[slices["variance"]] += np.einsum("pja,psj->aps", design, in_rows)
        for part, given in (
            (slices["random"], terms.in_random),
            (slices.get("cluster"), terms.in_cluster),
            (model.own, terms.in_own),
        ):
            if given is not None:
                found = given.sum(axis=1) if given.ndim == 3 else given
                scores[part] += np.moveaxis(self.by_pattern(found), 2, 0)
        return scores
