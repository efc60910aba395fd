"""Responses that are the normal vector itself, or that vector with a random multiplier.

Their likelihoods depend on the data through the Mahalanobis distance alone. That gives a
gradient at a cost of m² for each pattern of visits, and an expected information in closed form.
"""

import numpy as np

from jmcm.core.stacks import as_rows, contract
from jmcm.observations.base import Feature, Observation, Terms
from jmcm.observations.latent import Latent
from jmcm.observations.linearization import (
    Coefficients,
    Linearization,
    WeightedLinearization,
    joined_information,
)
from jmcm.observations.margins.links import inverse_link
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

    def log_density(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Return each subject's log density, without the term −½ log |Σ|."""
        return -(distance + sizes * LOG_2PI) / 2

    def noise(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        """Draw `count` sets of whitened residuals for subjects of these sizes."""
        return rng.standard_normal((count, sizes.sum()))

    def sd(self, mean: Array) -> Array | None:
        """Return √v(μ), the root of the variance function, or None if it is constant."""
        return None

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

    def nu(self, params: Array) -> float:
        """Return the degrees of freedom, which are infinite for normal tails."""
        return np.inf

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
        n_collapsed = np.count_nonzero(batch.is_row[cholesky.log_sd < least_log_sd])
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
