"""The Poisson and the negative binomial distribution, with the log link."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jmcm.observations.direct import Direct
from jmcm.observations.margins.base import MarginalDistribution, Rows
from jmcm.observations.quasi import quasi_family
from jmcm.typing import Array

_LARGE_SIZE = 50  # the 1/α beyond which differences of log-gammas lose their digits
_LARGE_COUNT = 2000  # the count beyond which they do
_LEAST_LOG_DISPERSION = -80
_LOG_FACTORIALS = special.gammaln(np.arange(1, 2049))


class PoissonMargin(MarginalDistribution):
    """Counts whose variance is their mean."""

    name = "poisson"

    def log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...]:
        mean = np.exp(np.minimum(linear, 300))
        count = rows.level
        value = count * linear - mean - _log_factorial(count)
        if (is_large := count > _LARGE_COUNT).any():
            large = np.maximum(count, _LARGE_COUNT)
            excess = np.minimum(linear, 300) - np.log(large)
            at_peak = -np.log(2 * np.pi * large) / 2 - 1 / (12 * large)
            value = np.where(
                is_large, at_peak - large * (np.expm1(excess) - excess), value
            )
        return value, count - mean

    def tails(self, rows: Rows, linear: Array) -> tuple[Array, Array]:
        shape = rows.level + 1, np.exp(linear)
        return special.gammaincc(*shape), special.gammainc(*shape)

    def starting_model(self) -> Direct:
        return quasi_family("poisson")


class NegativeBinomialMargin(MarginalDistribution):
    """Counts with the variance μ + αμ². The variance formula models log α."""

    name = "negative_binomial"
    dispersion = "dispersion alpha"

    def log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...]:
        count, size = rows.level, _size(rows)
        mean = np.exp(np.minimum(linear, 300))
        # Without what the cap took from the mean, the mass would grow with a wild predictor.
        growth = np.log1p(mean / size) + np.maximum(linear - 300, 0)
        constant, in_constant = _log_rising(count, size)
        slope = (count - mean) / (1 + mean / size)
        value = (
            constant - _log_factorial(count) + count * linear - (count + size) * growth
        )
        in_dispersion = in_constant + size * growth + slope - count
        if (is_large := count > np.maximum(size, _LARGE_COUNT)).any():
            # The same, arranged so that no two terms of the count's size cancel.
            ways = _log_rising(size - 1, count + 1)[0] + (size - 1) * np.log1p(count)
            stable = (
                ways
                - special.gammaln(size)
                - size * growth
                - count * np.log1p(size / mean)
            )
            in_stable = size * (growth - special.psi(count + size) + special.psi(size))
            value = np.where(is_large, stable, value)
            in_dispersion = np.where(is_large, in_stable + slope, in_dispersion)
        return value, slope, in_dispersion

    def chain(self, rows: Rows, others: Sequence[Array]) -> tuple[Array, None]:
        return others[0], None

    def tails(self, rows: Rows, linear: Array) -> tuple[Array, Array]:
        size = _size(rows)
        # Of the chance and its complement, only the smaller keeps its digits.
        log_odds = linear - np.log(size)
        is_mirrored = log_odds > 0
        shape = np.broadcast_arrays(
            np.where(is_mirrored, size, rows.level + 1),
            np.where(is_mirrored, rows.level + 1, size),
            special.expit(-np.abs(log_odds)),
        )
        tail = special.betainc(*shape)
        # The complement is far slower, so it is used only where subtracting loses digits.
        rest, is_small = 1 - tail, tail > 0.99
        rest[is_small] = special.betaincc(*(each[is_small] for each in shape))
        return np.where(is_mirrored, tail, rest), np.where(is_mirrored, rest, tail)

    def starting_model(self) -> Direct:
        return quasi_family("poisson")


def _log_factorial(counts: Array) -> Array:
    if counts.max(initial=0) < len(_LOG_FACTORIALS):
        return _LOG_FACTORIALS[counts.astype(int)]
    return special.gammaln(counts + 1)


def _size(rows: Rows) -> Array:
    return np.exp(-np.maximum(rows.log_dispersion, _LEAST_LOG_DISPERSION))


def _log_rising(count: Array, size: Array) -> tuple[Array, Array]:
    """Return log[Γ(y + r) / Γ(r) / rʸ], and its derivative in −log r."""
    total, growth = count + size, np.log1p(count / size)
    exact = special.gammaln(total) - special.gammaln(size) - count * np.log(size)
    in_exact = count - size * (special.psi(total) - special.psi(size))
    # Stirling's series, with the terms in x⁻¹, x⁻³ and x⁻⁵.
    series = (total - 0.5) * growth - count
    in_series = count - size * growth - count / (2 * total)
    for power, factor in ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260)):
        series = series + factor * (total**-power - size**-power)
        in_series = in_series + power * factor * (
            size / total * total**-power - size**-power
        )
    is_large = size > _LARGE_SIZE
    return np.where(is_large, series, exact), np.where(is_large, in_series, in_exact)
