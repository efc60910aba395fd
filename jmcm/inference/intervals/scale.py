"""The map from a linear predictor to the quantity that is reported."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jmcm.observations.margins.links import inverse_link, mean_slope, power_of
from jmcm.observations.model import ResponseModel
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.typing import Array


@dataclass(frozen=True)
class Scale:
    """From a linear predictor to the quantity that is reported."""

    function: Callable[[Array], Array] = np.positive
    derivative: Callable[[Array], Array] = np.ones_like
    limits: tuple[float, float] = (-np.inf, np.inf)
    #: Whether the function turns back, or has a pole, at zero.
    breaks_at_zero: bool = False

    @classmethod
    def of(cls, model: ResponseModel, component: str, linear: bool) -> "Scale":
        structure = model.structure
        if component == "dependence" and isinstance(structure, ParametricCorrelation):
            return cls(limits=(0.0 if structure.is_nonnegative else -1.0, 1.0))
        if component == "variance" and not linear:
            return cls(np.exp, np.exp)
        # This call refuses a model that has no such means.
        if component == "mean" and not linear:
            model.mean(np.zeros(0), np.zeros(model.n_params))
        # An ordinal response's link maps to probabilities, and not to its mean.
        limits = (0, 1) if model.observation.is_ordinal else model.observation.limits
        if component == "mean" and not linear and model.link is None:
            return cls(limits=limits)
        if component == "mean" and not linear:
            return cls(
                partial(inverse_link, model.link),
                partial(mean_slope, model.link),
                limits,
                breaks_at_zero=power_of(model.link) is not None,
            )
        return cls()

    def then(
        self, function: Callable[[Array], Array], derivative: Callable[[Array], Array]
    ) -> "Scale":
        """Follow this map with another."""
        return replace(
            self,
            function=partial(_composed, self, function),
            derivative=partial(_chain_rule, self, derivative),
        )

    def values(self, linear: Array) -> Array:
        """Map some linear predictors, keeping the results within the limits."""
        return np.clip(self.function(linear), *self.limits)

    def interval(self, linear: Array, ends: Array) -> Array:
        """Map the (n, 2) ends of intervals about some linear predictors."""
        if self.breaks_at_zero:  # only the estimate's side of zero belongs to the link
            side = np.copysign(1.0, linear)[:, None]
            ends = side * np.maximum(side * ends, 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            return np.clip(np.sort(self.function(ends), axis=1), *self.limits)


def _composed(inner: Scale, outer: Callable[[Array], Array], linear: Array) -> Array:
    return outer(inner.function(linear))


def _chain_rule(inner: Scale, outer: Callable[[Array], Array], linear: Array) -> Array:
    return outer(inner.function(linear)) * inner.derivative(linear)
