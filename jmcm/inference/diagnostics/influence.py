"""How far the estimates would move without each subject, from one scoring step."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch, ClusterBatch
from jmcm.inference.estimates import Estimates
from jmcm.inference.standard_errors.sandwich import (
    mean_score,
    over_one_minus,
    scores_and_leverages,
)
from jmcm.inference.standard_errors.uncertainty import block_roots
from jmcm.observations.direct import Normal
from jmcm.observations.traits import Capability
from jmcm.solvers.gee.working import dependence_on_mean
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_unit, sum_over_units
from jmcm.typing import Array

# This keeps the step finite for a unit that alone determines a parameter.
_ALMOST_ONE = 1 - 1e-10


class Deletions(NamedTuple):
    """For each independent unit: two Cook's distances, and the change in each parameter."""

    cooks_d: Array
    cooks_d_covariance: Array
    changes: Array


def deletions(estimates: Estimates) -> Deletions:
    """Approximate the estimate minus the estimate without each unit, by (I − Iᵢ)⁻¹uᵢ."""
    solution, panel = estimates.solution, estimates.rows("get_influence()")[1]
    solution.problem.model.direct("get_influence()", Capability.ORTHOGONAL)
    roots = block_roots(solution)
    numbers, *found = sum_over_units(
        solution.problem,
        partial(_numbered, solution, roots, panel.units),
        partial(_steps, roots, mean_score(solution)),
    )
    order = np.argsort(np.concatenate(numbers))
    of_mean, of_rest = (np.concatenate(each)[order] for each in found)
    if isinstance(estimates.observation, Normal) and solution.problem.dropout is None:
        # In a given sample the mean and the covariance are not orthogonal, so each moves
        # the other.
        crossed = solution.problem.total(
            dependence_on_mean, solution.problem.model, solution.params
        )[0]
        n_mean = crossed.shape[1]
        crossed = roots[1][n_mean:].T @ crossed @ roots[0][:n_mean]
        of_mean, of_rest = of_mean - of_rest @ crossed, of_rest - of_mean @ crossed.T
    n_mean = solution.problem.model.widths["mean"]
    counts = estimates.freedom[:n_mean].sum(), estimates.freedom[n_mean:].sum()
    return Deletions(
        np.sum(of_mean**2, axis=1) / max(counts[0], 1),
        np.sum(of_rest**2, axis=1) / max(counts[1], 1),
        (of_mean @ roots[0].T + of_rest @ roots[1].T) @ estimates.jacobian.T,
    )


def _numbered(
    solution: Solution, roots: tuple[Array, Array], units: Array, batch: Batch
) -> Contributions:
    """Add each subject's unit and a count, whose ratio survives the sum within units."""
    own = batch.subjects if isinstance(batch, ClusterBatch) else units[batch.subjects]
    shares = scores_and_leverages(solution.equations, solution.params, roots, batch)[0]
    return (np.stack([own, np.ones(own.shape)], axis=2), *shares), ()


def _steps(
    roots: tuple[Array, Array],
    centre: Array,
    numbers: Array,
    scores: Array,
    *leverages: Array,
) -> tuple[list[Array], ...]:
    steps = (
        [by_unit(over_one_minus(_ALMOST_ONE * leverage, (scores - centre) @ root))]
        for root, leverage in zip(roots, leverages, strict=True)
    )
    return [np.divide(*by_unit(numbers).T)], *steps
