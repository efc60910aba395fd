"""The sandwich, plain and corrected for leverage (Mancl and DeRouen, 2001)."""

from dataclasses import replace
from functools import partial

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.symmetric import block_diagonal
from jmcm.design.design import Design
from jmcm.exceptions import FitError
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.uncertainty import (
    Uncertainty,
    block_roots,
    model_root,
)
from jmcm.observations.traits import Capability
from jmcm.solvers.equations import Equations
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_subject, by_unit, sum_over_units
from jmcm.typing import Array

_FULL_LEVERAGE = 1 - 1e-8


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


class BiasReduced(Estimator):
    """Each unit's score is divided by one less its leverage. Tests use t and F."""

    name = "bias_reduced"
    title = "bias-reduced"

    def uncertainty(
        self, solution: Solution, design: Design, is_observed: bool = False
    ) -> Uncertainty:
        if solution.failure:
            return Robust().uncertainty(solution, design)
        roots = block_roots(solution)
        meat, saturated = sum_over_units(
            solution.problem,
            partial(scores_and_leverages, solution.equations, solution.params, roots),
            partial(_corrected_meat, roots, mean_score(solution)),
        )
        shares, axes = np.linalg.eigh(saturated)
        inestimable, n_mean = axes[:, shares > 1e-6], roots[0].shape[1]
        n_inestimable = round(np.sum(inestimable[:n_mean] ** 2))
        df = design.stats.n_units - max(design.n_between - n_inestimable, 1)
        if n_inestimable == n_mean > 0 or df < 1:
            raise FitError(
                f"cov_type='bias_reduced' is undefined here: one {design.unit} alone "
                "determines each parameter of the mean, or no degrees of freedom are left. "
                "Simplify the model, or use cov_type='naive'."
            )
        uncertainty = sandwich(solution, np.hstack(roots), meat, df)
        return replace(
            uncertainty, inestimable=inestimable if inestimable.size else None
        )

    def check(self, method: str, problem: Problem) -> None:
        problem.model.direct("cov_type='bias_reduced'", Capability.ORTHOGONAL)


def scores_and_leverages(
    equations: Equations, params: Array, roots: tuple[Array, Array], batch: Batch
) -> Contributions:
    """Return each subject's score, and its information in the bases of two roots."""
    linearized, n_mean = (
        equations.linearize(batch, params),
        equations.model.widths["mean"],
    )
    own_roots = roots[0][:n_mean], roots[1][n_mean:]
    leverages = (
        root.T @ block @ root
        for root, block in zip(own_roots, linearized.subject_information(), strict=True)
    )
    return (by_subject(linearized.scores), *leverages), ()


def _corrected_meat(
    roots: tuple[Array, Array], centre: Array, scores: Array, *leverages: Array
) -> tuple[Array, Array]:
    """Sum the corrected scores' outer products, and the projections of full leverage.

    Leaving out a unit says nothing of the directions that it alone determines, such as its own
    fixed effect. They are set aside, and the other directions are corrected as usual.
    """
    corrected, saturated = [], []
    for root, leverage in zip(roots, leverages, strict=True):
        own, identity = (scores - centre) @ root, np.eye(root.shape[1])
        full = np.zeros((1, 1, *identity.shape))
        try:
            np.linalg.cholesky(_FULL_LEVERAGE * identity - leverage)
        except np.linalg.LinAlgError:
            values, axes = np.linalg.eigh(leverage)
            full = axes * (values > _FULL_LEVERAGE)[..., None, :] @ axes.mT
            leverage = leverage - full
        corrected.append(over_one_minus(leverage, own))
        saturated.append(full.sum(axis=(0, 1)))
    rows = by_unit(np.concatenate(corrected, axis=2))
    return rows.T @ rows, block_diagonal(*saturated)


def over_one_minus(leverage: Array, scores: Array) -> Array:
    """Multiply each unit's score by the inverse of one minus its leverage."""
    rest = np.eye(scores.shape[2]) - leverage
    if leverage.shape[1] == 1:  # one system serves all the subjects of a pattern
        return np.linalg.solve(rest[:, 0], scores.mT).mT
    return np.linalg.solve(rest, scores[..., None])[..., 0]
