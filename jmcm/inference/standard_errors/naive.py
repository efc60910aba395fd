"""The inverse of the information, which trusts the covariance model."""

import numpy as np
from scipy.linalg import block_diag

from jmcm.core.stacks import gram
from jmcm.core.symmetric import inverse_root
from jmcm.design.design import Design
from jmcm.exceptions import FitError
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.sandwich import centred_meat, sandwich
from jmcm.inference.standard_errors.small_sample import Satterthwaite
from jmcm.inference.standard_errors.uncertainty import (
    Uncertainty,
    block_roots,
    model_root,
)
from jmcm.observations.traits import Capability, Feature
from jmcm.solvers.likelihood.observed import gradient_changes
from jmcm.solvers.likelihood.reml import RestrictedEquations
from jmcm.solvers.methods import METHODS
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution
from jmcm.typing import Array


class Naive(Estimator):
    """Model-based standard errors. Under REML, with Satterthwaite's degrees of freedom."""

    name = title = "naive"
    is_model_based = True

    def uncertainty(
        self, solution: Solution, design: Design, is_observed: bool = False
    ) -> Uncertainty:
        if isinstance(solution.equations, RestrictedEquations):
            mean_root = solution.equations.mean_root
            root, slopes = restricted_root(solution, solution.equations, is_observed)
            whole = block_diag(mean_root, root)
            degrees = Satterthwaite(mean_root, slopes)
            return Uncertainty(
                whole, np.eye(whole.shape[1]), np.inf, degrees, is_observed
            )
        if Feature.QUASI in solution.problem.features:
            return _without_fourth_moments(solution)
        is_expected = solution.problem.model.is_direct  # in the solution's own sums
        root = (
            _observed_root(solution)
            if is_observed and is_expected
            else model_root(solution)
        )
        df = (
            max(design.df_between, 1)
            if Feature.T in solution.problem.features
            else np.inf
        )
        return Uncertainty(root, np.eye(root.shape[1]), df, is_observed=is_observed)

    def check(self, method: str, problem: Problem) -> None:
        if Feature.DROPOUT in problem.features:
            raise FitError(
                "cov_type='naive' does not exist with dropout=, since weighted equations "
                "have no model-based covariance. Use 'robust' or 'bias_reduced'."
            )

    def uses_observed(
        self, method: str, problem: Problem, information: str | None
    ) -> bool:
        if not problem.model.is_direct and information == "expected":
            raise problem.model.observation.refusal(
                "information='expected'", Capability.ORTHOGONAL
            )
        if (
            METHODS[method].maximizes_likelihood
            and Feature.QUASI not in problem.features
        ):
            return information == "observed"
        return super().uses_observed(method, problem, information)


def restricted_root(
    solution: Solution, equations: RestrictedEquations, is_observed: bool
) -> tuple[Array, Array]:
    """Return a root of the covariance of a REML fit's covariance parameters.

    The second array holds the derivatives of the mean's covariance along the root's
    columns, as `Satterthwaite` takes them.
    """
    problem, params = solution.problem, solution.params
    information = solution.score_sums.information.copy()
    rest = slice(len(equations.mean_root), None)
    has_effects = problem.model.random or problem.model.cluster
    is_linear = problem.model.structure.owns_variances and not has_effects
    if is_observed and is_linear and not solution.failure:
        squares, slopes = equations.observed(problem, params)
        information[rest, rest] = squares - information[rest, rest]
    else:
        lost, slopes = equations.adjustments(problem, params)
        information[rest, rest] -= lost
    if is_observed and not is_linear:
        root = _observed_root(solution)[rest, rest]
    else:
        root = model_root(solution, rest, information)[rest]
    return root, np.tensordot(root, slopes, axes=(0, 0))


def _observed_root(solution: Solution) -> Array:
    """Return the model-based root, with the covariance's Hessian by finite differences."""
    mean, rest = block_roots(solution)
    if not solution.failure and rest.size:
        changes = gradient_changes(solution, rest)
        # The mean is profiled out, as it is not orthogonal to these in a given sample.
        hessian = changes @ rest - gram(changes @ mean)
        rest = rest @ inverse_root((hessian + hessian.T) / 2)
    return np.hstack([mean, rest])


def _without_fourth_moments(solution: Solution) -> Uncertainty:
    """Trust the covariance model for the mean, and keep the sandwich for the rest.

    The variances of the other estimates depend on fourth moments, which a variance function
    does not specify.
    """
    mean, rest = block_roots(solution)
    others = sandwich(solution, rest, rest.T @ centred_meat(solution) @ rest)
    return Uncertainty(
        np.hstack([mean, rest]), block_diag(np.eye(mean.shape[1]), others.correction)
    )
