"""The multivariate t distribution."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from jmcm.core.stats import PanelStats
from jmcm.exceptions import FitError
from jmcm.observations.direct import LOG_2PI, Direct
from jmcm.observations.latent import Latent
from jmcm.observations.linearization import Coefficients
from jmcm.observations.traits import Feature
from jmcm.structures.parameters import IntervalScale, Search
from jmcm.typing import Array

_LEAST_NU = 0.1
# Below these values of 1/ν, exact formulas lose more to rounding than series do.
_SMALL, _TINY = 0.02, 1e-4


class StudentT(Direct):
    """The multivariate t with scale matrix Σ. ν is fitted as η = 1/ν, so 0 is the normal."""

    name = "t"
    features = frozenset({Feature.T})
    block_title = "Degrees of freedom of the t"

    def __init__(self, nu: float | None = None) -> None:
        self.given = nu
        self.param_names = ("nu",) if nu is None else ()

    def nu(self, params: Array) -> float:
        if self.given is not None:
            return self.given
        return 1 / float(params[0]) if params[0] > 0 else np.inf

    def log_density(self, distance: Array, sizes: Array, params: Array) -> Array:
        eta = 1 / self.nu(params)
        kernel = (1 + sizes * eta) * distance * _log_ratio(distance * eta)[0]
        return _log_constant(eta, sizes)[0] - (kernel + sizes * LOG_2PI) / 2

    def weights(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Return (ν + m)/(ν + d), which is small for an outlying subject."""
        eta = 1 / self.nu(params)
        return (1 + sizes * eta) / (1 + distance * eta)

    def reweigh(self, latent: Latent, whitened: Array) -> tuple[Array, Array]:
        distance = np.einsum("pjs,pjs->ps", whitened, whitened)
        given = distance, latent.batch.sizes, latent.own
        return np.sqrt(self.weights(*given))[:, None], self.own_scores(*given)

    def own_scores(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Differentiate `log_density` in η. A fixed ν has no score."""
        eta = 1 / self.nu(params)
        ratio, slope = _log_ratio(distance * eta)
        kernel = sizes * distance * ratio + (1 + sizes * eta) * distance**2 * slope
        return (_log_constant(eta, sizes)[1] - kernel / 2)[None][: len(params)]

    def coefficients(self, sizes: Array, params: Array) -> Coefficients:
        eta = 1 / self.nu(params)
        one, two = 1 + sizes * eta, 1 + (sizes + 2) * eta
        nu = 1 / max(eta, _TINY)
        own = (
            special.polygamma(1, nu / 2) - special.polygamma(1, (nu + sizes) / 2)
        ) / 4
        own -= sizes * (nu + sizes + 4) / (2 * nu * (nu + sizes) * (nu + sizes + 2))
        share = min(eta / _TINY, 1.0)
        own = share * nu**4 * own + (1 - share) * sizes * (sizes + 6) / 2
        return Coefficients(one / two, 2 * eta / two, 2 / (one * two), own)

    def noise(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        noise, nu = rng.standard_normal((count, sizes.sum())), self.nu(params)
        if np.isinf(nu):
            return noise
        return noise * np.sqrt(nu / rng.chisquare(nu, (count, len(sizes)))).repeat(
            sizes, 1
        )

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        """Scale the normal's covariances to those of the conditional t, where it has one."""
        means, covariances = super().effects(latent)
        eta, sizes = 1 / self.nu(latent.own), latent.is_row.sum(axis=1)
        resid = latent.model.residuals(latent.batch, latent.params)[0]
        distance = np.sum(latent.cholesky.whiten(resid) ** 2, axis=1).ravel()
        excess = 1 + (sizes - 2) * eta
        factor = (1 + distance * eta) / np.where(excess > 0, excess, np.nan)
        return means, covariances * factor[:, None, None]

    def describe(self, params: Array) -> dict[str, str]:
        nu = self.nu(params)
        return {
            "Errors": f"multivariate t, nu = {nu:.3g}; the formulas model its scale"
        }

    def arguments(self) -> dict[str, object]:
        return super().arguments() | {"nu": self.given}

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        ones = np.ones(len(self.param_names))
        return [Search([0.1 * ones], 0 * ones, ones / _LEAST_NU)]

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        return bool((params >= 1 / _LEAST_NU).any())

    def has_z_test(self) -> Array:
        return np.zeros(len(self.param_names), dtype=bool)

    def report(self, params: Array) -> tuple[Array, Array]:
        nu = np.full(len(params), self.nu(params))
        # An infinite ν has no standard error, so any finite slope will do.
        return nu, np.diag(np.where(np.isinf(nu), -1.0, -(nu**2)))

    def unreport(self, reported: Array) -> Array:
        if (reported <= 0).any():
            raise FitError("nu must be positive.")
        return 1 / reported

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        return [_TailScale()] * len(self.param_names)


class _TailScale(IntervalScale):
    """log(1/ν + ¼), whose standard error depends little on ν."""

    def forward(self, value: Array) -> Array:
        return np.log(1 / value + 0.25)

    def slope(self, value: Array) -> Array:
        return -1 / (value + value**2 / 4)

    def inverse(self, mapped: Array) -> Array:
        return 1 / np.maximum(np.exp(mapped) - 0.25, 0.0)


def _log_ratio(x: Array) -> tuple[Array, Array]:
    """Return log(1 + x)/x and its derivative."""
    is_tiny = x < _TINY
    safe = np.where(is_tiny, 1.0, x)
    ratio = np.log1p(safe) / safe
    return (
        np.where(is_tiny, 1 - x * (1 / 2 - x * (1 / 3 - x / 4)), ratio),
        np.where(
            is_tiny, x * (2 / 3 - x * 3 / 4) - 1 / 2, (1 / (1 + safe) - ratio) / safe
        ),
    )


def _log_constant(eta: float, sizes: Array) -> tuple[Array, Array]:
    """Return log[Γ((ν + m)/2) / Γ(ν/2) / (ν/2)^(m/2)] and its derivative in η."""
    if eta < _SMALL:
        half = Polynomial([0, -1 / 4, 0, 1 / 24, 0, -1 / 20, 0, 17 / 112])
        first = np.array([half(eta), half.deriv()(eta)])
    else:
        x = 1 / (2 * eta)
        value = special.gammaln(x + 0.5) - special.gammaln(x) - np.log(x) / 2
        first = np.array(
            [value, x - 2 * x**2 * (special.psi(x + 0.5) - special.psi(x))]
        )
    # Two more rows multiply the ratio by 1 + mη.
    m = np.arange(sizes.max() + 1)
    table = np.zeros((2, len(m) + 2))
    table[:, 1], table[:, 2:] = first, [np.log1p(m * eta), m / (1 + m * eta)]
    for parity in (0, 1):
        table[:, parity::2] = np.cumsum(table[:, parity::2], axis=1)
    return table[0, sizes], table[1, sizes]
