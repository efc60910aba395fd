"""Generalized linear mixed models, whose rows are independent given the effects."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jmcm.observations.discrete import Discrete
from jmcm.observations.integration.base import in_chunks
from jmcm.observations.integration.quadrature import AtNodes, Quadrature
from jmcm.observations.integration.rectangles import truncated
from jmcm.observations.latent import Latent
from jmcm.observations.margins.base import Rows
from jmcm.observations.model import ResponseModel
from jmcm.observations.terms import Terms
from jmcm.observations.traits import Traits
from jmcm.typing import Array

# The least nodes from which effects are drawn, by their number.
_FOR_POSTERIORS = (1, 41, 21, 11)
_USUAL_MODE = 5.0  # beyond which a mode is no good start for the next search


class Conditional(Discrete):
    """Rows follow their margins independently, at the linear predictor plus Zb.

    Without random effects this is the ordinary likelihood of a generalized linear model.
    """

    needs_factor, has_effects_in_link = False, True

    def n_dimensions(self, model: ResponseModel) -> int:
        return model.random.size if model.random else 0

    def terms(self, latent: Latent) -> Terms:
        def of_chunk(subjects: Array, rule: Quadrature) -> list[Array]:
            return [rule.log_integral, *rule.gradient()]

        value, in_linear, in_loadings, *others = self._integrate(latent, of_chunk)
        in_dispersion, in_own = self.margin.chain(self.rows(latent), others)
        in_random, effects = None, latent.model.random
        if effects is not None:
            in_root = latent.effects_design.mT @ in_loadings
            in_random = effects.gradient_from_root(latent.block("random"), in_root)
        return Terms(value, in_linear, None, in_own, in_dispersion, in_random=in_random)

    def values(self, latent: Latent) -> Array:
        return self._integrate(latent, lambda _, rule: [rule.log_integral])[0]

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        def of_chunk(subjects: Array, rule: Quadrature) -> tuple[Array, Array]:
            nodes = latent.effects_root @ rule.nodes
            means = nodes @ rule.shares[..., None]
            return means[..., 0], ((nodes - means) * rule.shares[:, None]) @ (
                nodes - means
            ).mT

        means, covariances = self._integrate(latent, of_chunk, is_fine=True)
        return means, covariances

    def residuals(self, latent: Latent, rng: np.random.Generator) -> Array:
        return self._quantile_residuals(latent, self._drawn_linear(latent, rng), rng)

    def centred(self, latent: Latent, rng: np.random.Generator) -> Array:
        linear = self._drawn_linear(latent, rng)
        noise = self._quantile_residuals(latent, linear, rng)
        if latent.model.random is None:
            return noise
        sd = np.linalg.norm(self._loadings(latent), axis=2)
        mean = self.margin.mean(latent.linear, latent.own, sd)
        variance = self.noise_variance(mean, latent.log_variance)
        return linear - latent.linear + np.sqrt(variance) * noise

    def draw(self, latent: Latent, rng: np.random.Generator, count: int) -> Array:
        rows, loadings = self.rows(latent), self._loadings(latent)
        if latent.is_seen.any():
            linear = np.array([self._drawn_linear(latent, rng) for _ in range(count)])
        else:
            effects = rng.standard_normal((count, len(loadings), 1, loadings.shape[2]))
            linear = latent.linear + np.vecdot(loadings, effects)
        levels = self.margin.quantiles(rows, linear, rng.standard_normal(linear.shape))
        return self.margin.responses(levels, rows.trials)

    def condition(self, latent: Latent) -> Array:
        loadings = self._loadings(latent)

        def of_chunk(subjects: Array, rule: Quadrature) -> list[Array]:
            linear = latent.linear[subjects, :, None] + loadings[subjects] @ rule.nodes
            values = self.expected(None, linear, latent.own, None)
            return [np.einsum("njkc,nk->njc", values, rule.shares)]

        return np.moveaxis(self._integrate(latent, of_chunk, is_fine=True)[0], 2, 0)

    def structure_log_variance(self, latent: Latent) -> Array:
        return np.zeros(latent.batch.grid.variance.shape[1:])

    def noise_variance(self, mean: Array, log_dispersion: Array) -> Array:
        if self.margin.noise is not None:
            return np.full(mean.shape, self.margin.noise.variance)
        alpha = np.exp(log_dispersion) if self.dispersion else 0.0
        return np.log1p(1 / mean + alpha)

    def contains(self, other: Traits) -> bool:
        return isinstance(other, Conditional) and super().contains(other)

    def _quantile_residuals(
        self, latent: Latent, linear: Array, rng: np.random.Generator
    ) -> Array:
        """Draw each response's normal score within its interval (Dunn and Smyth, 1996)."""
        lower, upper = self.scores(self.rows(latent), linear)
        return truncated(lower, upper, rng.random(linear.shape))[1]

    def _loadings(self, latent: Latent) -> Array:
        """Return ZL, which turns standard normal effects into shifts of the predictor."""
        if latent.model.random is None:
            return np.zeros((*latent.linear.shape, 0))
        return latent.effects_design @ latent.effects_root

    def _drawn_linear(self, latent: Latent, rng: np.random.Generator) -> Array:
        """Add effects that are drawn from their posterior, and so follow their prior."""

        def of_chunk(subjects: Array, rule: Quadrature) -> list[Array]:
            return [rule.nodes[np.arange(len(subjects)), :, rule.draw(rng)]]

        (effects,) = self._integrate(latent, of_chunk, is_fine=True)
        return latent.linear + np.vecdot(self._loadings(latent), effects[:, None])

    def _integrate(
        self,
        latent: Latent,
        function: Callable[[Array, Quadrature], Sequence[Array]],
        *,
        is_fine: bool = False,
    ) -> list[Array]:
        """Apply a function to the adapted rule of each chunk of subjects."""
        rows, loadings, is_seen = (
            self.rows(latent),
            self._loadings(latent),
            latent.is_seen,
        )
        n_subjects, size, n_effects = loadings.shape
        n_nodes = max(self.resolution or 1, _FOR_POSTERIORS[n_effects] * is_fine)
        modes = latent.batch.modes.setdefault(
            n_effects, np.zeros((n_subjects, n_effects, 1))
        )

        # One effect has few nodes, so NumPy's inner loops are longer over the subjects.
        laid_out = partial(np.asarray, order="F" if n_effects == 1 else "C")

        def of_chunk(subjects: Array) -> Sequence[Array]:
            column = subjects, slice(None), None
            others = latent.linear[column], loadings[subjects], is_seen[column]
            own = Rows(*map(laid_out, rows.take(column)))
            integrand = partial(self._at_nodes, own, *map(laid_out, others))
            rule = Quadrature.of(integrand, modes[subjects], n_nodes)
            modes[subjects] = np.where(np.abs(rule.mode) < _USUAL_MODE, rule.mode, 0.0)
            return function(subjects, rule)

        with np.errstate(all="ignore"):
            return in_chunks(of_chunk, np.arange(n_subjects), size * n_nodes**n_effects)

    def _at_nodes(
        self, rows: Rows, linear: Array, loadings: Array, is_seen: Array, nodes: Array
    ) -> AtNodes:
        found = self.margin.log_mass(rows, linear + _product(loadings, nodes))
        value, slope, *others = (
            found if is_seen.all() else (each * is_seen for each in found)
        )

        def pull(weights: Array) -> list[Array]:
            in_linear, *rest = (
                _product(each, weights[..., None])[..., 0] for each in (slope, *others)
            )
            return [in_linear, _product(slope, (nodes * weights[:, None]).mT), *rest]

        return AtNodes(np.einsum("njk->nk", value), _product(loadings.mT, slope), pull)


def _product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices, in the way that is quicker for their layout."""
    if left.flags.f_contiguous:
        return np.einsum("nij,njk->nik", left, np.asfortranarray(right), order="F")
    return left @ right
