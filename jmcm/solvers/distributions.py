"""The distribution of a subject's responses about their mean.

Each is a function of the squared distance r'Σ⁻¹r, given as (P, S), and of the subject's
number of rows, given as (P, 1).
"""

from numbers import Real

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from jmcm.arguments import check_choice, folded
from jmcm.core.stats import PanelStats
from jmcm.structures.parameters import ParameterBlock, Search
from jmcm.typing import Array

LOG_2PI = float(np.log(2 * np.pi))
_LEAST_NU = 0.1
# Below these values of 1/ν, exact formulas lose more to rounding than series do.
_SMALL, _TINY = 0.02, 1e-4


class Normal(ParameterBlock):
    """The multivariate normal."""

    def nu(self, params: Array) -> float:
        """Give the degrees of freedom."""
        return np.inf

    def log_density(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Give each subject's log density, but for −½ log |Σ|."""
        return -(distance + sizes * LOG_2PI) / 2

    def draw(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        """Draw `count` sets of whitened residuals for subjects of these sizes."""
        return rng.standard_normal((count, sizes.sum()))

    def inflation(self, params: Array) -> float:
        """Give the covariance as a multiple of Σ."""
        nu = self.nu(params)
        return 1 / (1 - 2 / nu) if nu > 2 else np.inf

    def weights(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Give what multiplies each subject's squares in the scores: (ν + m)/(ν + d)."""
        eta = 1 / self.nu(params)
        return (1 + sizes * eta) / (1 + distance * eta)


class StudentT(Normal):
    """The multivariate t with scale matrix Σ. ν is fitted as η = 1/ν, so 0 is the normal."""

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

    def scores(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Differentiate `log_density` in η, if that is a parameter, as (1 or 0, P, S)."""
        eta = 1 / self.nu(params)
        ratio, slope = _log_ratio(distance * eta)
        kernel = sizes * distance * ratio + (1 + sizes * eta) * distance**2 * slope
        return (_log_constant(eta, sizes)[1] - kernel / 2)[None][: len(params)]

    def information(
        self, sizes: Array, params: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Give the four coefficients of the information (Lange, Little and Taylor, 1989).

        They multiply the normal's information; tr Bₐ tr B_b, which is taken off it;
        tr Bₐ, between a parameter and η; and 1, for η itself.
        """
        eta = 1 / self.nu(params)
        one, two = 1 + sizes * eta, 1 + (sizes + 2) * eta
        nu = 1 / max(eta, _TINY)
        own = (
            special.polygamma(1, nu / 2) - special.polygamma(1, (nu + sizes) / 2)
        ) / 4
        own -= sizes * (nu + sizes + 4) / (2 * nu * (nu + sizes) * (nu + sizes + 2))
        share = min(eta / _TINY, 1.0)
        own = share * nu**4 * own + (1 - share) * sizes * (sizes + 6) / 2
        return one / two, 2 * eta / two, 2 / (one * two), own

    def draw(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        noise, nu = super().draw(rng, count, sizes, params), self.nu(params)
        if np.isinf(nu):
            return noise
        return noise * np.sqrt(nu / rng.chisquare(nu, (count, len(sizes)))).repeat(
            sizes, 1
        )

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        ones = np.ones(len(self.param_names))
        return [Search([0.1 * ones], 0 * ones, ones / _LEAST_NU)]

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        return bool((params >= 1 / _LEAST_NU).any())

    def has_z_test(self) -> Array:
        return np.zeros(len(self.param_names), dtype=bool)

    def report(self, params: Array) -> tuple[Array, Array]:
        nu = np.full(len(params), self.nu(params))
        # At infinity ν has no error, and any finite slope will do.
        return nu, np.diag(np.where(np.isinf(nu), -1.0, -(nu**2)))

    def unreport(self, reported: Array) -> Array:
        if (reported <= 0).any():
            raise ValueError("nu must be positive.")
        return 1 / reported

    def interval(self, params: Array, margin: Array, stats: PanelStats) -> Array:
        """Work on the scale of log(η + ¼), on which η's error changes little."""
        with np.errstate(divide="ignore", over="ignore"):
            reach = np.outer(margin * params**2 / (params + 0.25), [1, -1])
            return 1 / np.maximum((params[:, None] + 0.25) * np.exp(reach) - 0.25, 0.0)


def get_distribution(dist: str, nu: float | None) -> Normal:
    """Turn the arguments ``dist`` and ``nu`` into a distribution."""
    dist = folded(dist)
    check_choice("dist", dist, ("normal", "t"))
    if nu is not None and dist != "t":
        raise ValueError("nu would be ignored by dist='normal'. Pass dist='t' with it.")
    if nu is not None and (
        not isinstance(nu, Real) or isinstance(nu, bool) or not nu > 0
    ):
        raise ValueError(f"nu must be a positive number; got {nu!r}.")
    return StudentT(None if nu is None else float(nu)) if dist == "t" else Normal()


def _log_ratio(x: Array) -> tuple[Array, Array]:
    """Give log(1 + x)/x and its derivative."""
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
    """Give log[Γ((ν + m)/2) / Γ(ν/2) / (ν/2)^(m/2)] and its derivative in η."""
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
