"""The sandwich, plain and corrected for leverage (Mancl and DeRouen, 2001)."""

from dataclasses import replace
from functools import partial

import numpy as np

from jmcm.design.design import Design
from jmcm.exceptions import FitError
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.leverage import Leverage
from jmcm.inference.standard_errors.uncertainty import (
    Uncertainty,
    mean_score,
    model_root,
)
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import by_unit, sum_over_units
from jmcm.typing import Array

# Differences leave each projection slightly off its true direction.
_LEAST_SHARE = 1e-4


class Robust(Estimator):
    """The sandwich over the independent units, with normal reference distributions."""

    name = title = "robust"

    def uncertainty(
        self, solution: Solution, design: Design, is_observed: bool = False
    ) -> Uncertainty:
        root = model_root(solution)
        return sandwich(solution, root, root.T @ centred_meat(solution) @ root)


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


class BiasReduced(Estimator):
    """Each unit's score is divided by one less its leverage. Tests use t and F."""

    name = "bias_reduced"
    title = "bias-reduced"

    def describe(self, problem: Problem) -> str:
        if problem.model.is_direct:
            return self.title
        return f"{self.title} for the mean, and robust for the covariance"

    def uncertainty(
        self, solution: Solution, design: Design, is_observed: bool = False
    ) -> Uncertainty:
        if solution.failure:
            return Robust().uncertainty(solution, design)
        leverage = Leverage.of(solution)
        meat, *saturated = sum_over_units(
            solution.problem, leverage.of_subjects, partial(_corrected_meat, leverage)
        )
        spans = list(map(_span, saturated))
        n_mean, n_inestimable = spans[0].shape
        inestimable = np.hstack(list(map(np.matmul, leverage.embeddings, spans)))
        df = design.stats.n_units - max(design.n_between - n_inestimable, 1)
        if n_inestimable == n_mean > 0 or df < 1:
            raise FitError(
                f"cov_type='bias_reduced' is undefined here: one {design.unit} alone "
                "determines each parameter of the mean, or no degrees of freedom are left. "
                "Simplify the model, or use cov_type='naive'."
            )
        uncertainty = sandwich(solution, leverage.root, meat, df)
        return replace(
            uncertainty, inestimable=inestimable if inestimable.size else None
        )


def _corrected_meat(leverage: Leverage, *sums: Array) -> tuple[Array, ...]:
    """Sum the steps' outer products, and each block's projections of full leverage."""
    steps, saturated = leverage.of_units(*sums)
    rows = by_unit(steps)
    return rows.T @ rows, *(each.sum(axis=(0, 1)) for each in saturated)


def _span(projections: Array) -> Array:
    """Return an orthonormal basis of the directions in a sum of projections."""
    shares, axes = np.linalg.eigh(projections)
    return axes[:, shares > _LEAST_SHARE]
