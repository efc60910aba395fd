"""What a user should be warned of about a fit."""

from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    SpecificationWarning,
)

from jmcm.core.batch import Array
from jmcm.core.panel import Panel
from jmcm.formula.scope import Variable
from jmcm.inference.estimates import Inferred
from jmcm.structures.correlation.base import DecayingCorrelation


def find_cautions(inferred: Inferred) -> list[Warning]:
    """List the warnings. The summary repeats them."""
    design, estimate = inferred.design, inferred.estimate
    cautions: list[Warning] = []
    if estimate.failure:
        cautions.append(
            ConvergenceWarning(f"The fit did not converge: {estimate.failure}")
        )
    n_params, n_subjects = inferred.freedom.sum(), design.facts.n_subjects
    if inferred.cov_type != "naive" and n_subjects <= n_params:
        cautions.append(
            EstimationWarning(
                f"Robust errors from {n_subjects} subjects for {n_params:.4g} parameters "
                "are unreliable, as they need more subjects than parameters. Use a "
                "smaller model, or cov_type='naive'."
            )
        )
    if "dependence" not in design.components:
        return cautions + _lost_digits(inferred)
    variables = design.components["dependence"].formula.variables
    if Variable("pair", "pair") in variables and design.skips_visits:
        cautions.append(
            SpecificationWarning(
                "Some subjects skip a visit and return. The decomposition is of the visits "
                "that a subject has, so with such gaps 'pair' is not the unstructured "
                "covariance: a pair's coefficient means something else for them."
            )
        )
    if not estimate.failure:
        ranges = design.panels.collect(partial(_range, estimate.fit.part("dependence")))
        text = inferred.structure.caution(np.min(ranges, 0)[0], np.max(ranges, 0)[1])
        if text:
            cautions.append(EstimationWarning(text))
    return cautions


def _lost_digits(inferred: Inferred) -> list[Warning]:
    if not isinstance(inferred.structure, DecayingCorrelation):
        return []
    is_rho = [
        name.startswith("dependence.rho") for name in inferred.parametrization.names
    ]
    rho = inferred.values[np.array(is_rho, dtype=bool) & ~inferred.on_boundary]
    if ((rho > 1e-290) & (rho < 1 - 1e-13)).all():
        return []
    return [
        EstimationWarning(
            "rho, the correlation at one unit of time, rounds to 0 or 1. The fit is "
            "sound, but to read rho use a unit nearer to the spacing of the visits."
        )
    ]


def _range(params: Array, panel: Panel) -> tuple[float, float]:
    predictor = panel.dependence @ params
    return predictor.min(initial=np.inf), predictor.max(initial=-np.inf)
