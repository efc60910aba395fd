"""Parameters that are not a formula's coefficients, and so may have bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from jmcm.core.stats import PanelStats
from jmcm.typing import Array


@dataclass(frozen=True)
class Search:
    """A box of parameters to maximize over, and points to start from."""

    starts: list[Array]
    lower: Array
    upper: Array


class ParameterBlock:
    """Says how some parameters are searched for, and how users see them."""

    #: The names of the parameters, unless a formula gives them.
    param_names: tuple[str, ...] = ()

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        """Say where to look. `constant` are the parameters of a predictor of ones."""
        return [Search([np.zeros(0)], np.zeros(0), np.zeros(0))]

    def in_units(self, start: Array, variance: float) -> Array:
        """Suit a starting point to residuals of this variance."""
        return start

    def escape(self, params: Array, gradient: Callable[[Array], Array]) -> Array | None:
        """Find parameters as good as these, from which a search could climb further."""
        return None

    def canonical(self, params: Array, constant: Array, average: Array) -> Array:
        """Choose among parameters with one covariance. `average` is the mean pair."""
        return params

    def is_undetermined(self, params: Array) -> Array:
        """Mark the parameters that have no effect while others are at a bound."""
        return np.zeros(len(params), dtype=bool)

    def on_boundary(self, params: Array, is_held: Array) -> Array:
        """Mark the reported parameters that have no error while some fitted ones are held."""
        return is_held

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        """Tell whether a search has ended at a bound where the matrix is singular."""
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
