"""A covariance as a state-space model (Jones, 1993).

Row j is uⱼ'xⱼ plus noise of variance nⱼ. The r states x have the covariance Ω at every
row, and each decays by its own factor φ from one row to the next. Arrays have the rows
first, as the recursions run along them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import contract
from jmcm.core.triangular import embed_diagonal
from jmcm.typing import Array


class Mixture(NamedTuple):
    """A correlation Σₛ weightₛ exp(−rateₛ lag), for each of G groups.

    The first two are (G, s), and their derivatives (d, G, s).
    """

    weights: Array
    rates: Array
    weight_slopes: Array
    rate_slopes: Array


class System(NamedTuple):
    """The four arrays of the model, or their derivatives, with an axis for the parameters.

    Attributes
    ----------
    loadings, decays : (m, P, r) ndarray
        u, and φ on the way to the next row.
    noise : (m, P) ndarray
    states : (P, r, r) ndarray
        Ω.
    """

    loadings: Array
    decays: Array
    noise: Array
    states: Array


@dataclass(frozen=True)
class StateSpace:
    """A system, and its derivatives as (m, k, P, ...) and (k, P, r, r)."""

    system: System
    slopes: System

    @classmethod
    def of(cls, batch: Batch, log_variance: Array, mixture: Mixture) -> Self:
        assert batch.grid.series is not None
        time, *group = batch.grid.series
        own = group[0][:, 0].astype(int) if group else np.zeros(len(time), dtype=int)
        weights, rates, weight_slopes, rate_slopes = (
            part[..., own, :] for part in mixture
        )
        is_row, n_states = batch.is_row[:, :, 0].T, weights.shape[1]
        gaps = np.maximum(np.diff(time.T, axis=0, append=0.0), 0.0)[..., None]
        variance = np.exp(log_variance.T) * is_row
        if batch.weights is not None:
            variance = variance / batch.weights.T
        loadings = np.sqrt(variance)[..., None].repeat(n_states, axis=2)
        decays, noise = np.exp(-gaps * rates), variance * (1 - weights.sum(axis=1))

        design, n_others = batch.grid.variance.transpose(2, 0, 1), len(weight_slopes)
        n_variance = design.shape[1]
        slopes = System(
            _pad(design[..., None] / 2 * loadings[:, None], 1, 0, n_others),
            _pad(-(gaps * decays)[:, None] * rate_slopes, 1, n_variance, 0),
            np.hstack(
                [
                    design * noise[:, None],
                    -variance[:, None] * weight_slopes.sum(axis=2),
                ]
            ),
            _pad(embed_diagonal(weight_slopes), 0, n_variance, 0),
        )
        return cls(
            System(loadings, decays, noise + ~is_row, embed_diagonal(weights)), slopes
        )

    def pull_back(self, gradient: System) -> Array:
        """Turn a gradient in the system's arrays into the gradient in the parameters."""
        return (
            np.einsum("japr,jpr->a", self.slopes.loadings, gradient.loadings)
            + np.einsum("japr,jpr->a", self.slopes.decays, gradient.decays)
            + np.einsum("jap,jp->a", self.slopes.noise, gradient.noise)
            + contract(self.slopes.states, gradient.states)
        )

    def with_effects(self, design: Array, covariance: Array, changes: Array) -> Self:
        """Add random effects, as states that never decay."""
        (loadings, decays, noise, states), slopes = self.system, self.slopes
        n_params, n_effects, _ = changes.shape

        def bordered(matrices: Array) -> Array:
            return _pad(_pad(matrices, -1, 0, n_effects), -2, 0, n_effects)

        states, in_states = (
            bordered(states),
            _pad(bordered(slopes.states), 0, 0, n_params),
        )
        states[:, -n_effects:, -n_effects:] = covariance
        in_states[-n_params:, :, -n_effects:, -n_effects:] = changes[:, None]
        design = design.swapaxes(0, 1)
        loadings, decays = (
            np.dstack([loadings, design]),
            np.dstack([decays, np.ones(design.shape)]),
        )
        wider = (
            _pad(_pad(each, -1, 0, n_effects), 1, 0, n_params) for each in slopes[:2]
        )
        slopes = System._make([*wider, _pad(slopes.noise, 1, 0, n_params), in_states])
        return type(self)(System(loadings, decays, noise, states), slopes)


def _pad(values: Array, axis: int, before: int, after: int) -> Array:
    widths = [(0, 0)] * values.ndim
    widths[axis] = before, after
    return np.pad(values, widths)
