"""Whether leaving a study depends on earlier responses, and which fits that biases."""

import numpy as np
from scipy import special

from jmcm.inference.diagnostics.each_response import ResponseRows
from jmcm.inference.diagnostics.sample_covariance import centred
from jmcm.inference.estimates import Estimates
from jmcm.observations.traits import Feature

_FEWEST_LEAVING = 5


def leaving_test(estimates: Estimates, own: ResponseRows) -> tuple[float, float] | None:
    """Test whether a subject's last residual predicts that it leaves. None if too few leave.

    This is the score test of a logistic model for leaving with an intercept for each visit. It
    uses residuals, since leaving that depends on the covariates alone does no harm. Returns z
    and its p-value.
    """
    visits, panel, grid = own.visits, own.panel, estimates.design.grid
    visit = visits.position if grid is None else grid.places(visits.time)
    # A subject who is seen again has not left, even if this response is then missing.
    whole, stacked = estimates.rows("check()")
    last = whole.position[whole.starts + whole.sizes - 1]
    is_last = (whole.position == last[whole.subject])[own.rows].astype(float)
    is_last[visits.follows - 1] = 0.0  # since tied rows share a place on a schedule
    counts = np.maximum(np.bincount(visit), 1)
    leaves = centred(is_last, visit)
    resid = centred(estimates.predictor.residuals(stacked)[own.rows], visit)
    if np.count_nonzero(leaves > 0) < _FEWEST_LEAVING:
        return None
    # The variance of the sum when leaving is assigned at random within each visit.
    variance = np.sum(
        np.bincount(visit, leaves**2)
        * np.bincount(visit, resid**2)
        / np.maximum(counts - 1, 1)
    )
    # The spread between units allows for unequal variances and for clusters, but is noisier.
    variance = max(
        variance, np.var(panel.sum_by_unit(leaves * resid), ddof=1) * panel.n_units
    )
    z = float(leaves @ resid / np.sqrt(variance)) if variance > 0 else 0.0
    return z, 2 * float(special.ndtr(-abs(z)))


def is_biased_by_dropout(estimates: Estimates) -> bool:
    """Return True unless the fit is valid when leaving depends on observed responses."""
    if Feature.DROPOUT in estimates.problem.features:
        return False
    if Feature.QUASI in estimates.problem.features or estimates.solution.curves:
        return True
    # With uncorrelated squares, the equations of a normal GEE are the likelihood's own.
    if estimates.solution.ending.variance_working_corr:
        return True
    # A likelihood corrects for dropout through the dependence between visits.
    return (
        not estimates.spec.requirements.models_dependence
        and estimates.spec.random is None
    )
