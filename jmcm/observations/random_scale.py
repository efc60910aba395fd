"""A normal response whose residual variance has a random factor (Hedeker and others, 2008).

The last random effect, ω, is added to the subject's log variance. Given ω, the mean's effects
integrate exactly, so only ω needs quadrature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.stacks import as_rows, gram
from jmcm.core.symmetric import square_root
from jmcm.core.triangular import diagonal, invert_lower
from jmcm.observations.direct import Direct, Normal
from jmcm.observations.integration.base import (
    Integrated,
    in_chunks,
)
from jmcm.observations.integration.quadrature import AtNodes, Quadrature, choose
from jmcm.observations.latent import Latent
from jmcm.observations.model import ResponseModel
from jmcm.observations.terms import Terms
from jmcm.observations.traits import Traits
from jmcm.structures.correlation.independence import Independence
from jmcm.typing import Array, Link

# The variance of ω at which derivatives in its standard deviation are still defined.
_LEAST_VARIANCE = 1e-10
# A subject who never varies counts as collapsed this many times sooner than another, because
# the mean would have to be found to as many digits before the variance could follow.
_SOONER = 1e4
_FOR_POSTERIORS = 41  # the least nodes from which ω is drawn


@dataclass(frozen=True)
class _Whitened:
    """Subjects in the coordinates in which their residuals are independent.

    With ω = σu, the responses given u have the mean cu and the covariance sI + BB', where
    s = exp(ω) and B has orthogonal columns.

    Attributes
    ----------
    resid, drift, is_seen : (n, m, 1) ndarray
        `drift` is c.
    loadings : (n, m, p) ndarray
        B.
    squares : (n, p, 1) ndarray
        The squared lengths of its columns.
    design : (n, m, p) ndarray
        That of the mean's effects.
    is_diagonal : bool
        Whether the residuals' covariance is diagonal, so that its diagonal is enough.
    """

    resid: Array
    drift: Array
    is_seen: Array
    loadings: Array
    squares: Array
    design: Array
    sd: float
    is_diagonal: bool

    def at(self, nodes: Array) -> tuple[Array, Array, Array]:
        """Return s, the residuals at each node, and the posterior mean of B's coefficients."""
        scale, resid = (
            np.exp(np.clip(self.sd * nodes, -200, 200)),
            self.resid - self.drift * nodes,
        )
        return scale, resid, self.loadings.mT @ resid / (scale + self.squares)

    def __call__(self, nodes: Array) -> AtNodes:
        scale, resid, coefficients = self.at(nodes)
        dual, size = (
            (resid - self.loadings @ coefficients) / scale,
            self.is_seen.sum(axis=1),
        )
        log_det = size * np.log(2 * np.pi * scale[:, 0]) + np.log1p(
            self.squares / scale
        ).sum(axis=1)
        inverses = 1 / (scale + self.squares)
        in_log_scale = (
            np.sum(scale * dual**2, axis=1)
            - size
            + np.sum(self.squares * inverses, axis=1)
        )
        slope = self.sd * in_log_scale[:, None] / 2 + self.drift.mT @ dual

        def pull(weights: Array) -> list[Array]:
            def in_covariance(each: Array, basis: Array | None) -> Array:
                """Sum each × (dd' − V⁻¹)/2 in a basis, or else only its diagonal."""
                shares = each / scale
                shrinkage = np.sum(shares * inverses, axis=2)[:, None]
                identity = np.sum(shares, axis=2)[..., None] * self.is_seen
                if basis is None:
                    squares = dual**2 @ each.mT + self.loadings**2 @ shrinkage.mT
                    return (squares - identity) / 2
                duals, loadings = basis.mT @ dual, basis.mT @ self.loadings
                products = duals * each @ duals.mT + loadings * shrinkage @ loadings.mT
                return (products - basis.mT @ (identity * basis)) / 2

            rows = None if self.is_diagonal else np.eye(resid.shape[1])
            plain = weights[:, None]
            return [
                np.sum(dual * plain, axis=2),
                np.sum(dual * plain * nodes, axis=2),
                np.vecdot(weights, nodes[:, 0] * in_log_scale / 2),
                in_covariance(plain, self.design),
                in_covariance(plain * scale, rows),
            ]

        # As a sum of squares, the distance stays positive where s is lost in rounding.
        distance = np.sum(scale * dual**2, axis=1) + np.sum(coefficients**2, axis=1)
        return AtNodes(-(log_det + distance) / 2, slope, pull)


class _Effects(NamedTuple):
    """G, as ω's standard deviation, the mean's effects' slopes in u, and a root of the rest."""

    sd: float
    slopes: Array
    root: Array

    @classmethod
    def of(cls, latent: Latent) -> Self:
        assert latent.model.random is not None
        covariance = gram(latent.model.random.root(latent.block("random")))
        sd = float(np.sqrt(covariance[-1, -1] + _LEAST_VARIANCE))
        slopes = covariance[:-1, -1] / sd
        return cls(
            sd, slopes, square_root(covariance[:-1, :-1] - np.outer(slopes, slopes))
        )


class _Posterior(NamedTuple):
    """The effects at each node. The mean's are `means` plus `spread` times a normal."""

    shares: Array
    log_scale: Array
    means: Array
    spread: Array


class RandomScale(Integrated):
    """y = μ + Zb + exp(ω/2) ε, where ε has the structure's covariance."""

    name = "normal"
    is_continuous = True
    has_response_covariance = True
    needs_diagonal_factor = False

    def __init__(self, is_declared: bool = False) -> None:
        self.is_declared = is_declared

    def n_dimensions(self, model: ResponseModel) -> int:
        return 1

    def terms(self, latent: Latent) -> Terms:
        effects, residual = _Effects.of(latent), latent.residual_cholesky
        log_sd, is_diagonal = latent.shared(residual.log_sd), _is_diagonal(latent)
        whitener = (
            self._whitener(latent) if is_diagonal else latent.shared(residual.whitener)
        )
        design = _times(whitener, latent.effects_design[..., :-1])
        value, mode, in_mean, in_drift, in_sd, in_rest, in_residual = self._integrate(
            latent,
            whitener,
            lambda _, __, rule: [
                rule.log_integral,
                rule.mode[:, 0, 0],
                *rule.gradient(),
            ],
        )
        # The derivative in G follows from those in σ, in the slopes and in the rest.
        in_slopes = (
            np.vecdot(design.mT, in_drift[:, None]) - 2 * in_rest @ effects.slopes
        )
        in_effects = np.pad(in_rest, [(0, 0), (0, 1), (0, 1)])
        in_effects[:, -1, :-1] = in_slopes / effects.sd
        in_effects[:, -1, -1] = (in_sd - in_slopes @ effects.slopes / effects.sd) / (
            2 * effects.sd
        )
        assert latent.model.random is not None
        changes = latent.model.random.changes(latent.block("random"))
        least = log_sd.min(axis=1, where=latent.is_row, initial=np.inf)
        is_constant = np.all(
            (latent.response == latent.response[:, :1]) | ~latent.is_row, axis=1
        )
        least += effects.sd * mode / 2 - np.log(_SOONER) * is_constant
        terms = Terms(
            value - log_sd.sum(axis=1),
            _times(whitener if is_diagonal else whitener.mT, in_mean[..., None])[
                ..., 0
            ],
            in_random=as_rows(in_effects) @ as_rows(changes).T,
            least_log_sd=least,
        )
        if is_diagonal:
            return terms._replace(in_log_variance=in_residual[..., 0])
        return terms._replace(in_residual_factor=2 * whitener.mT @ in_residual)

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        shares, log_scale, means, spread = self._posterior(
            latent, self._whitener(latent)
        )
        nodes = np.concatenate([means, log_scale], axis=1)
        centre = nodes @ shares[..., None]
        covariance = ((nodes - centre) * shares[:, None]) @ (nodes - centre).mT
        covariance[:, :-1, :-1] += np.einsum("nk,nkab->nab", shares, spread @ spread.mT)
        return centre[..., 0], covariance

    def residuals(self, latent: Latent, rng: np.random.Generator) -> Array:
        whitener = self._whitener(latent)
        shares, log_scale, means, spread = self._posterior(latent, whitener)
        subjects, node = np.arange(len(shares)), choose(shares, rng)
        noise = rng.standard_normal((len(shares), 1, means.shape[1]))
        effects = means[subjects, :, node] + np.vecdot(spread[subjects, node], noise)
        fitted = latent.linear + np.vecdot(
            latent.effects_design[..., :-1], effects[:, None]
        )
        whitened = _times(whitener, (latent.response - fitted)[..., None])[..., 0]
        return whitened * np.exp(-log_scale[subjects, :, node] / 2)

    def centred(self, latent: Latent, rng: np.random.Generator) -> Array:
        return latent.response - latent.linear

    def draw(self, latent: Latent, rng: np.random.Generator, count: int) -> Array:
        assert latent.model.random is not None and not latent.is_seen.any()
        root, (n_subjects, size) = (
            latent.model.random.root(latent.block("random")),
            latent.linear.shape,
        )
        effects = rng.standard_normal((count, n_subjects, 1, len(root))) @ root.T
        noise = rng.standard_normal((count, n_subjects, size))
        if _is_diagonal(latent):
            noise *= np.exp(latent.shared(latent.residual_cholesky.log_sd))
        else:
            noise = np.vecdot(latent.residual_factor, noise[:, :, None])
        return (
            latent.linear
            + np.vecdot(latent.effects_design, effects)
            + np.exp(effects[..., -1] / 2) * noise
        )

    def mixture(self, latent: Latent) -> tuple[Array, Array, Array]:
        whitener = self._whitener(latent)
        shares, log_scale, means, spread = self._posterior(latent, whitener)
        if _is_diagonal(latent):
            regression = 1.0 * latent.is_seen[..., None]
            left = (
                np.exp(2 * latent.shared(latent.residual_cholesky.log_sd))
                * ~latent.is_seen
            )
        else:
            covariance = latent.shared(latent.residual_cholesky.covariance)
            regression = covariance @ whitener.mT @ whitener
            left = diagonal(covariance - regression @ covariance)
        design = latent.effects_design[..., :-1]
        design = design - _times(regression, design)
        carried = _times(regression, (latent.response - latent.linear)[..., None])
        variances = left[..., None] * np.exp(log_scale)
        variances += np.sum((design[:, None] @ spread) ** 2, axis=3).mT
        return shares, latent.linear[..., None] + carried + design @ means, variances

    def structure_log_variance(self, latent: Latent) -> Array:
        return super().structure_log_variance(latent) + _Effects.of(latent).sd ** 2 / 2

    def lacks_maximum(self, panel: Panel) -> bool:
        return not panel.varies(panel.response).any()

    def starting_model(self) -> Direct:
        return Normal()

    def mean(self, link: Link | None, linear: Array, own: Array) -> Array:
        return linear

    def contains(self, other: Traits) -> bool:
        return isinstance(other, RandomScale | Normal)

    def describe(self, params: Array) -> dict[str, str]:
        return {}

    def arguments(self) -> dict[str, object]:
        return {"dist": "normal", "family": "gaussian" if self.is_declared else None}

    @property
    def title(self) -> str:
        return "a random effect in the variance"

    def _whitener(self, latent: Latent) -> Array:
        """Return the inverse factor of the rows that are seen, with zeros for the others."""
        if _is_diagonal(latent):
            log_sd = latent.shared(latent.residual_cholesky.log_sd)
            return (np.exp(-log_sd) * latent.is_seen)[..., None]
        both = latent.is_seen[:, :, None] & latent.is_seen[:, None]
        covariance = np.where(
            both, latent.residual_cholesky.covariance, np.eye(both.shape[1])
        )
        return invert_lower(np.linalg.cholesky(covariance)) * both

    def _posterior(self, latent: Latent, whitener: Array) -> _Posterior:
        effects = _Effects.of(latent)

        def of_chunk(given: _Whitened, axes: Array, rule: Quadrature) -> _Posterior:
            scale, _, coefficients = given.at(rule.nodes)
            means = effects.slopes[:, None] * rule.nodes + axes @ coefficients
            spread = (
                axes[:, None] * np.sqrt(scale / (scale + given.squares)).mT[:, :, None]
            )
            return _Posterior(rule.shares, np.log(scale), means, spread)

        return _Posterior(*self._integrate(latent, whitener, of_chunk, _FOR_POSTERIORS))

    def _integrate(
        self,
        latent: Latent,
        whitener: Array,
        function: Callable[[_Whitened, Array, Quadrature], Sequence[Array]],
        least_nodes: int = 1,
    ) -> list[Array]:
        """Apply a function to each chunk, to its map from B to b, and to its rule."""
        effects, n_nodes = _Effects.of(latent), max(self.resolution or 1, least_nodes)
        design = _times(whitener, latent.effects_design[..., :-1])
        resid = _times(whitener, (latent.response - latent.linear)[..., None])
        squares, turns = np.linalg.eigh(
            np.nan_to_num(effects.root.T @ design.mT @ design @ effects.root)
        )
        axes, is_seen = effects.root @ turns, latent.is_seen[..., None]
        arrays = (
            resid,
            design @ effects.slopes[:, None],
            is_seen,
            design @ axes,
            np.maximum(squares, 0)[..., None],
            design,
        )
        constants = effects.sd, _is_diagonal(latent)

        def of_chunk(subjects: Array) -> Sequence[Array]:
            given = _Whitened(*(each[subjects] for each in arrays), *constants)  # type: ignore[call-arg, arg-type]
            return function(
                given,
                axes[subjects],
                Quadrature.of(given, np.zeros((len(subjects), 1, 1)), n_nodes),
            )

        with np.errstate(all="ignore"):
            return in_chunks(of_chunk, np.arange(len(resid)), resid.shape[1] * n_nodes)


def _is_diagonal(latent: Latent) -> bool:
    """Return True if no m × m matrix is needed, so that the cost is linear in the rows."""
    return isinstance(latent.model.structure, Independence)


def _times(matrices: Array, values: Array) -> Array:
    """Multiply by (n, m, m) matrices, or by diagonal ones that are given as (n, m, 1)."""
    return matrices * values if matrices.shape[2] == 1 else matrices @ values
