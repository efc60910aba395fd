"""Generalized linear mixed models, whose rows are independent given the effects."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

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
_MOST_DIVISORS = 500  # whose product cannot overflow

#: Takes the subjects of a chunk, the shifts of their linear predictors, and their rule.
_OfChunk: TypeAlias = Callable[[Array, Array, Quadrature], Sequence[Array]]


class Conditional(Discrete):
    """Rows follow their margins independently, at the linear predictor plus Zb.

    Without random effects this is the ordinary likelihood of a generalized linear model.
    """

    needs_factor, has_effects_in_link = False, True

    def n_dimensions(self, model: ResponseModel) -> int:
        return model.random.size if model.random else 0

    def terms(self, latent: Latent) -> Terms:
        found = self._differentiate_at(latent, _no_shifts(latent))
        return self._terms(latent, *(each[:, 0] for each in found))

    def values(self, latent: Latent) -> Array:
        def of_chunk(subjects: Array, shift: Array, rule: Quadrature) -> list[Array]:
            return [rule.log_integral]

        return self._integrate_at(latent, of_chunk, _no_shifts(latent))[0][:, 0]

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        means, covariances = self._effects(latent, _no_shifts(latent))
        return means[:, 0], covariances[:, 0]

    def residuals(self, latent: Latent, rng: np.random.Generator) -> Array:
        return self._quantile_residuals(latent, self._drawn_linear(latent, rng), rng)

    def centred(self, latent: Latent, rng: np.random.Generator) -> Array:
        linear = self._drawn_linear(latent, rng)
        noise = self._quantile_residuals(latent, linear, rng)
        if latent.model.random is None and latent.model.cluster is None:
            return noise
        mean = self.margin.mean(latent.linear, latent.own, self.row_sd(latent))
        variance = self.noise_variance(mean, latent.log_variance)
        return linear - latent.linear + np.sqrt(variance) * noise

    def draw(self, latent: Latent, rng: np.random.Generator, count: int) -> Array:
        rows = self.rows(latent)
        if latent.is_seen.any():
            linear = np.array([self._drawn_linear(latent, rng) for _ in range(count)])
        else:
            linear = latent.linear + self._prior_shifts(latent, rng, count)
        levels = self.margin.quantiles(rows, linear, rng.standard_normal(linear.shape))
        return self.margin.responses(levels, rows.trials)

    def condition(self, latent: Latent) -> Array:
        return np.moveaxis(self._condition(latent, _no_shifts(latent))[:, 0], 2, 0)

    def row_sd(self, latent: Latent) -> Array:
        """Return the standard deviation that the effects give each row's predictor."""
        return np.linalg.norm(self._loadings(latent), axis=2)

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

    def _terms(
        self,
        latent: Latent,
        value: Array,
        in_linear: Array,
        in_loadings: Array,
        *others: Array,
    ) -> Terms:
        """Turn the derivatives that an integrand pulls into those that a solver reads."""
        in_dispersion, in_own = self.margin.chain(self.rows(latent), others)
        in_random, effects = None, latent.model.random
        if effects is not None:
            in_root = latent.effects_design.mT @ in_loadings
            in_random = effects.gradient_from_root(latent.block("random"), in_root)
        return Terms(value, in_linear, None, in_own, in_dispersion, in_random=in_random)

    def _effects(self, latent: Latent, shifts: Array) -> list[Array]:
        """Return the effects' means and covariances at each shift of the predictor."""

        def of_chunk(subjects: Array, shift: Array, rule: Quadrature) -> list[Array]:
            nodes = latent.effects_root @ rule.nodes
            means = nodes @ rule.shares[..., None]
            centred = nodes - means
            return [means[..., 0], (centred * rule.shares[:, None]) @ centred.mT]

        return self._integrate_at(latent, of_chunk, shifts, is_fine=True)

    def _condition(self, latent: Latent, shifts: Array) -> Array:
        """Return each row's (n, K, m, c) expected values at each shift of the predictor."""
        loadings = self._loadings(latent)

        def of_chunk(subjects: Array, shift: Array, rule: Quadrature) -> list[Array]:
            linear = latent.linear[subjects, :, None] + loadings[subjects] @ rule.nodes
            values = self.expected(None, linear + shift, latent.own, None)
            return [np.einsum("njkc,nk->njc", values, rule.shares)]

        return self._integrate_at(latent, of_chunk, shifts, is_fine=True)[0]

    def _prior_shifts(
        self, latent: Latent, rng: np.random.Generator, count: int
    ) -> Array:
        """Draw what new effects add to the linear predictor, as (count, n, m)."""
        loadings = self._loadings(latent)
        effects = rng.standard_normal((count, len(loadings), 1, loadings.shape[2]))
        return np.vecdot(loadings, effects)

    def _drawn_linear(self, latent: Latent, rng: np.random.Generator) -> Array:
        """Add effects that are drawn from their posterior, and so follow their prior."""
        return self._drawn_given(latent, rng, _no_shifts(latent))

    def _drawn_given(
        self, latent: Latent, rng: np.random.Generator, shifts: Array
    ) -> Array:
        """Do the same after an (n, 1) shift of each subject's predictor."""

        def of_chunk(subjects: Array, shift: Array, rule: Quadrature) -> list[Array]:
            return [rule.nodes[np.arange(len(subjects)), :, rule.draw(rng)]]

        (effects,) = self._integrate_at(latent, of_chunk, shifts, is_fine=True)
        return latent.linear + shifts + np.vecdot(self._loadings(latent), effects)

    def _differentiate_at(self, latent: Latent, shifts: Array) -> list[Array]:
        """Return the log-likelihoods at each shift, followed by their derivatives."""

        def of_chunk(subjects: Array, shift: Array, rule: Quadrature) -> list[Array]:
            return [rule.log_integral, *rule.gradient()]

        return self._integrate_at(latent, of_chunk, shifts, for_gradient=True)

    def _integrate_at(
        self,
        latent: Latent,
        function: _OfChunk,
        shifts: Array,
        *,
        is_fine: bool = False,
        for_gradient: bool = False,
    ) -> list[Array]:
        """Adapt a rule to each subject at each of (n, K) shifts of its linear predictor.

        The function is applied to a chunk of those at a time, and its results are (n, K, ...).
        """
        rows, loadings, is_seen = (
            self.rows(latent),
            self._loadings(latent),
            latent.is_seen.astype(float),
        )
        (_, size, n_effects), n_shifts = loadings.shape, shifts.shape[1]
        n_nodes = max(self.resolution or 1, _FOR_POSTERIORS[n_effects] * is_fine)
        modes = latent.batch.modes.setdefault(
            (n_effects, n_shifts), np.zeros((shifts.size, n_effects, 1))
        )

        # One effect has few nodes, so NumPy's inner loops are longer over the subjects.
        laid_out = partial(np.asarray, order="F" if n_effects == 1 else "C")

        def of_chunk(cases: Array) -> Sequence[Array]:
            subjects, shift = cases // n_shifts, shifts.take(cases)[:, None, None]
            column = subjects, slice(None), None
            others = latent.linear[column] + shift, loadings[subjects], is_seen[column]
            own = Rows(*map(laid_out, rows.take(column)))
            integrand = partial(self._at_nodes, own, *map(laid_out, others))
            rule = Quadrature.of(
                integrand, modes[cases], n_nodes, for_gradient=for_gradient
            )
            modes[cases] = rule.next_start
            return function(subjects, shift, rule)

        with np.errstate(all="ignore"):
            width = size * (n_nodes**n_effects + 3 * (n_effects == 1))
            found = in_chunks(of_chunk, np.arange(shifts.size), width)
        return [each.reshape(*shifts.shape, *each.shape[1:]) for each in found]

    def _at_nodes(
        self, rows: Rows, linear: Array, loadings: Array, is_seen: Array, nodes: Array
    ) -> AtNodes:
        at_nodes, split = linear + _product(loadings, nodes), None
        if linear.shape[1] <= _MOST_DIVISORS:
            split = self.margin.split_log_mass(rows, at_nodes)
        in_rows, slope, *others = (
            self.margin.log_mass(rows, at_nodes) if split is None else split[1:]
        )
        value = np.einsum("njk,nj->nk", in_rows, is_seen[..., 0])
        if split is not None:
            divisor = split[0] if is_seen.all() else np.maximum(split[0] * is_seen, 1)
            value -= np.log(divisor.prod(axis=1))

        def pull(weights: Array) -> list[Array]:
            in_linear, *rest = (
                (_product(each, weights[..., None]) * is_seen)[..., 0]
                for each in (slope, *others)
            )
            in_loadings = _product(slope, (nodes * weights[:, None]).mT) * is_seen
            return [in_linear, in_loadings, *rest]

        return AtNodes(value, _product((loadings * is_seen).mT, slope), pull)


def _no_shifts(latent: Latent) -> Array:
    return np.zeros((latent.batch.subjects.size, 1))


def _product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices, in the way that is quicker for their layout."""
    if left.flags.f_contiguous:
        return np.einsum("nij,njk->nik", left, np.asfortranarray(right), order="F")
    return left @ right
