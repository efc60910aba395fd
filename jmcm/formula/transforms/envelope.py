"""The envelopes by which ``decay=True`` lets a dependence vanish at long lags."""

from dataclasses import dataclass

import numpy as np

from jmcm.typing import Array


@dataclass(frozen=True)
class Envelope:
    """A function of the lag that is 1 up to the `shortest` lags, and then falls.

    Attributes
    ----------
    kind : {"none", "band", "exponential", "power"}
    size : float
        The longest lag in a band, the lag in which an exponential halves, or the power.
    """

    kind: str = "none"
    size: float = 0.0
    shortest: float = 0.0

    def __call__(self, lag: Array) -> Array:
        if self.kind == "band":  # which rounding in the lags must not decide
            return 1.0 * (lag <= self.size * (1 + 1e-9))
        lag = np.maximum(lag, self.shortest)
        if self.kind == "exponential":
            return 0.5 ** ((lag - self.shortest) / self.size)
        return (
            (self.shortest / lag) ** self.size
            if self.kind == "power"
            else np.ones(len(lag))
        )

    def __str__(self) -> str:
        return {
            "none": "none",
            "band": f"zero beyond lag {self.size:.4g}",
            "exponential": f"exponential, halving in a lag of {self.size:.3g}",
            "power": f"power, lag^-{self.size:.3g}",
        }[self.kind]
