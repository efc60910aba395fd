"""Uncensored responses that are multivariate normal, or a scale mixture such as the t.

Their likelihoods depend on the data through the Mahalanobis distance alone. That gives a
gradient at a cost of m² for each pattern of visits, and an expected information in closed form.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jmcm.core.batch import UNSEEN
from jmcm.core.stacks import as_rows, contract, gram, one_by_one, side_by_side
from jmcm.observations.base import Observation
from jmcm.observations.latent import Latent
from jmcm.observations.linearization import (
    Coefficients,
    Linearization,
    WeightedLinearization,
    joined_information,
)
from jmcm.observations.margins.links import inverse_link
from jmcm.observations.normal_effects import cluster_posterior, subject_posterior
from jmcm.observations.terms import Terms
from jmcm.observations.traits import Feature
from jmcm.structures.wrappers.cluster_effects import WithClusterEffects
from jmcm.typing import Array, Link

LOG_2PI = float(np.log(2 * np.pi))


class Direct(Observation):
    """A density that is a function of the squared Mahalanobis distance r'Σ⁻¹r.

    The distance is given as a (P, S) array, and the subjects' numbers of rows as (P, 1).
    `params` are the model's own parameters. The defaults are those of the normal.
    """

    features: frozenset[Feature] = frozenset()
    is_continuous = True
    has_response_covariance = True
    is_declared = False
    needs_factor = False
    most_components = 1

    def log_density(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Return each subject's log density, without the term −½ log |Σ|."""
        return -(distance + sizes * LOG_2PI) / 2

    def noise(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        """Draw `count` sets of whitened residuals for subjects of these sizes."""
        return rng.standard_normal((count, sizes.sum()))

    def weights(self, distance: Array, sizes: Array, params: Array) -> Array | None:
        """Return each subject's weight in the scores, or None if all are 1."""
        return None

    def reweigh(self, latent: Latent, whitened: Array) -> tuple[Array | None, Array]:
        """Return the square root of each subject's weight, and the model's own scores.

        With residuals multiplied by the (P, 1, S) roots, the other scores are the normal's.
        The roots are None if all are 1. The own scores have the shape (k, P, S).
        """
        return None, np.zeros((0, *latent.batch.subjects.shape))

    def coefficients(self, sizes: Array, params: Array) -> Coefficients | None:
        """Return the coefficients of the information, or None if it is the normal's."""
        return None

    def terms(self, latent: Latent) -> Terms:
        """Return the general form of the terms, which the methods below outrun."""
        cholesky, batch = latent.cholesky, latent.batch
        resid, slope = latent.model.standardize(
            batch.response, latent.model.linear(batch, latent.params)
        )
        whitened = cholesky.whiten(resid * batch.is_row)
        roots, in_own = self.reweigh(latent, whitened)
        dual = latent.by_subject(
            cholesky.whiten_transposed(whitened * (1.0 if roots is None else roots**2))
        )
        in_factor = (
            dual[:, :, None] * latent.by_subject(whitened)[:, None]
            - cholesky.whitener.mT
        )
        return Terms(
            self._log_likelihoods(latent, whitened).ravel(),
            dual if slope is None else dual * latent.by_subject(slope),
            in_factor,
            as_rows(in_own).T,
        )

    def log_likelihoods(self, latent: Latent) -> Array:
        resid = latent.model.residuals(latent.batch, latent.params)[0]
        return self._log_likelihoods(latent, latent.cholesky.whiten(resid))

    def gradient(
        self, latent: Latent, least_log_sd: float, mean_root: Array | None
    ) -> tuple[float, Array, int]:
        batch, cholesky, n_sharing = (
            latent.batch,
            latent.cholesky,
            latent.batch.n_sharing,
        )
        resid, slopes = latent.model.residuals(batch, latent.params)
        if mean_root is not None:
            # −½ log |X'Σ⁻¹X| has the gradient that these further residuals would add.
            extra = as_rows(slopes).T.dot(mean_root)
            resid = np.concatenate([resid, extra.reshape(*resid.shape[:2], -1)], axis=2)
        whitened = cholesky.whiten(resid)
        value = self._log_likelihoods(latent, whitened[:, :, :n_sharing]).sum()
        scale, in_own = self.reweigh(latent, whitened[:, :, :n_sharing])
        if scale is not None:
            resid, whitened, slopes = resid * scale, whitened * scale, slopes * scale
        dual, in_covariance = cholesky.gradient(resid, whitened)
        gradient = [contract(slopes, dual[:, :, :n_sharing]), in_covariance]
        if len(in_own):
            gradient.append(in_own.sum(axis=(1, 2)))
        is_collapsed = cholesky.log_sd < least_log_sd
        n_collapsed = np.count_nonzero(is_collapsed & batch.is_row[:, :, 0])
        return value, np.concatenate(gradient), int(n_collapsed)

    def linearize(self, latent: Latent) -> Linearization:
        cholesky = latent.cholesky
        resid, slopes = latent.model.residuals(latent.batch, latent.params)
        whitened = cholesky.whiten_each(resid[None])[0]
        tangents = cholesky.tangents()
        mean = unscaled = cholesky.whiten_each(slopes)
        scale, in_own = self.reweigh(latent, whitened)
        if scale is not None:
            whitened, mean = whitened * scale, mean * scale
        in_mean = np.einsum("apjs,pjs->aps", mean, whitened)
        in_covariance = (
            tangents.quadratic(whitened[None]) - tangents.traces()[..., None]
        )
        scores = np.concatenate([in_mean, in_covariance, in_own])
        coefficients = self.coefficients(latent.batch.sizes, latent.own)
        if coefficients is None:
            return Linearization(scores, whitened, mean, tangents)
        return WeightedLinearization(
            scores, whitened, mean, tangents, unscaled, coefficients
        )

    def information(self, latent: Latent) -> Array:
        batch, cholesky = latent.batch, latent.cholesky
        if self.coefficients(batch.sizes, latent.own) is not None:
            return self.linearize(latent).information()
        mean = cholesky.whiten_each(latent.model.residuals(batch, latent.params)[1])
        return joined_information(mean, cholesky.tangents(), batch.n_sharing)

    def starting_model(self) -> "Direct":
        return self

    def mean(self, link: Link | None, linear: Array, own: Array) -> Array:
        return inverse_link(link, linear)

    def centred(self, latent: Latent, rng: np.random.Generator) -> Array:
        return latent.by_subject(_pearson(latent))

    def residuals(self, latent: Latent, rng: np.random.Generator) -> Array:
        return latent.by_subject(latent.checked_cholesky.whiten(_pearson(latent)))

    def draw(
        self,
        latent: Latent,
        rng: np.random.Generator,
        count: int,
        noise: Array | None = None,
    ) -> Array:
        """Draw units of which nothing is seen. `noise` is that of all their panel's rows."""
        assert not latent.is_seen.any()
        batch, shape = latent.batch, (count, *latent.linear.shape)
        if noise is None:
            sizes = np.full(shape[1], shape[2])
            whitened = self.noise(rng, count, sizes, latent.own).reshape(shape)
            whitened = whitened.reshape(count, *batch.subjects.shape, -1).mT
        else:
            whitened = batch.gather(noise)
        coloured = latent.checked_cholesky.colour(side_by_side(whitened))
        resid = one_by_one(coloured, whitened.shape).mT.reshape(shape)
        return inverse_link(latent.model.link, latent.linear) + resid

    def sampler(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Callable[[Latent], Array]:
        # Noise that is drawn row by row makes a seed's draws the same for any batches.
        noise = self.noise(rng, count, sizes, params)
        return partial(self.draw, rng=rng, count=count, noise=noise)

    def mixture(self, latent: Latent) -> tuple[Array, Array, Array]:
        """Regress each unit's one unseen row on its others, by that row of Σ⁻¹."""
        batch, cholesky = latent.batch, latent.checked_cholesky
        is_unseen = np.where(batch.status == UNSEEN, 1.0, 0.0)
        resid = np.where(is_unseen, 0.0, _pearson(latent))
        whitened, unit = cholesky.whiten(resid), cholesky.whiten(is_unseen)
        variance = 1 / np.sum(unit**2, axis=1)
        shift = -variance * np.sum(unit * whitened, axis=1)
        distance = np.sum(whitened**2, axis=1) - shift**2 / variance
        # Under the t, large residuals in the other rows widen the distribution.
        weights = self.weights(distance, batch.sizes - 1, latent.own)
        variance = variance if weights is None else variance / weights
        centres = inverse_link(latent.model.link, latent.linear) + shift.reshape(-1, 1)
        variances = np.broadcast_to(variance.reshape(-1, 1), centres.shape)
        return np.ones((len(centres), 1)), centres[..., None], variances[..., None]

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        assert latent.model.random is not None
        covariance = gram(latent.model.random.root(latent.block("random")))
        return subject_posterior(
            latent.batch, latent.cholesky, covariance, _pearson(latent)
        )

    def cluster_effects(self, latent: Latent) -> tuple[Array, Array]:
        cholesky = latent.checked_cholesky
        assert isinstance(cholesky, WithClusterEffects)
        return cluster_posterior(cholesky, _pearson(latent))

    def describe(self, params: Array) -> dict[str, str]:
        return {}

    def arguments(self) -> dict[str, object]:
        return {"dist": self.name, "family": "gaussian" if self.is_declared else None}

    def _log_likelihoods(self, latent: Latent, whitened: Array) -> Array:
        distance = np.einsum("pjs,pjs->ps", whitened, whitened)
        density = self.log_density(distance, latent.batch.sizes, latent.own)
        return density - latent.cholesky.log_sd.sum(axis=1, keepdims=True)


class Normal(Direct):
    """The multivariate normal with covariance Σ."""

    name = "normal"


def _pearson(latent: Latent) -> Array:
    """Return the (P, m, S) residuals whose covariance is Σ."""
    batch = latent.batch
    linear = latent.model.linear(batch, latent.params)
    with np.errstate(all="ignore"):  # the link need not be defined in the padding
        resid = latent.model.standardize(batch.response, linear)[0]
    return np.where(batch.is_row, resid, 0.0)
