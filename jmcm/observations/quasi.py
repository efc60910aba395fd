"""Families that say only how the variance follows the mean: counts, shares and the like.

The variance functions are statsmodels'. Such a family has no joint distribution. The normal
density of its Pearson residuals is a working likelihood, whose scores are the estimating
equations (Crowder, 1985).
"""

from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jmcm.exceptions import FitError
from jmcm.observations.direct import Direct
from jmcm.observations.traits import Capability, Feature
from jmcm.typing import Array

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family


class QuasiFamily(Direct):
    """A response with the variance function of any statsmodels family.

    Parameters
    ----------
    source : statsmodels family
    """

    features = frozenset({Feature.QUASI})
    is_continuous = False
    has_response_covariance = False
    dispersion = "dispersion"
    is_declared = True
    ratio_names = MappingProxyType({"log": "Ratios of means"})
    default_link = "log"
    #: The range of the mean. The response may also equal an end, unless `is_open`.
    limits = (0.0, np.inf)

    def __init__(self, source: "Family") -> None:
        self.source, self.name = source, type(source).__name__.lower()
        self.is_open = getattr(source.variance, "power", 0) >= 2

    def noise(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        raise self.refusal("Simulation", Capability.JOINT)

    def sd(self, mean: Array) -> Array:
        """Return √v(μ), which is NaN for a mean outside the family's range."""
        is_inside = (self.limits[0] <= mean) & (mean <= self.limits[1])
        variance = self.source.variance(mean)
        # A rate that underflows to zero would make a residual of 0/0.
        return np.where(
            is_inside, np.sqrt(np.maximum(variance, np.finfo(float).tiny)), np.nan
        )

    def sd_slope(self, mean: Array) -> Array:
        """Return the derivative of √v(μ)."""
        slope = self.source.variance.deriv(mean.ravel()).reshape(mean.shape)
        return slope / (2 * self.sd(mean))

    def quasi_likelihood(self, response: Array, mean: Array) -> Array:
        """Return each row's quasi-likelihood under independence, for a dispersion of 1."""
        return -(self.source.resid_dev(response, mean) ** 2) / 2

    def check_range(self, low: float, high: float, name: str) -> None:
        if low < 0 or (low == 0 and self.is_open):
            raise FitError(
                f"family={self.name!r} needs a response that is "
                f"{'positive' if self.is_open else 'not negative'}, and the least value of "
                f"{name} is {low:g}. Check the column, or choose another family."
            )

    def describe(self, params: Array) -> dict[str, str]:
        return {
            "Family": f"{self.name}; the covariance is that of the Pearson residuals"
        }

    def arguments(self) -> dict[str, object]:
        return {"dist": "normal", "family": self.source}

    @property
    def title(self) -> str:
        return f"family={self.name!r}, fitted by GEE,"


class Binomial(QuasiFamily):
    """Yes or no, or the share of some trials: v(μ) = μ(1 − μ)."""

    is_binomial = True
    means_name = "Probabilities"
    ratio_names = MappingProxyType(
        {
            "logit": "Odds ratios",
            "log": "Risk ratios",
        }
    )
    default_link = "logit"
    limits = (0.0, 1.0)

    def quasi_likelihood(self, response: Array, mean: Array) -> Array:
        return special.xlogy(response, mean) + special.xlog1py(1 - response, -mean)

    def check_range(self, low: float, high: float, name: str) -> None:
        if low < 0 or high > 1:
            raise FitError(
                f"family='binomial' needs a response between 0 and 1, and {name} runs from "
                f"{low:g} to {high:g}. For two codes write C({name}) ~ ...; for counts of "
                "trials write cbind(events, failures) ~ ..."
            )


class Poisson(QuasiFamily):
    """Counts: v(μ) = μ. The dispersion is estimated, so they may be overdispersed."""

    means_name = "Rates"
    ratio_names = MappingProxyType({"log": "Rate ratios"})

    def quasi_likelihood(self, response: Array, mean: Array) -> Array:
        return special.xlogy(response, mean) - mean


class Gamma(QuasiFamily):
    """Positive, skewed values with a constant coefficient of variation: v(μ) = μ²."""

    def quasi_likelihood(self, response: Array, mean: Array) -> Array:
        return -response / mean - np.log(mean)


#: The values of ``family`` that have a variance function. statsmodels capitalizes the names.
QUASI_FAMILIES: dict[str, type[QuasiFamily]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "gamma": Gamma,
}


def quasi_family(name: str) -> QuasiFamily:
    """Make one of those families."""
    from statsmodels.genmod import families  # slow to import

    # A new object, since statsmodels' GLM stores its numbers of trials in a Binomial.
    return QUASI_FAMILIES[name](getattr(families, name.capitalize())())
