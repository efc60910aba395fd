"""The small-sample correction of Kenward and Roger (1997), in its linear form."""

import numpy as np
from scipy.linalg import block_diag

from jmcm.core.symmetric import square_root
from jmcm.design.design import Design
from jmcm.exceptions import FitError
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.naive import restricted_root
from jmcm.inference.standard_errors.small_sample import KenwardRoger
from jmcm.inference.standard_errors.uncertainty import Uncertainty
from jmcm.solvers.likelihood.reml import RestrictedEquations
from jmcm.solvers.methods import METHODS
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution


class KenwardRogerEstimator(Estimator):
    """REML's model-based covariance, inflated because Σ is estimated."""

    name = "kenward_roger"
    title = "Kenward-Roger"
    is_model_based = True

    def uncertainty(
        self, solution: Solution, design: Design, is_observed: bool = False
    ) -> Uncertainty:
        equations = solution.equations
        assert isinstance(equations, RestrictedEquations)
        root, slopes = restricted_root(solution, equations, is_observed)
        bias = equations.curvature_of_mean(solution.problem, solution.params, root)
        bias -= np.sum(slopes @ slopes, axis=0)
        inflation = square_root(np.eye(len(bias)) + 2 * bias)
        return Uncertainty(
            block_diag(equations.mean_root, root),
            block_diag(inflation, np.eye(root.shape[1])),
            np.inf,
            KenwardRoger(equations.mean_root, slopes),
            is_observed,
        )

    def check(self, method: str, problem: Problem) -> None:
        problem.model.direct("cov_type='kenward_roger'")
        problem.require_likelihood(
            "cov_type='kenward_roger'", "Use cov_type='bias_reduced'."
        )
        if not METHODS[method].is_restricted:
            raise FitError(
                f"cov_type='kenward_roger' is derived for REML, not method={method!r}. Use "
                "method='reml', or cov_type='bias_reduced'."
            )

    def uses_observed(
        self, method: str, problem: Problem, information: str | None
    ) -> bool:
        return information != "expected"
