"""Parameters that are not a formula's coefficients, and so may have bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from jmcm.core.stats import PanelStats
from jmcm.typing import Array

# As shares of a parameter's range: a wide scatter, and how near a bound a start may be.
_WIDE, _MARGIN = 0.6, 0.05


@dataclass(frozen=True)
class Search:
    """A box of parameters to maximize over, and points to start from."""

    starts: list[Array]
    lower: Array
    upper: Array


class Chart(Protocol):
    """Unbounded coordinates for a block of parameters."""

    def enter(self, params: Array) -> Array:
        """Return the coordinates of some parameters, or of a point near them."""

    def leave(self, point: Array) -> tuple[Array, Array]:
        """Return the parameters at a point, and their Jacobian in its coordinates."""

    def settle(self, point: Array) -> Array:
        """Return the parameters at a maximum, exactly on any bound that it is near."""


class IntervalScale:
    """A map of a parameter's range onto the real line. This one is the identity."""

    def forward(self, value: Array) -> Array:
        """Map a value. Zero maps to zero, if it is inside the range."""
        return value

    def slope(self, value: Array) -> Array:
        """Return the derivative of `forward`."""
        return np.ones_like(value)

    def inverse(self, mapped: Array) -> Array:
        return mapped

    def interval(self, value: Array, margin: Array) -> Array:
        """Return the two limits, given the half-width on the parameter's own scale."""
        with np.errstate(all="ignore"):
            reach = margin * self.slope(value) * np.array([-1.0, 1.0])
            return self.inverse(self.forward(value) + reach)


class LogScale(IntervalScale):
    """For a positive parameter, such as a standard deviation."""

    def forward(self, value: Array) -> Array:
        return np.log(value)

    def slope(self, value: Array) -> Array:
        return 1 / value

    def inverse(self, mapped: Array) -> Array:
        return np.exp(mapped)


@dataclass(frozen=True)
class LogitScale(IntervalScale):
    """For a parameter between two bounds. Between −1 and 1 it is twice Fisher's z."""

    low: float
    high: float

    def forward(self, value: Array) -> Array:
        return logit((value - self.low) / (self.high - self.low)) - self._at_zero

    def slope(self, value: Array) -> Array:
        return (self.high - self.low) / ((value - self.low) * (self.high - value))

    def inverse(self, mapped: Array) -> Array:
        return self.low + (self.high - self.low) * expit(mapped + self._at_zero)

    @property
    def _at_zero(self) -> float:
        return np.log(-self.low / self.high) if self.low < 0 else 0.0


class ParameterBlock:
    """Describes how some parameters are searched for, and how they are reported."""

    #: The names of the parameters, unless a formula gives them.
    param_names: tuple[str, ...] = ()

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        """Return the bounds and starts. `constant` makes the linear predictor 1."""
        return [Search([np.zeros(0)], np.zeros(0), np.zeros(0))]

    def in_units(self, start: Array, variance: float) -> Array:
        """Rescale a starting point to residuals of this variance."""
        return start

    def scatter(
        self,
        start: Array,
        lower: Array,
        upper: Array,
        size: float,
        rng: np.random.Generator,
    ) -> Array:
        """Draw another start within the bounds. A `size` of 1 is a wide scatter."""
        width = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
        margin = _MARGIN * width
        moved = start + size * _WIDE * width * rng.standard_normal(len(start))
        return np.clip(moved, lower + margin, upper - margin) if size else start

    def escape(self, params: Array, gradient: Callable[[Array], Array]) -> Array | None:
        """Return equally likely parameters from which a search can leave a bound, if any."""
        return None

    def smooth_chart(self) -> Chart | None:
        """Return other coordinates in which to go on, if a search has crept to a halt."""
        return None

    def canonical(self, params: Array, constant: Array, average: Array) -> Array:
        """Choose one of the parameter vectors that give the same covariance.

        `average` is the mean row of the dependence design.
        """
        return params

    def is_undetermined(self, params: Array) -> Array:
        """Mark the parameters that have no effect while others are at a bound."""
        return np.zeros(len(params), dtype=bool)

    def on_boundary(self, params: Array, is_held: Array) -> Array:
        """Mark the reported parameters with no standard error, given those at bounds."""
        return is_held

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        """Return True if a search has ended at a bound where the matrix is singular."""
        return False

    def has_z_test(self) -> Array:
        """Mark the named parameters for which zero is inside the range."""
        return np.ones(len(self.param_names), dtype=bool)

    def report(self, params: Array) -> tuple[Array, Array]:
        """Return the parameters as users see them, and the Jacobian of that map."""
        return params, np.eye(len(params))

    def unreport(self, reported: Array) -> Array:
        """Invert `report`."""
        return reported

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        """Return the scale on which each named parameter's interval is symmetric."""
        return [IntervalScale()] * len(self.param_names)
