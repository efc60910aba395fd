"""AR(1) with measurement error (Fan and Wu, 2008)."""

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

_STARTS = [(0.2, 0.99), (0.6, 0.9), (0.7, 0.5), (0.9, 0.9), (0.7, 0.02)]


class ARMA11(DecayingCorrelation):
    """Correlation γρ^lag, with γ and ρ in [0, 1]. Visits at one time correlate γ."""

    name = "arma11"
    title = "continuous-time ARMA(1,1)"
    dependence_meaning = "correlation gamma * rho^lag"
    param_names = ("gamma", "rho")
    allows_ties = True

    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        values, slopes = decay(lags, params[1])
        return params[0] * values, np.array([values, params[0] * slopes])

    def mixture(self, params: Array) -> Mixture:
        rate, (in_gamma, in_rate) = (
            np.exp(params[1:])[None],
            np.eye(2)[:, :, None, None],
        )
        return Mixture(params[None, :1], rate, in_gamma, rate * in_rate)

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        starts = [np.array([gamma, log_rate(rho, stats)]) for gamma, rho in _STARTS]
        starts.append(np.array([0.7, fast_log_rate(stats)]))
        return [Search(starts, *self.box(stats))]

    def is_undetermined(self, params: Array) -> Array:
        return np.array([False, params[0] == 0])
