"""The distributions whose quantile functions are the logit, probit and cloglog links.

A binary or ordinal response says between which thresholds such a variable has fallen.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from jmcm.typing import Array

_LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


class LatentError(ABC):
    """A continuous distribution on the whole line, with a log-concave density."""

    variance: ClassVar[float]

    @abstractmethod
    def log_cdf(self, x: Array) -> Array:
        """Return log P(X ≤ x)."""

    @abstractmethod
    def log_pdf(self, x: Array) -> Array:
        """Return the log density, which is −inf at an infinite x."""

    def log_sf(self, x: Array) -> Array:
        """Return log P(X > x)."""
        return self.log_cdf(-x)

    def interval(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Return log P(lower < X ≤ upper), and its derivatives in the two ends."""
        is_high = lower > 0  # the nearer tail keeps the digits
        near = np.where(is_high, self.log_sf(lower), self.log_cdf(upper))
        far = np.where(is_high, self.log_sf(upper), self.log_cdf(lower))
        value = near + np.log(-np.expm1(far - near))
        return (
            value,
            -np.exp(self.log_pdf(lower) - value),
            np.exp(self.log_pdf(upper) - value),
        )

    def binomial(self, events: Array, trials: Array, x: Array) -> tuple[Array, Array]:
        """Return a binomial's log probability without its constant, and the derivative in x."""
        below, above, density = self.log_cdf(x), self.log_sf(x), self.log_pdf(x)
        failures = trials - events
        slope = events * np.exp(density - below) - failures * np.exp(density - above)
        return events * below + failures * above, slope


class Gaussian(LatentError):
    """The standard normal, of the probit link."""

    variance = 1.0

    def log_cdf(self, x: Array) -> Array:
        return special.log_ndtr(x)

    def log_pdf(self, x: Array) -> Array:
        return -(x**2) / 2 - _LOG_ROOT_2PI


class Logistic(LatentError):
    """The logistic, of the logit link. Its odds give shorter formulas."""

    variance = np.pi**2 / 3

    def log_cdf(self, x: Array) -> Array:
        return special.log_expit(x)

    def log_pdf(self, x: Array) -> Array:
        return self.log_cdf(x) + self.log_cdf(-x)

    def interval(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        divisor, value, in_lower, in_upper = self.split_interval(lower, upper, 0.0)
        return value - np.log(divisor), in_lower, in_upper

    def split_interval(
        self, lower: Array, upper: Array, shift: Array | float
    ) -> tuple[Array, ...]:
        """Take a shift from both ends, and split `interval` as `split_log_mass` describes."""
        share = -np.expm1(lower - upper)
        lower, upper = lower - shift, upper - shift
        small, other = np.exp(-np.abs(lower)), np.exp(-np.abs(upper))
        first, second, rest = 1 + small, 1 + other, 1 / share - 1
        beyond = np.maximum(lower, 0) - np.minimum(upper, 0)
        below = np.maximum(small, lower > 0) / first
        above = np.maximum(other, upper < 0) / second
        return first * second, np.log(share) - beyond, -rest - below, above + rest

    def binomial(self, events: Array, trials: Array, x: Array) -> tuple[Array, Array]:
        small = np.exp(-np.abs(x))
        softplus = np.maximum(x, 0) + np.log1p(small)
        chance = np.maximum(small, x > 0) / (1 + small)
        return events * x - trials * softplus, events - trials * chance

    def split_binary(self, events: Array, x: Array) -> tuple[Array, ...]:
        """Split `binomial` in the same way, for single trials."""
        small = np.exp(-np.abs(x))
        divisor = 1 + small
        chance = np.maximum(small, x > 0, out=small)
        chance /= divisor
        return divisor, np.minimum((2 * events - 1) * x, 0), events - chance


class Gumbel(LatentError):
    """The smallest extreme value distribution, of the complementary log-log link."""

    variance = np.pi**2 / 6

    def log_cdf(self, x: Array) -> Array:
        return np.where(x < -35, x, np.log(-np.expm1(self.log_sf(np.maximum(x, -35)))))

    def log_sf(self, x: Array) -> Array:
        return -np.exp(np.where(np.isinf(x), x, np.minimum(x, 300)))

    def log_pdf(self, x: Array) -> Array:
        return np.minimum(x, 300) + self.log_sf(x)


LATENT_ERRORS: dict[str, LatentError] = {
    "logit": Logistic(),
    "probit": Gaussian(),
    "cloglog": Gumbel(),
}
