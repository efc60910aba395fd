"""What every kind of sufficient statistics gives: a normal likelihood at little cost."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.triangular import invert_lower
from jmcm.observations.direct import LOG_2PI, Normal
from jmcm.solvers.equations import ScoreSums
from jmcm.solvers.problem import Problem
from jmcm.typing import Array

#: Sums of squares lose as many digits as the covariance explains of them. Where it leaves less
#: than this share, the likelihood comes from the rows themselves.
LEAST_SHARE = 1e-4


class Products(NamedTuple):
    """At some covariance parameters: ½ Σ log |Σ|, and [X r]'Σ⁻¹[X r]."""

    log_sd: float
    matrix: Array


class Sums(ABC):
    """The log-likelihood of a normal linear model, from its sufficient statistics.

    As an `Objective`, it is a function of the covariance's parameters, at the best mean.

    Attributes
    ----------
    mean : ndarray
        The mean's parameters from which the residuals r were formed.
    constant : float
        The part of the log-likelihood that has no parameters.
    """

    mean: Array
    constant: float
    is_restricted: bool
    large_gain, is_unbounded = 1.0, False

    @abstractmethod
    def products(self, params: Array) -> Products:
        """Return what the value of the likelihood needs."""

    @abstractmethod
    def gradient(self, params: Array, combinations: Array) -> Array:
        """Differentiate in the covariance, given the rows that combine [X r] into residuals."""

    @abstractmethod
    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        """Return the covariance's expected information, ½ Σ tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ)."""

    @abstractmethod
    def is_accurate(self, params: Array, least_log_sd: float) -> bool:
        """Return False where the sums lose too many digits, or a variance has collapsed."""

    def score_sums(self, params: Array, combinations: Array) -> ScoreSums | None:
        """Sum the units' scores, if that is quicker than from the batches."""
        return None

    def on_columns(self, params: Array, mean_root: Array) -> tuple[Array, Array] | None:
        """Sum `Tangents.on_columns` for the columns XF, if that is quicker too."""
        return None

    def can_serve(self, params: Array, least_log_sd: float = -np.inf) -> bool:
        """Return True if the sums give a likelihood at some parameters, and an accurate one."""
        try:
            with np.errstate(all="ignore"):
                np.linalg.cholesky(self.products(params).matrix)
                return self.is_accurate(params, least_log_sd)
        except np.linalg.LinAlgError:
            return False

    def evaluate(self, params: Array, mean: Array | None = None) -> tuple[float, Array]:
        """Return the value and the gradient. With a `mean`, that has its entries first."""
        try:
            with np.errstate(all="ignore"):
                value, combinations = self.combine(params, mean)
                gradient = self.gradient(params, combinations)
        except np.linalg.LinAlgError:
            value = -np.inf
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(len(params) + (0 if mean is None else len(mean)))
        if mean is None:
            return value, gradient
        return value, np.append(
            self.products(params).matrix[:-1] @ combinations[-1], gradient
        )

    def combine(self, params: Array, mean: Array | None = None) -> tuple[float, Array]:
        """Return the value, and the combinations of [X r] that act as residuals.

        The last gives the residuals from `mean`, or from the best mean. Under REML, those
        before it are the whitened columns of X.
        """
        log_sd, products = self.products(params)
        lower = np.linalg.cholesky(products)
        pivots, combinations = lower.diagonal(), invert_lower(lower[None])[0]
        if (
            mean is None
        ):  # the last pivot is then the root of the residuals' sum of squares
            combinations[-1] *= pivots[-1]
            squares = pivots[-1] ** 2
        else:
            combinations[-1] = np.append(self.mean - mean, 1.0)
            squares = np.sum((combinations[-1] @ lower) ** 2)
        value = self.constant - log_sd - squares / 2
        if self.is_restricted:
            lost = np.log(pivots[:-1]).sum() - len(self.mean) * LOG_2PI / 2
            return value - lost, combinations
        return value, combinations[-1:]

    def with_best_mean(self, params: Array) -> Array:
        """Put the generalized least squares estimate before the covariance's parameters."""
        return np.append(self.mean - self.combine(params)[1][-1, :-1], params)


def is_linear_normal(problem: Problem) -> bool:
    """Return True if a problem is a normal linear model of independent subjects, in memory."""
    model = problem.model
    return (
        type(model.observation) is Normal
        and model.link is None
        and model.cluster is None
        and not len(problem.penalties)
        and not problem.windows
        and problem.panels.is_local
    )


def residual_columns(panel: Panel, mean: Array) -> Array:
    """Join the mean's design to the residuals, and apply any weights."""
    design = panel.mean.linear
    columns = np.empty((len(design), design.shape[1] + 1), order="F")
    columns[:, :-1], columns[:, -1] = design, panel.response - panel.mean.predict(mean)
    return (
        columns if panel.weights is None else columns * np.sqrt(panel.weights)[:, None]
    )


def normal_constant(panel: Panel) -> float:
    """Return the part of the log-likelihood of the weighted rows that has no parameters."""
    of_weights = 0.0 if panel.weights is None else np.log(panel.weights).sum()
    return float(of_weights - len(panel.time) * LOG_2PI) / 2
