"""Fitted values, residuals, weights and predicted effects of the fitted subjects."""

import numpy as np
import pandas as pd

from jmcm.core.stacks import gram
from jmcm.data.visits import Visits
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array


def fitted_values(estimates: Estimates) -> pd.Series:
    """Return the fitted means in the user's row order."""
    visits, panel = estimates.rows("fittedvalues")
    return _labelled(visits, estimates.solution.predictor.mean(panel), "fittedvalues")


def residuals(estimates: Estimates) -> pd.Series:
    """Return y − μ in the user's row order."""
    visits, panel = estimates.rows("resid")
    return _labelled(visits, estimates.predictor.residuals(panel), "resid")


def normalized_residuals(estimates: Estimates) -> pd.Series:
    """Return the whitened residuals in the user's row order."""
    visits, panel = estimates.rows("resid_normalized")
    resid = estimates.predictor.normalized_residuals(panel)
    return _labelled(visits, resid, "resid_normalized")


def subject_weights(estimates: Estimates) -> pd.Series:
    """Return each subject's weight in the scores."""
    (visits, panel), predictor = estimates.rows("subject_weights"), estimates.predictor
    distances = np.add.reduceat(
        predictor.normalized_residuals(panel) ** 2, panel.starts
    )
    own = predictor.block("distribution")
    weights = estimates.family.weights(distances, panel.sizes, own)
    return pd.Series(
        1.0 if weights is None else weights, visits.table.labels, name="weight"
    )


def random_effects(
    estimates: Estimates,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Return the effects' conditional means and standard deviations, and the fitted values."""
    (visits, panel), predictor = (
        estimates.rows("random_effects"),
        estimates.solution.predictor,
    )
    effects, design = predictor.model.random, panel.random
    assert effects is not None and design is not None
    covariance, mean = (
        gram(effects.root(predictor.block("random"))),
        predictor.mean(panel),
    )
    columns = np.vstack([predictor.residuals(panel), covariance @ design.T])
    resid, *loadings = predictor.block_cholesky(panel).whiten(columns)
    own = np.add.reduceat(np.array(loadings) * resid, panel.starts, axis=1).T
    change = effects.conditioner
    explained = np.add.reduceat((change @ loadings) ** 2, panel.starts, axis=1).T
    variances = np.maximum(np.diag(change @ covariance @ change.T) - explained, 0.0)
    eta = 1 / predictor.nu
    if eta:  # the conditional t
        distance, df = (
            np.add.reduceat(resid**2, panel.starts),
            1 + (panel.sizes - 2) * eta,
        )
        variances *= np.where(
            df > 0, (1 + distance * eta) / np.maximum(df, 1e-300), np.nan
        )[:, None]
    labels, fitted = (
        visits.table.labels,
        mean + np.sum(design * own[visits.subject], axis=1),
    )
    return (
        pd.DataFrame(own @ change.T, labels, effects.names),
        pd.DataFrame(np.sqrt(variances), labels, effects.names),
        _labelled(visits, fitted, "fittedvalues_subject"),
    )


def _labelled(visits: Visits, values: Array, name: str) -> pd.Series:
    return pd.Series(visits.to_user_order(values), visits.table.index, name=name)
