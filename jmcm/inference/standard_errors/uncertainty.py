"""The covariance of the estimates, and the degrees of freedom of its contrasts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import combine
from jmcm.core.symmetric import inverse_root
from jmcm.inference.standard_errors.small_sample import Satterthwaite
from jmcm.observations.traits import Capability
from jmcm.solvers.equations import Equations
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_subject, sum_over_units
from jmcm.typing import Array

_ROUNDING = 1e-5  # as a share of a model-based standard error


@dataclass(frozen=True)
class Uncertainty:
    """The covariance FMM'F' in the basis of the fit.

    It is kept as factors, so that raw polynomials lose no digits in their standard errors.

    Attributes
    ----------
    model_root : ndarray
        F, the root of the model-based covariance. Held parameters have rows of zeros.
    correction : ndarray
        M, in the coordinates of F: the identity, the root of the sandwich's meat, or that
        of Kenward and Roger's inflation.
    df : float
        The degrees of freedom of every contrast, unless `satterthwaite` is given.
    satterthwaite : Satterthwaite, optional
    is_observed : bool
        Whether the covariance's parameters have the observed information.
    inestimable : ndarray, optional
        In the coordinates of F, an orthonormal basis of the directions that single units
        determine, or in which the maximum lies at infinity. A contrast that involves them has
        no standard error.
    """

    model_root: Array
    correction: Array
    df: float = np.inf
    satterthwaite: Satterthwaite | None = None
    is_observed: bool = False
    inestimable: Array | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickles of earlier releases have another name for those directions.
        earlier = state.pop("blind", None)
        vars(self).update({"inestimable": earlier} | state)

    @property
    def use_t(self) -> bool:
        return self.satterthwaite is not None or bool(np.isfinite(self.df))

    @property
    def has_inestimable(self) -> bool:
        return self.inestimable is not None

    def without_directions(self, directions: Array | None) -> Self:
        """Give no standard error to whatever changes along some directions."""
        if directions is None:
            return self
        in_root = np.linalg.lstsq(self.model_root, directions, rcond=None)[0]
        return replace(self, inestimable=np.linalg.qr(in_root).Q)

    def root(self, contrasts: Array) -> Array:
        """Return G, with GG' the covariance of the contrasts."""
        root = contrasts @ (self.model_root @ self.correction)
        root[self.is_inestimable(contrasts)] = np.nan
        return root

    def is_inestimable(self, contrasts: Array) -> Array:
        """Mark the contrasts that involve what a single unit determines."""
        if self.inestimable is None:
            return np.zeros(len(contrasts), dtype=bool)
        whitened = contrasts @ self.model_root
        return _lengths(whitened @ self.inestimable) > _ROUNDING * _lengths(whitened)

    def sd(self, contrasts: Array) -> Array:
        """Return the standard errors, which are zero where only rounding error is left."""
        sd = _lengths(self.root(contrasts))
        return np.where(sd < _ROUNDING * _lengths(contrasts @ self.model_root), 0.0, sd)

    def degrees(self, contrasts: Array) -> Array:
        if self.satterthwaite is not None:
            return self.satterthwaite.degrees(contrasts)
        return np.full(len(contrasts), float(self.df))


def model_root(
    solution: Solution,
    part: slice | Array = slice(None),
    information: Array | None = None,
) -> Array:
    """Return a root of some parameters' model-based covariance, with the others known."""
    information = (
        solution.score_sums.information if information is None else information
    )
    free = np.arange(len(information))[part][solution.is_free[part]]
    bread = np.nan_to_num(information + np.diag(solution.penalty))[np.ix_(free, free)]
    root = np.zeros((len(information), len(bread)))
    root[free] = inverse_root(bread)
    return root


def block_roots(solution: Solution) -> tuple[Array, Array]:
    """Return `model_root` for the mean's parameters, and for all the others."""
    solution.problem.model.direct("This", Capability.ORTHOGONAL)
    n_mean = solution.problem.model.widths["mean"]
    return model_root(solution, slice(n_mean)), model_root(
        solution, slice(n_mean, None)
    )


def location_of(solution: Solution) -> Array:
    """Return the places of the mean's parameters and of any thresholds."""
    model, places = solution.problem.model, np.arange(len(solution.params))
    thresholds = places[model.own] if model.observation.is_ordinal else places[:0]
    return np.r_[places[model.slices["mean"]], thresholds]


def mean_score(solution: Solution) -> Array:
    """Return the mean of the units' scores, which a penalty keeps from being zero."""
    return solution.score_sums.score / solution.problem.stats.n_units


def effective_freedom(solution: Solution) -> Array:
    """Return each parameter's share of the degrees of freedom: 1 unless penalized."""
    if not len(solution.problem.penalties):
        return np.ones(len(solution.params))
    variances = np.sum(model_root(solution) ** 2, axis=1)
    is_removed = ~solution.is_free & solution.problem.penalties.any(axis=0)
    return np.clip(1 - variances * solution.penalty, 0.0, 1.0) * ~is_removed


def effective_units(solution: Solution, contrasts: Array) -> Array:
    """Return the effective number of independent units in each contrast's robust variance."""
    root = model_root(solution)
    lengths = np.abs(contrasts).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    directions = root @ (contrasts / lengths @ root).T
    shares, squares = sum_over_units(
        solution.problem,
        partial(
            _information_along, solution.equations, solution.params, root, directions
        ),
        _sums_and_squares,
    )
    return np.divide(
        shares**2, squares, out=np.full(len(shares), np.inf), where=squares > 0
    )


def _information_along(
    equations: Equations, params: Array, root: Array, directions: Array, batch: Batch
) -> Contributions:
    terms = equations.with_information(batch, params, root)
    shares = [combine(each, terms.information_times(each)) for each in directions.T]
    return (by_subject(np.reshape(shares, (len(shares), *terms.scores.shape[1:]))),), ()


def _sums_and_squares(shares: Array) -> tuple[Array, Array]:
    return shares.sum(axis=(0, 1)), np.sum(shares**2, axis=(0, 1))


def _lengths(rows: Array) -> Array:
    # With time in large units rho may be 1e-200, whose square would underflow.
    size = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    return size * np.linalg.norm(rows / size[:, None], axis=1)
