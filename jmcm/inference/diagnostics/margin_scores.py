"""The units' scores for departures from a discrete family, net of the fitted parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jmcm.core.panel import Panel
from jmcm.inference.estimates import Estimates
from jmcm.observations.conditional import Conditional
from jmcm.observations.discrete import Discrete
from jmcm.observations.latent import Latent
from jmcm.observations.terms import Terms
from jmcm.typing import Array

_MOST_SLOPES = 100  # that a test of proportional odds adds
_LEAST_KEPT = 0.05  # of the variance of a unit that alone determines a parameter
_NODES = np.linspace(-6, 6, 81)  # of the trapezoidal rule for a normal effect


def slopes_by_threshold(estimates: Estimates, panel: Panel) -> Array:
    """Return the units' efficient scores for slopes that differ among the thresholds."""
    gaps, fitted = _with_fitted_scores(
        estimates,
        panel,
        lambda _, terms: np.moveaxis(np.asarray(terms.in_own), 2, 0)[1:],
    )
    columns = panel.mean.linear.T
    if len(gaps) * len(columns) > _MOST_SLOPES:
        columns = estimates.predictor.linear("mean", panel.mean)[None]
    added = panel.sum_by_unit((gaps[:, None] * columns).reshape(-1, len(panel.time)))
    return scipy.linalg.orth(_net_of(fitted, added.T), 1e-8).T


class ExcessZeros(NamedTuple):
    """The number of zeros beyond those expected, its standard error, and degrees of freedom."""

    number: float
    sd: float
    df: int


def excess_zeros(estimates: Estimates, panel: Panel) -> ExcessZeros:
    """Compare the zeros with the fit's, allowing for its estimation (Newey, 1985).

    Estimation removes the part of the variance that the fitted scores explain. Each unit's
    remainder is taken from a regression without it, since a few units with large scores would
    otherwise explain themselves, and the test would reject too often.
    """
    expected, fitted = _with_fitted_scores(
        estimates, panel, lambda latent, _: _probability_of_zero(latent)
    )
    excess = panel.sum_by_unit((panel.response == 0) - expected)
    basis = scipy.linalg.orth(np.vstack([np.ones(len(excess)), fitted]).T, 1e-8)
    kept = np.maximum(1 - np.sum(basis**2, axis=1), _LEAST_KEPT)
    sd = np.linalg.norm(_net_of(basis.T, excess) / kept)
    return ExcessZeros(excess.sum(), float(sd), len(excess) - basis.shape[1])


def _probability_of_zero(latent: Latent) -> Array:
    """Return each row's probability of the count 0, averaged over any random effects."""
    observation = latent.model.observation
    assert isinstance(observation, Discrete)
    rows = observation.rows(latent)._replace(level=np.zeros(latent.linear.shape))

    def at(linear: Array) -> Array:
        return np.exp(observation.margin.log_mass(rows, linear)[0])

    if not isinstance(observation, Conditional):
        return at(latent.linear)
    sd = observation.row_sd(latent)
    shares, total = scipy.special.softmax(-(_NODES**2) / 2), np.zeros(sd.shape)
    for node, share in zip(_NODES, shares, strict=True):
        total += share * at(latent.linear + node * sd)
    return total


def _with_fitted_scores(
    estimates: Estimates, panel: Panel, function: Callable[[Latent, Terms], Array]
) -> tuple[Array, Array]:
    """Return a function's values by row, and the free parameters' scores by unit."""
    model = estimates.problem.model
    # With an effect of the cluster, the scores come by cluster already.
    units = panel.units if model.cluster is None else np.arange(panel.n_units)
    scores = np.empty((model.n_params, len(units)))

    def of_batch(latent: Latent) -> Array:
        terms = model.observation.terms(latent)
        scores[:, latent.batch.subjects] = latent.scores(terms)
        return function(latent, terms)

    values = estimates.predictor.on_rows(panel, of_batch)
    free = scores[estimates.solution.is_free]
    by_unit = np.array([np.bincount(units, each) for each in free])
    return values, by_unit.reshape(len(free), panel.n_units)


def _net_of(fitted: Array, added: Array) -> Array:
    return added - fitted.T @ np.linalg.lstsq(fitted.T, added, rcond=1e-8)[0]
