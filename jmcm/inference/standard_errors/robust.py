"""The sandwich estimator."""

import numpy as np

from jmcm.design.design import Design
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.uncertainty import Uncertainty, model_root
from jmcm.solvers.solution import Solution
from jmcm.typing import Array


class Robust(Estimator):
    """The sandwich over the independent units, with normal reference distributions."""

    name = title = "robust"

    def uncertainty(
        self, solution: Solution, design: Design, is_observed: bool = False
    ) -> Uncertainty:
        root = model_root(solution)
        return sandwich(solution, root, root.T @ centred_meat(solution) @ root)


def mean_score(solution: Solution) -> Array:
    """Return the mean of the units' scores, which a penalty keeps from being zero."""
    return solution.score_sums.score / solution.problem.stats.n_units


def centred_meat(solution: Solution) -> Array:
    """Sum the outer products of the units' centred scores."""
    sums = solution.score_sums
    return sums.meat - np.outer(sums.score, mean_score(solution))


def sandwich(
    solution: Solution, root: Array, meat: Array, df: float = np.inf
) -> Uncertainty:
    """Assemble a sandwich from the root of its bread, and its meat in that root's basis."""
    # The penalty stands for the smoothing bias, as it does in the Bayesian form.
    meat = meat + (root.T * solution.penalty) @ root
    values, vectors = np.linalg.eigh(np.nan_to_num(meat))
    is_real = values > 1e-12 * values.max(initial=0.0)
    return Uncertainty(root, vectors[:, is_real] * np.sqrt(values[is_real]), df)
