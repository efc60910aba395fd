"""The distributions of some responses, each a mixture of normal or t distributions."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from jmcm.core.panel import Panel
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array

_BISECTIONS = 44


class Mixtures(NamedTuple):
    """Four (n, K) arrays, with a row for each response and a column for each part."""

    shares: Array
    centres: Array
    scales: Array
    degrees: Array

    @classmethod
    def single(cls, centres: Array, scales: Array, degrees: Array | float) -> Self:
        """Make mixtures of one part each."""
        return cls(
            *np.array(np.broadcast_arrays(1.0, centres, scales, degrees))[..., None]
        )

    @classmethod
    def of_unseen(cls, predictor: Predictor, panel: Panel) -> Self:
        """Ask the observation model for each subject's one unseen row, given its others."""
        parts, units = [], []
        for latent in predictor.latents(panel):
            shares, centres, variances = predictor.model.observation.mixture(latent)
            is_target = latent.is_row & ~latent.is_seen
            scales = np.sqrt(np.maximum(variances[is_target], 0.0))
            degrees = predictor.nu + latent.is_seen.sum(axis=1, keepdims=True)
            parts.append(
                np.array(
                    np.broadcast_arrays(shares, centres[is_target], scales, degrees)
                )
            )
            units.append(latent.batch.subjects.ravel())
        width = max(part.shape[2] for part in parts)
        joined = np.concatenate([_widened(part, width) for part in parts], axis=1)
        return cls(*joined[:, np.argsort(np.concatenate(units))])

    def merged(self, weights: Array) -> Self:
        """Mix each run of rows into one, with a row of weights."""
        parts = self._replace(shares=self.shares * weights.reshape(-1, 1))
        return type(self)(*(each.reshape(len(weights), -1) for each in parts))

    def quantiles(self, q: Array) -> Array:
        """Return a column for each probability."""
        columns = []
        for probability in q:
            of_parts = self.centres + self.scales * _quantile(self.degrees, probability)
            low, high = of_parts.min(axis=1), of_parts.max(axis=1)
            for _ in range(_BISECTIONS if (low < high).any() else 0):
                middle = (low + high) / 2
                is_below = (
                    np.vecdot(
                        self.shares, _cdf(self.degrees, self._standardized(middle))
                    )
                    < probability
                )
                low, high = (
                    np.where(is_below, middle, low),
                    np.where(is_below, high, middle),
                )
            columns.append((low + high) / 2)
        return np.column_stack(columns)

    def normal_scores(self, values: Array) -> Array:
        """Return the standard normal quantiles of the values' probabilities."""
        standardized = self._standardized(values)
        log_shares = special.xlogy(1, self.shares)
        below, above = (
            special.logsumexp(_log_cdf(self.degrees, side) + log_shares, axis=1)
            for side in (standardized, -standardized)
        )
        # The smaller tail keeps its digits.
        return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))

    def _standardized(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (values[:, None] - self.centres) / self.scales


def _widened(parts: Array, width: int) -> Array:
    """Repeat each mixture's last component with no share, until it has `width` of them."""
    widened = np.pad(parts, [(0, 0), (0, 0), (0, width - parts.shape[2])], mode="edge")
    widened[0, :, parts.shape[2] :] = 0.0
    return widened


def _quantile(degrees: Array, probability: float) -> Array:
    distinct, place = np.unique(degrees.ravel(), return_inverse=True)
    return special.stdtrit(distinct, probability)[place].reshape(degrees.shape)


def _cdf(degrees: Array, values: Array) -> Array:
    return (
        special.ndtr(values)
        if np.isinf(degrees).all()
        else special.stdtr(degrees, values)
    )


def _log_cdf(degrees: Array, values: Array) -> Array:
    if np.isinf(degrees).all():
        return special.log_ndtr(values)
    with np.errstate(divide="ignore"):
        return np.log(special.stdtr(degrees, values))
