"""The Poisson and the negative binomial distribution, with the log link."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jmcm.observations.direct import Direct
from jmcm.observations.margins.base import Margin, Rows
from jmcm.observations.quasi import quasi_family
from jmcm.typing import Array

_LARGE_SIZE = 50  # the 1/α beyond which differences of log-gammas lose their digits
_LEAST_LOG_DISPERSION = -80
_LOG_FACTORIALS = special.gammaln(np.arange(1, 2049))


class PoissonMargin(Margin):
    """Counts whose variance is their mean."""

    name = "poisson"

    def log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...]:
        mean = np.exp(np.minimum(linear, 300))
        return rows.level * linear - mean - _log_factorial(
            rows.level
        ), rows.level - mean

    def tails(self, rows: Rows, linear: Array) -> tuple[Array, Array]:
        mean = np.exp(linear)
        return special.pdtr(rows.level, mean), special.pdtrc(rows.level, mean)

    def starting_model(self) -> Direct:
        return quasi_family("poisson")


class NegativeBinomialMargin(Margin):
    """Counts with the variance μ + αμ². The variance formula models log α."""

    name = "negative_binomial"
    dispersion = "log dispersion alpha"

    def log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...]:
        count, size = rows.level, _size(rows)
        mean = np.exp(np.minimum(linear, 300))
        growth = np.log1p(mean / size)
        constant, in_constant = _log_rising(count, size)
        slope = (count - mean) / (1 + mean / size)
        value = (
            constant - _log_factorial(count) + count * linear - (count + size) * growth
        )
        return value, slope, in_constant + size * growth + slope - count

    def chain(self, rows: Rows, others: Sequence[Array]) -> tuple[Array, None]:
        return others[0], None

    def tails(self, rows: Rows, linear: Array) -> tuple[Array, Array]:
        size = _size(rows)
        shape = np.broadcast_arrays(
            rows.level + 1, size, special.expit(linear - np.log(size))
        )
        above = special.betainc(*shape)
        # The complement is far slower, so it is used only where subtracting loses digits.
        below, is_small = 1 - above, above > 0.99
        below[is_small] = special.betaincc(*(each[is_small] for each in shape))
        return below, above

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
