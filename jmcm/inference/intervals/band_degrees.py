"""The degrees of freedom of a simultaneous band that rests on a sandwich.

A band reaches far into the tails, where the sandwich's own sampling error matters even with
many subjects. Satterthwaite's approximation measures that error from the units' scores.
"""

from functools import partial

import numpy as np
from scipy import sparse

from jmcm.core.batch import Batch
from jmcm.core.panel import Covariates
from jmcm.core.partitions import NoPartitions
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.combinations import combination_root, value_contrasts
from jmcm.inference.standard_errors.uncertainty import model_root
from jmcm.solvers.equations import Equations
from jmcm.solvers.units import Contributions, by_subject, by_unit, sum_over_units
from jmcm.typing import Array

_MOST_ROWS = 50  # of the band, at which the degrees of freedom are measured


def band_inputs(
    estimates: Estimates, component: str, at: Covariates, combinations: sparse.csr_array
) -> tuple[Array, float]:
    """Return a root of the covariance of a band's rows, and its degrees of freedom."""
    rows = estimates, component, at, combinations
    return combination_root(*rows), band_degrees(*rows)


def band_degrees(
    estimates: Estimates, component: str, at: Covariates, combinations: sparse.csr_array
) -> float:
    """Return the least degrees of freedom of any of the band's rows."""
    solution = estimates.solution
    if estimates.estimator.is_model_based or component in solution.curves:
        return np.inf
    if isinstance(estimates.design.panels, NoPartitions):
        return float(estimates.design.df_between)
    some = combinations[:: 1 + combinations.shape[0] // _MOST_ROWS]
    root = model_root(solution)
    directions = root @ (some @ value_contrasts(estimates, component, at) @ root).T
    squares, fourths = sum_over_units(
        solution.problem,
        partial(_influences, solution.equations, solution.params, directions),
        _moments,
    )
    varies = squares > 0
    spread = fourths[varies] / squares[varies] ** 2 - 1 / solution.problem.stats.n_units
    return 2 / spread.max() if (spread > 0).any() else np.inf


def _influences(
    equations: Equations, params: Array, directions: Array, batch: Batch
) -> Contributions:
    return (by_subject(equations.unit_terms(batch, params).scores) @ directions,), ()


def _moments(influences: Array) -> tuple[Array, Array]:
    squares = by_unit(influences) ** 2
    return squares.sum(axis=0), np.sum(squares**2, axis=0)
