"""Random effects of the cluster: the subjects' block-diagonal covariance plus U H U'.

With C₀ the subjects' factors, the cluster's is C = C₀K, where K is the symmetric square root
of I + ΛΛ' for Λ = C₀⁻¹UH^½. K differs from the identity by a matrix of low rank, so no
cluster's own matrix is formed, and the cost is linear in its subjects.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jmcm.core.batch import ClusterBatch
from jmcm.core.stacks import one_by_one, side_by_side
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.tangents import ImplicitTangents, Tangents
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array


class WithClusterEffects(Cholesky):
    """The factors of a batch of whole clusters. They are not triangular.

    Attributes
    ----------
    design : (P, m, r) ndarray
        C₀⁻¹U.
    loadings : (P, m, r) ndarray
        Λ, rotated so that its columns are orthogonal.
    stretch : (P, 1, r) ndarray
        The eigenvalue of K along each of those columns.
    """

    def __init__(
        self,
        factors: Sequence[Cholesky],
        batch: ClusterBatch,
        effects: RandomEffects,
        params: Array,
    ) -> None:
        assert batch.random is not None
        self.factors, self.batch, self.effects, self.params = (
            factors,
            batch,
            effects,
            params,
        )
        self.design = self._by_subject("whiten", batch.random)
        loadings = self.design @ effects.root(params)
        squares, axes = np.linalg.eigh(loadings.mT @ loadings)
        self.loadings, self.stretch = (
            loadings @ axes,
            np.sqrt(1 + np.abs(squares))[:, None],
        )
        self.log_sd = batch.join(
            np.broadcast_to(factor.log_sd[..., None], cells.shape)
            for factor, (_, cells) in zip(factors, batch.parts, strict=True)
        )[..., 0]
        self.log_sd[:, 0] += np.log(self.stretch).sum(axis=(1, 2))

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        n_clusters, size = self.log_sd.shape
        return self.colour(np.tile(np.eye(size), (n_clusters, 1, 1)))

    def undo(self, values: Array) -> Array:
        """Multiply (..., P, m, S) values by K⁻¹."""
        shrunk = self.loadings / (self.stretch * (self.stretch + 1))
        return values - shrunk @ (self.loadings.mT @ values)

    def whiten(self, values: Array) -> Array:
        return self.undo(self._by_subject("whiten", values))

    def whiten_each(self, stack: Array) -> Array:
        return one_by_one(self.whiten(side_by_side(stack)), stack.shape)

    def whiten_transposed(self, values: Array) -> Array:
        return self._by_subject("whiten_transposed", self.undo(values))

    def colour(self, values: Array) -> Array:
        return self._by_subject("colour", self._redo(values))

    def colour_transposed(self, values: Array) -> Array:
        return self._redo(self._by_subject("colour_transposed", values))

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        # The subjects' gradient is that at the residuals less the cluster's effects, in
        # expectation: their conditional mean, and further columns for their variance.
        columns = np.concatenate(
            [self.undo(whitened), self.loadings / self.stretch], axis=2
        )
        duals, gradients = zip(
            *(
                factor.gradient(factor.colour(own), own)
                for factor, own in zip(
                    self.factors, self.batch.split(columns), strict=True
                )
            ),
            strict=True,
        )
        own = self.effects.gradient(self.params, self.undo(self.design), whitened, 1)
        dual = self.batch.join(duals)[:, :, : resid.shape[2]]
        return dual, np.concatenate([np.sum(gradients, axis=0), own])

    def tangents(self) -> Tangents:
        return _ClusterTangents(self)

    def _redo(self, values: Array) -> Array:
        return values + self.loadings / (self.stretch + 1) @ (self.loadings.mT @ values)

    def _by_subject(self, operation: str, values: Array) -> Array:
        pairs = zip(self.factors, self.batch.split(values), strict=True)
        return self.batch.join(getattr(factor, operation)(own) for factor, own in pairs)


class _ClusterTangents(ImplicitTangents):
    """A = K⁻¹A₀K⁻¹ for the subjects' parameters. K⁻² = I − WW', for W of low rank."""

    def __init__(self, factor: WithClusterEffects) -> None:
        self.factor, self.batch = factor, factor.batch
        self.inner = [each.tangents() for each in factor.factors]
        self.changes = factor.effects.changes(factor.params)
        self.design, self.low_rank = (
            factor.undo(factor.design),
            factor.loadings / factor.stretch,
        )
        self.on_low_rank = self._within(self.low_rank)

    def moved(self, columns: Array) -> Array:
        values, undo = side_by_side(columns), self.factor.undo
        own = self.design @ (self.changes[:, None] @ (self.design.mT @ values))
        return one_by_one(
            np.concatenate([undo(self._within(undo(values))), own]), columns.shape
        )

    def quadratic(self, columns: Array) -> Array:
        return np.einsum("acpjs,cpjs->aps", self.moved(columns), columns) / 2

    def traces(self) -> Array:
        within = self.batch.pool(each.traces().T for each in self.inner).T
        within -= np.sum(self.on_low_rank * self.low_rank, axis=(2, 3)) / 2
        own = (
            np.tensordot(self.changes, self.design.mT @ self.design, ([1, 2], [1, 2]))
            / 2
        )
        return np.concatenate([within, own])

    def each_information(self) -> Array:
        return self._each_information

    @cached_property
    def _each_information(self) -> Array:
        """Expand ½ tr(K⁻²A₀K⁻²A₀) into sums over the subjects."""
        within = self.batch.pool(each.each_information() for each in self.inner)
        squares = self.low_rank.mT @ self.on_low_rank
        within += _products(squares, squares) / 2 - _products(
            self.on_low_rank, self.on_low_rank
        )
        twice = self.factor.undo(self.design)
        forms = twice.mT @ self._within(twice)
        crossed = np.einsum("aprs,brs->pab", forms, self.changes) / 2
        scaled = self.changes[:, None] @ (self.design.mT @ self.design)
        return np.block(
            [[within, crossed], [crossed.mT, _products(scaled, scaled.mT) / 2]]
        )

    def _within(self, values: Array) -> Array:
        """Multiply (P, m, c) values by each of the subjects' own A₀."""
        pairs = zip(self.inner, self.batch.split(values), strict=True)
        return self.batch.join(each.moved(own[None])[:, 0] for each, own in pairs)


def _products(left: Array, right: Array) -> Array:
    """Take the inner products of two (k, P, ...) stacks within each cluster, as (P, k, k)."""
    shape = (*left.shape[:2], math.prod(left.shape[2:]))
    one, other = (each.reshape(shape).swapaxes(0, 1) for each in (left, right))
    return one @ other.mT
