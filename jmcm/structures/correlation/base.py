"""What the parametric correlations share: Σ = D^½ R D^½, with R a function of lag."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.stacks import contract
from jmcm.core.stats import PanelStats
from jmcm.core.triangular import diagonal
from jmcm.exceptions import FitError
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import GridCholesky, ScaledCholesky
from jmcm.structures.parameters import IntervalScale, LogitScale, ParameterBlock, Search
from jmcm.structures.tangents import lower_half
from jmcm.typing import Array

_NO_DECAY = 1e-8  # the least fall of ρ^lag over the longest lag


class ParametricCorrelation(Structure):
    """A structure with named parameters in place of a formula."""

    has_formula = False
    dependence_meaning = "correlation"
    #: Whether zero is the least value of each parameter, so that no z test applies.
    is_nonnegative = True

    @abstractmethod
    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        """Return the correlations, and their derivative in each parameter.

        `pairs` is the dependence design, with its columns first.
        """

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        return ParameterBlock.searches(self, stats, constant)

    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        return _Correlated(grid, log_variance, *self.at_pairs(grid.dependence, params))

    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        variance = covariance.diagonal()
        return np.log(variance), covariance / np.sqrt(np.outer(variance, variance))

    def has_z_test(self) -> Array:
        return np.full(len(self.param_names), not self.is_nonnegative)


class Correlation(ParametricCorrelation):
    """A correlation that is a function of the time between two visits.

    To add one, give it a ``name``, a ``title`` and ``param_names``, and override
    ``at_lags`` and ``searches``.
    """

    time_use = "spacing"

    @abstractmethod
    def at_lags(self, lags: Array, params: Array) -> tuple[Array, Array]:
        """Return the correlations, and their derivative in each parameter."""

    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        return self.at_lags(pairs[0], params)


class DecayingCorrelation(Correlation):
    """Weights in [0, 1], then rates of decay, each fitted as log(−log ρ).

    A change in the unit of time only shifts those, so the fit does not depend on it.
    """

    @property
    def n_weights(self) -> int:
        return sum(name.startswith("gamma") for name in self.param_names)

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        return (
            self.at_lags(np.array([stats.longest_lag]), params)[0][0]
            > 1 - 2 * _NO_DECAY
        )

    def report(self, params: Array) -> tuple[Array, Array]:
        rates = np.exp(params[self.n_weights :])
        values = np.concatenate([params[: self.n_weights], np.exp(-rates)])
        slopes = np.concatenate([np.ones(self.n_weights), -rates * np.exp(-rates)])
        return values, np.diag(slopes)

    def unreport(self, reported: Array) -> Array:
        weights, rho = np.split(reported, [self.n_weights])
        if (reported < 0).any() or weights.sum() > 1 + 1e-12 or (rho > 1).any():
            raise FitError("rho and gamma must lie between 0 and 1.")
        rates = -np.log(np.maximum(rho, 1e-300))
        return np.concatenate([weights, np.log(np.maximum(rates, 1e-300))])

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        n_rates = len(self.param_names) - self.n_weights
        return [LogitScale(0.0, 1.0)] * self.n_weights + [_RateScale()] * n_rates

    def box(self, stats: PanelStats) -> tuple[Array, Array]:
        """Return the bounds, at which ρ^lag is 1 at every lag or 0 at every lag."""
        slowest = np.log(_NO_DECAY / (stats.longest_lag or 1.0))
        fastest = np.log(20 / min(stats.shortest_lag, stats.longest_lag or 1.0))
        counts = [self.n_weights, len(self.param_names) - self.n_weights]
        return np.repeat([0.0, slowest], counts), np.repeat([1.0, fastest], counts)


class _RateScale(IntervalScale):
    """log(−log ρ), which a change in the unit of time only shifts."""

    def forward(self, value: Array) -> Array:
        return np.log(-np.log(value))

    def slope(self, value: Array) -> Array:
        return 1 / (value * np.log(value))

    def inverse(self, mapped: Array) -> Array:
        return np.exp(-np.exp(mapped))


def log_rate(correlation: float, stats: PanelStats) -> float:
    """Find the parameter that gives this correlation between neighbouring visits."""
    return np.log(-np.log(correlation) / (stats.typical_lag or 1.0))


def fast_log_rate(stats: PanelStats) -> float:
    """Find the parameter under which only the very closest visits are correlated."""
    return -np.log(min(stats.shortest_lag, stats.typical_lag or 1.0))


def decay(lags: Array, log_rate: float) -> tuple[Array, Array]:
    """Return ρ^lag and its derivative in log(−log ρ)."""
    exponent = -np.exp(log_rate) * lags
    values = np.exp(exponent)
    return values, exponent * values


def factor_correlation(
    grid: Grid, log_variance: Array, correlation: Array, derivatives: Array
) -> GridCholesky:
    """Turn correlation matrices and their derivatives into a structure's Cholesky factor.

    Parameters
    ----------
    grid, log_variance
        The arguments of `Structure.cholesky`. The variance is that of the response.
    correlation : (P, m, m) ndarray
        A matrix for each of the grid's patterns of visits. Only the cells below the
        diagonal that hold a pair of visits are read.
    derivatives : (d, P, m, m) ndarray
        Their derivatives in each of the d dependence parameters.

    Returns
    -------
    GridCholesky
        What `Structure.cholesky` must return.
    """
    if correlation.shape != grid.shape or derivatives.shape[1:] != grid.shape:
        raise TypeError(
            f"correlation must have the grid's shape, {grid.shape}, and derivatives one "
            f"more axis before those; got {correlation.shape} and {derivatives.shape}."
        )
    slopes = derivatives.reshape(len(derivatives), correlation.size)[:, grid.pairs]
    return _Correlated(grid, log_variance, correlation.take(grid.pairs), slopes)


class _Correlated(ScaledCholesky):
    """R is factored only on demand: on a schedule just its submatrices may be needed."""

    def __init__(
        self, grid: Grid, log_variance: Array, values: Array, slopes: Array
    ) -> None:
        super().__init__(grid, log_variance)
        self.lower, self.slopes = grid.to_matrices(values), slopes
        diagonal(self.lower)[...] = 1.0

    @cached_property
    def shape(self) -> Array:  # type: ignore[override]
        return np.linalg.cholesky(self.lower)  # which reads only the lower triangle

    @cached_property
    def covariance(self) -> Array:
        return self.scale * (self.lower + np.tril(self.lower, -1).mT) * self.scale.mT

    def pull_back(self, dual: Array, whitened: Array) -> Array:
        grid, precision = self.grid, self.inverse_shape.mT @ self.inverse_shape
        expected = grid.n_sharing * precision.take(grid.pairs)
        return self.slopes.dot(grid.products(dual, dual) - expected)

    def dependence_tangents(self) -> Array:
        half = (
            self.inverse_shape
            @ self.grid.to_matrices(self.slopes)
            @ self.inverse_shape.mT
        )
        return lower_half(half + half.mT)

    def changes(self) -> Array:
        in_variance = self.grid.variance[..., None] / 2 * self._known()
        in_dependence = self.scale * self.grid.to_matrices(self.slopes) * self.scale.mT
        half = np.concatenate([in_variance, in_dependence])
        return half + half.mT

    def adjoint(self, in_covariance: Array) -> Array:
        on_rows = np.sum(in_covariance * self._known(), axis=2)
        on_pairs = (2 * self.scale * in_covariance * self.scale.mT).take(
            self.grid.pairs
        )
        return np.append(contract(self.grid.variance, on_rows), self.slopes @ on_pairs)

    def _known(self) -> Array:
        """Return Σ with zero for the pairs of visits that no subject has."""
        return np.where(np.isnan(self.covariance), 0.0, self.covariance)
