"""The sandwich corrected for leverage (Mancl and DeRouen, 2001)."""

from functools import partial

import numpy as np

from jmcm.core.batch import Batch
from jmcm.design.design import Design
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.robust import Robust, mean_score, sandwich
from jmcm.inference.uncertainty import Uncertainty, block_roots
from jmcm.solvers.equations import Equations
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_subject, by_unit, sum_over_units
from jmcm.typing import Array

_FULL_LEVERAGE = 1 - 1e-8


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
        meat, n_saturated = sum_over_units(
            solution.problem,
            partial(scores_and_leverages, solution.equations, solution.params, roots),
            partial(_corrected_meat, roots, mean_score(solution)),
        )
        if n_saturated or design.df_between < 1:
            raise ValueError(
                f"cov_type='bias_reduced' is undefined here: one {design.unit} alone "
                "determines some parameter, as when it is the only one with a level "
                "or a visit. Simplify the model, or use cov_type='naive'."
            )
        return sandwich(solution, np.hstack(roots), meat, design.df_between)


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
) -> tuple[Array, int]:
    """Sum the corrected scores' outer products, and count failures from full leverage."""
    corrected = []
    for root, leverage in zip(roots, leverages, strict=True):
        own, identity = (scores - centre) @ root, np.eye(root.shape[1])
        try:
            np.linalg.cholesky(_FULL_LEVERAGE * identity - leverage)
        except np.linalg.LinAlgError:
            return np.zeros((sum(root.shape[1] for root in roots),) * 2), 1
        corrected.append(over_one_minus(leverage, own))
    rows = by_unit(np.concatenate(corrected, axis=2))
    return rows.T @ rows, 0


def over_one_minus(leverage: Array, scores: Array) -> Array:
    """Multiply each unit's score by the inverse of one minus its leverage."""
    rest = np.eye(scores.shape[2]) - leverage
    if leverage.shape[1] == 1:  # one system serves all the subjects of a pattern
        return np.linalg.solve(rest[:, 0], scores.mT).mT
    return np.linalg.solve(rest, scores[..., None])[..., 0]
