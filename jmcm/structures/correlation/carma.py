"""Mixtures of AR(1) correlations (Fan and Wu, 2008, §4.2)."""

from itertools import combinations

import numpy as np

from jmcm.arguments import check_count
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


class CARMA(DecayingCorrelation):
    """Correlation Σₛ γₛ ρₛ^lag, with weights γₛ that add up to 1.

    Components are numbered from the slowest decay to the fastest, and those of no
    weight come last. The last weight is one less the others, and is not listed.

    Parameters
    ----------
    n_components : int, default 2
    """

    name = "carma"
    title = "mixture of AR(1) correlations"
    dependence_meaning = "correlation sum of gamma * rho^lag"

    def __init__(self, n_components: int = 2) -> None:
        self.n_components = check_count("n_components", n_components, 1)
        self.n_states = self.n_components
        numbers = range(1, self.n_components + 1)
        self.param_names = (
            *(f"gamma{number}" for number in numbers[:-1]),
            *(f"rho{number}" for number in numbers),
        )

    def __repr__(self) -> str:
        return f"CARMA({self.n_components})"

    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        weights, jacobian = _weights(params[: self.n_weights])
        decays = [decay(lags, rate) for rate in params[self.n_weights :]]
        values, slopes = (np.array(part) for part in zip(*decays, strict=True))
        return weights @ values, np.vstack(
            [jacobian.T @ values, weights[:, None] * slopes]
        )

    def mixture(self, params: Array) -> Mixture:
        n = self.n_weights
        (weights, jacobian), rates = _weights(params[:n]), np.exp(params[n:])
        slopes = np.zeros((2, len(params), 1, self.n_components))
        slopes[0, :n, 0], slopes[1, n:, 0] = jacobian.T, np.diag(rates)
        return Mixture(weights[None], rates[None], *slopes)

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        # Where fewer components do as well, the full model's maximum is a ridge on
        # which no search settles. So each smaller model is searched too.
        rates = np.linspace(
            log_rate(0.98, stats), log_rate(1e-3, stats), self.n_components + 3
        )
        rates = np.append(rates, max(fast_log_rate(stats), rates[-1] + 1))
        searches = []
        for n_used in range(1, self.n_components + 1):
            lower, upper = self.box(stats)
            lower[n_used - 1 : self.n_weights] = 1.0
            shares = 1 / np.maximum(n_used - np.arange(self.n_weights), 1)
            unused = np.full(self.n_components - n_used, rates[-1])
            starts = [
                np.concatenate([shares, chosen, unused])
                for chosen in combinations(rates, n_used)
            ]
            searches += [Search(starts[k::n_used], lower, upper) for k in range(n_used)]
        return searches

    def canonical(self, params: Array, constant: Array, average: Array) -> Array:
        weights, rates = _weights(params[: self.n_weights])[0], params[self.n_weights :]
        order = np.lexsort((rates, weights == 0))
        return np.concatenate([_shares(weights[order]), rates[order]])

    def is_undetermined(self, params: Array) -> Array:
        is_empty = _weights(params[: self.n_weights])[0] == 0
        return np.concatenate([is_empty[:-1], is_empty])

    def report(self, params: Array) -> tuple[Array, Array]:
        values, jacobian = super().report(params)
        n = self.n_weights
        weights, in_shares = _weights(params[:n])
        values[:n], jacobian[:n, :n] = weights[:n], in_shares[:n]
        return values, jacobian

    def unreport(self, reported: Array) -> Array:
        params = super().unreport(reported)
        weights = reported[: self.n_weights]
        params[: self.n_weights] = _shares(
            np.append(weights, max(1 - weights.sum(), 0))
        )
        return params


def _weights(shares: Array) -> tuple[Array, Array]:
    """Return stick-breaking weights and their Jacobian.

    Each weight is a share of what the earlier weights leave. The shares range over a box,
    which is easier to search than the simplex of the weights.
    """

    def broken(shares: Array) -> Array:
        return np.append(shares, 1.0) * np.cumprod(np.append(1.0, 1 - shares))

    jacobian = np.empty((len(shares) + 1, len(shares)))
    for place, is_this in enumerate(np.eye(len(shares), dtype=bool)):
        # The weights are linear in each share, so a difference is exact.
        at_one, at_zero = (broken(np.where(is_this, end, shares)) for end in (1.0, 0.0))
        jacobian[:, place] = at_one - at_zero
    return broken(shares), jacobian


def _shares(weights: Array) -> Array:
    left = np.cumsum(weights[::-1])[::-1]
    return np.divide(weights, left, out=np.ones(len(left)), where=left > 0)[:-1]
