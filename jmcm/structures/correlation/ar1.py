"""First-order autoregression in continuous time."""

import numpy as np

from jmcm.core.stats import PanelStats
from jmcm.structures.correlation.base import (
    DecayingCorrelation,
    decay,
    fast_log_rate,
    log_rate,
)
from jmcm.structures.parameters import Search
from jmcm.structures.serial.system import Mixture
from jmcm.typing import Array


class AR1(DecayingCorrelation):
    """Correlation ρ^lag, where ρ in [0, 1] is that at one unit of time."""

    name = "ar1"
    title = "continuous-time AR(1)"
    dependence_meaning = "correlation rho^lag"
    param_names = ("rho",)

    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        values, slopes = decay(lags, params[0])
        return values, slopes[None]

    def mixture(self, params: Array) -> Mixture:
        rate = np.exp(params)[None]
        return Mixture(np.ones((1, 1)), rate, np.zeros((1, 1, 1)), rate[None])

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        slow = [log_rate(rho, stats) for rho in (0.3, 0.6, 0.9)]
        fast = np.linspace(log_rate(0.01, stats), fast_log_rate(stats), 4)
        starts = [np.array([rate]) for rate in (*slow, *fast)]
        return [Search(starts, *self.box(stats))]
