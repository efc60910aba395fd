"""Parameters that are not a formula's coefficients, and so may have bounds."""

from collections.abc import Callable
from dataclasses import dataclass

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

    def interval(self, params: Array, margin: Array, stats: PanelStats) -> Array:
        """Return (d, 2) limits of the reported parameters, given their half-widths."""
        return self.report(params)[0][:, None] + np.outer(margin, [-1, 1])


def bounded_interval(values: Array, margin: Array, low: float, high: float) -> Array:
    """Make intervals on the logit scale, so that they stay within a range."""
    share = (values - low) / (high - low)
    with np.errstate(all="ignore"):
        reach = margin / (high - low) / (share * (1 - share))
        return low + (high - low) * expit(
            logit(share)[:, None] + np.outer(reach, [-1, 1])
        )
