"""What a user should be warned of about a fit."""

from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    SpecificationWarning,
)

from jmcm.core.panel import Panel
from jmcm.formula.scope import Variable
from jmcm.inference.estimates import Estimates
from jmcm.structures.correlation.base import DecayingCorrelation
from jmcm.typing import Array


def find_warnings(estimates: Estimates) -> list[Warning]:
    """List the warnings. The summary repeats them."""
    design, solution = estimates.design, estimates.solution
    fit_warnings: list[Warning] = []
    if solution.failure:
        fit_warnings.append(
            ConvergenceWarning(f"The fit did not converge: {solution.failure}")
        )
    n_params, n_subjects = estimates.freedom.sum(), design.stats.n_subjects
    if estimates.cov_type != "naive" and n_subjects <= n_params:
        fit_warnings.append(
            EstimationWarning(
                f"Robust errors from {n_subjects} subjects for {n_params:.4g} parameters "
                "are unreliable, as they need more subjects than parameters. Use a "
                "smaller model, or cov_type='naive'."
            )
        )
    if "dependence" not in design.spec.components:
        return fit_warnings + _lost_digits(estimates)
    variables = design.spec.components["dependence"].formula.variables
    if Variable("pair", "pair") in variables and design.skips_visits:
        fit_warnings.append(
            SpecificationWarning(
                "Some subjects skip a visit and return. The decomposition is of the visits "
                "that a subject has, so with such gaps 'pair' is not the unstructured "
                "covariance: a pair's coefficient means something else for them."
            )
        )
    if not solution.failure:
        ranges = design.panels.collect(
            partial(_range, solution.predictor.block("dependence"))
        )
        text = estimates.structure.warning(np.min(ranges, 0)[0], np.max(ranges, 0)[1])
        if text:
            fit_warnings.append(EstimationWarning(text))
    return fit_warnings


def _lost_digits(estimates: Estimates) -> list[Warning]:
    if not isinstance(estimates.structure, DecayingCorrelation):
        return []
    is_rho = [
        name.startswith("dependence.rho") for name in estimates.parametrization.names
    ]
    rho = estimates.values[np.array(is_rho, dtype=bool) & ~estimates.on_boundary]
    if ((rho > 1e-290) & (rho < 1 - 1e-13)).all():
        return []
    return [
        EstimationWarning(
            "rho, the correlation at one unit of time, rounds to 0 or 1. The fit is "
            "sound, but to read rho use a unit nearer to the spacing of the visits."
        )
    ]


def _range(params: Array, panel: Panel) -> tuple[float, float]:
    predictor = panel.dependence.predict(params)
    return predictor.min(initial=np.inf), predictor.max(initial=-np.inf)
