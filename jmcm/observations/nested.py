"""A mixed model with a random intercept of the cluster, by nested quadrature.

Given the cluster's intercept its subjects are independent. So the integrand of the cluster's
rule integrates each subject's own effects, with a rule that is adapted anew at each node.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from jmcm.core.batch import ClusterBatch
from jmcm.core.memory import check_limit, check_request
from jmcm.observations.conditional import Conditional
from jmcm.observations.integration.quadrature import (
    AtNodes,
    Quadrature,
    more_nodes,
)
from jmcm.observations.latent import Latent
from jmcm.observations.model import ResponseModel
from jmcm.observations.terms import Terms, UnitTerms
from jmcm.typing import Array

_FIRST_NODES = 3
_WIDENING = 10.0  # as the slope of the cluster's integrand rests on differences itself
_FOR_POSTERIORS = 31  # the least nodes of a cluster's posterior
_MOST_BY_DEFAULT, _MOST = 40_000, 1_000_000  # nodes of both levels together
_COPIES = 16  # of the arrays over a cluster's rows and its nodes


@dataclass(frozen=True)
class _ClusterTerms(UnitTerms):
    """The clusters' scores, with a better estimate of the information than they give."""

    estimate: Callable[[], Array]

    def information(self) -> Array:
        return self.estimate()


class Nested(Conditional):
    """Rows follow their margins at the linear predictor plus Zb plus the cluster's intercept.

    Its units are whole clusters. A batch of subjects alone is read as given that intercept.

    Attributes
    ----------
    cluster_nodes : int or None
        The nodes of the cluster's rule, if they differ from the `resolution`.
    """

    cluster_nodes: int | None = None

    def n_dimensions(self, model: ResponseModel) -> int:
        return super().n_dimensions(model) + 1

    def first_resolution(self, model: ResponseModel) -> int:
        return _FIRST_NODES

    def raised(self, model: ResponseModel, error: float) -> int | None:
        assert self.resolution is not None
        more, is_allowed = more_nodes(self.resolution, _n_setting_nodes(model))
        is_allowed &= more ** self.n_dimensions(model) <= _MOST_BY_DEFAULT
        return more if is_allowed else None

    def check_resolution(
        self, model: ResponseModel, resolution: int, most_rows: int
    ) -> None:
        size = self.n_dimensions(model)
        request = f"nodes={resolution:,} makes {resolution**size:,} nodes for each row"
        check_limit(
            resolution**size, 1000 if size == 1 else _MOST, request, "Use fewer."
        )

    def comparison_rules(self, model: ResponseModel) -> list[Self]:
        """Refine each level alone, so that the errors of the two cannot cancel."""
        assert self.resolution is not None
        finer_cluster = copy(self)
        finer_cluster.cluster_nodes = more_nodes(self.resolution, 1)[0]
        if model.random is None:
            return [finer_cluster]
        more = more_nodes(self.resolution, model.random.size)[0]
        finer_subject = self.tuned(more, self.anchor)
        finer_subject.cluster_nodes = self.resolution
        return [finer_cluster, finer_subject]

    def terms(self, latent: Latent) -> Terms:
        if not isinstance(latent.batch, ClusterBatch):
            return super().terms(latent)
        effects = latent.model.cluster
        assert effects is not None
        with np.errstate(all="ignore"):
            rule = self._cluster_rule(latent, for_gradient=True)
            in_sd, *derivatives = rule.gradient()
        in_root = in_sd[:, None, None] * effects.conditioner
        return self._terms(latent, rule.log_integral, *derivatives)._replace(
            in_cluster=effects.gradient_from_root(latent.block("cluster"), in_root)
        )

    def values(self, latent: Latent) -> Array:
        if not isinstance(latent.batch, ClusterBatch):
            return super().values(latent)
        return self._cluster_rule(latent).log_integral

    def linearize(self, latent: Latent) -> UnitTerms:
        scores = super().linearize(latent).scores
        return _ClusterTerms(scores, partial(self._information, latent))

    def intercepts(self, latent: Latent) -> tuple[Array, Array]:
        """Return (n, K) values of the clusters' intercepts, and their posterior shares."""
        rule = self._cluster_rule(latent, _FOR_POSTERIORS)
        return _cluster_sd(latent) * rule.nodes[:, 0], rule.shares

    def cluster_effects(self, latent: Latent) -> tuple[Array, Array]:
        values, shares = self.intercepts(latent)
        values = values / _cluster_design(latent)
        means = np.vecdot(values, shares)[:, None]
        return means, np.vecdot((values - means) ** 2, shares)[:, None, None]

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        means, covariances = self.joint_effects(latent)
        return means[:, :-1], covariances[:, :-1, :-1]

    def joint_effects(self, latent: Latent) -> tuple[Array, Array]:
        """Return the moments of each subject's effects, followed by its cluster's intercept."""
        values, shares = self.intercepts(latent)
        means, covariances = [], []
        for part, cluster in latent.parts:
            weights = shares[cluster]
            centres, spreads = self._effects(part, values[cluster])
            shared = values[cluster, :, None] / _cluster_design(latent)
            centres = np.concatenate([centres, shared], axis=2)
            mean = weights[:, None] @ centres
            covariance = (centres - mean).mT * weights[:, None] @ (centres - mean)
            covariance[:, :-1, :-1] += np.einsum("nk,nkab->nab", weights, spreads)
            means.append(mean[:, 0])
            covariances.append(covariance)
        return np.concatenate(means), np.concatenate(covariances)

    def condition(self, latent: Latent) -> Array:
        values, shares = self.intercepts(latent)
        found = [
            np.moveaxis(self.condition_over(part, values[own], shares[own]), 0, 2)
            for part, own in latent.parts
        ]
        return np.moveaxis(latent.joined(found), 2, 0)

    def condition_over(self, latent: Latent, intercepts: Array, shares: Array) -> Array:
        """Average `condition` for a batch of subjects over their (n, K) intercepts."""
        return np.einsum("nkjc,nk->cnj", self._condition(latent, intercepts), shares)

    def row_sd(self, latent: Latent) -> Array:
        return np.hypot(super().row_sd(latent), _cluster_sd(latent))

    def _information(self, latent: Latent) -> Array:
        """Estimate the information from the subjects' scores, as the clusters may be few.

        Their outer products are taken at each cluster's most likely intercept, which is then
        eliminated as in a linear mixed model.
        """
        model, sd = latent.model, _cluster_sd(latent)
        intercepts = sd * self._cluster_modes(latent)[:, 0]
        information = np.zeros((model.n_params, model.n_params))
        crossed = np.zeros((len(intercepts), model.n_params))
        precision = np.zeros(len(intercepts))
        for part, cluster in latent.parts:
            found = self._differentiate_at(part, intercepts[cluster])
            terms = self._terms(part, *(each[:, 0] for each in found))
            scores = part.scores(terms).reshape(model.n_params, -1)
            in_intercept = terms.in_linear.sum(axis=1)
            information += scores @ scores.T
            np.add.at(crossed, cluster, (scores * in_intercept).T)
            np.add.at(precision, cluster, in_intercept**2)
        shrinkage = 1 / (1 + sd**2 * precision)
        information -= crossed.T * (sd**2 * shrinkage) @ crossed
        own = model.slices["cluster"]
        in_variance = _cluster_design(latent) ** 2 * precision * shrinkage
        information[own, own] = np.sum(in_variance**2) / 2
        return information

    def _cluster_modes(self, latent: Latent) -> Array:
        """Return where each cluster's standardized intercept was last most likely."""
        blank = np.zeros((len(latent.batch.rows), 1, 1))
        return latent.batch.modes.setdefault((1, 1), blank)

    def _prior_shifts(
        self, latent: Latent, rng: np.random.Generator, count: int
    ) -> Array:
        shared = rng.standard_normal((count, len(latent.linear), 1))
        of_subjects = partial(super()._prior_shifts, rng=rng, count=count)
        own = [np.moveaxis(of_subjects(part), 0, 2) for part, _ in latent.parts]
        return np.moveaxis(latent.joined(own), 2, 0) + _cluster_sd(latent) * shared

    def _drawn_linear(self, latent: Latent, rng: np.random.Generator) -> Array:
        rule = self._cluster_rule(latent, _FOR_POSTERIORS)
        drawn = np.take_along_axis(rule.nodes[:, 0], rule.draw(rng)[:, None], axis=1)
        return latent.joined(
            self._drawn_given(part, rng, _cluster_sd(latent) * drawn[cluster])
            for part, cluster in latent.parts
        )

    def _cluster_rule(
        self, latent: Latent, least_nodes: int = 1, *, for_gradient: bool = False
    ) -> Quadrature:
        """Adapt a rule to the standardized intercept of each cluster."""
        n_clusters, size = latent.batch.rows.shape[:2]
        n_nodes = max(self.cluster_nodes or self.resolution or 1, least_nodes)
        check_request(
            _COPIES * n_clusters * size * max(n_nodes, 3),
            f"a cluster of {size:,} rows at {n_nodes:,} nodes",
            "Use clusters= alone, or set a smaller nodes= in fit.",
        )
        modes = self._cluster_modes(latent)
        with np.errstate(all="ignore"):
            integrand = partial(self._over_subjects, latent)
            rule = Quadrature.of(
                integrand, modes, n_nodes, _WIDENING, for_gradient=for_gradient
            )
        modes[:] = rule.next_start
        return rule

    def _over_subjects(self, latent: Latent, nodes: Array) -> AtNodes:
        """Integrate out the subjects' effects at (n, 1, K) standardized intercepts."""
        sd, standard = _cluster_sd(latent), nodes[:, 0]
        value, in_shift = np.zeros(standard.shape), np.zeros(standard.shape)
        by_part: list[Sequence[Array]] = []
        for part, cluster in latent.parts:
            own, *derivatives = self._differentiate_at(part, sd * standard[cluster])
            np.add.at(value, cluster, own)
            np.add.at(in_shift, cluster, derivatives[0].sum(axis=2))
            by_part.append(derivatives)

        def pull(weights: Array) -> list[Array]:
            pulled = [
                [np.einsum("nk,nk...->n...", weights[cluster], each) for each in own]
                for own, (_, cluster) in zip(by_part, latent.parts, strict=True)
            ]
            in_sd = np.vecdot(weights, in_shift * standard)
            return [in_sd, *map(latent.joined, zip(*pulled, strict=True))]

        return AtNodes(value, sd * in_shift[:, None], pull)


def _n_setting_nodes(model: ResponseModel) -> int:
    """Return the number of effects in the larger of the two rules."""
    return model.random.size if model.random else 1


def _cluster_design(latent: Latent) -> float:
    """Return the constant that the intercept's column is, in the basis of the fit."""
    assert latent.model.cluster is not None
    return float(latent.model.cluster.conditioner[0, 0])


def _cluster_sd(latent: Latent) -> float:
    assert latent.model.cluster is not None
    root = latent.model.cluster.regular_root(latent.block("cluster"))
    return _cluster_design(latent) * float(root[0, 0])
