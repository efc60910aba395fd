"""How far the estimates would move without each subject, from one scoring step."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch, ClusterBatch
from jmcm.inference.estimates import Estimates
from jmcm.inference.standard_errors.leverage import Leverage
from jmcm.inference.standard_errors.uncertainty import location_of
from jmcm.observations.direct import Normal
from jmcm.solvers.gee.working import dependence_on_mean
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_unit, sum_over_units
from jmcm.typing import Array

# A parameter with more of its variance than this in a unit's own directions rests on that unit.
_ROUNDING = 1e-5


class Deletions(NamedTuple):
    """For each independent unit: two Cook's distances, and the change in each parameter."""

    cooks_d: Array
    cooks_d_covariance: Array
    changes: Array


def deletions(estimates: Estimates) -> Deletions:
    """Approximate the estimate minus the estimate without each unit.

    The change is NaN in a parameter that has no estimate without the unit.
    """
    solution, panel = estimates.solution, estimates.rows("get_influence()")[1]
    leverage = Leverage.of(solution)
    reported = estimates.jacobian @ leverage.root
    numbers, *found = sum_over_units(
        solution.problem,
        partial(_numbered, leverage, panel.units),
        partial(_steps, leverage, reported),
    )
    order = np.argsort(np.concatenate(numbers))
    steps, is_lost = (np.concatenate(each)[order] for each in found)
    if isinstance(estimates.observation, Normal) and solution.problem.dropout is None:
        steps = steps - steps @ _crossed(solution, leverage.root)
    is_location = np.isin(np.arange(len(solution.params)), location_of(solution))
    of_mean, of_rest = (
        np.sum((steps @ _row_space(leverage.root[part])) ** 2, axis=1)
        / max(estimates.freedom[part & solution.is_free].sum(), 1)
        for part in (is_location, ~is_location)
    )
    return Deletions(of_mean, of_rest, np.where(is_lost, np.nan, steps @ reported.T))


def _row_space(rows: Array) -> Array:
    """Return an orthonormal basis of the directions that move some parameters."""
    return np.linalg.qr(rows[rows.any(axis=1)].T).Q


def _crossed(solution: Solution, root: Array) -> Array:
    """Return the information between the mean and the covariance, in a root's coordinates.

    In a given sample they are not orthogonal, so each moves the other.
    """
    problem = solution.problem
    crossed = problem.total(dependence_on_mean, problem.model, solution.params)[0]
    n_mean = crossed.shape[1]
    half = root[n_mean:].T @ crossed @ root[:n_mean]
    return half + half.T


def _numbered(leverage: Leverage, units: Array, batch: Batch) -> Contributions:
    """Add each subject's unit and a count, whose ratio survives the sum within units."""
    own = batch.subjects if isinstance(batch, ClusterBatch) else units[batch.subjects]
    shares = leverage.of_subjects(batch)[0]
    return (np.stack([own, np.ones(own.shape)], axis=2), *shares), ()


def _steps(
    leverage: Leverage, reported: Array, numbers: Array, *sums: Array
) -> tuple[list[Array], ...]:
    """Return the units' numbers and steps, and mark the parameters that rest on each alone."""
    steps, saturated = leverage.of_units(*sums)
    own_variances = np.zeros((*steps.shape[:2], len(reported)))
    for embedding, projections in zip(leverage.embeddings, saturated, strict=True):
        in_block = reported @ embedding
        own_variances += np.sum(in_block @ projections * in_block, axis=-1)
    is_lost = own_variances > _ROUNDING * np.sum(reported**2, axis=1)
    return [np.divide(*by_unit(numbers).T)], [by_unit(steps)], [by_unit(is_lost)]
