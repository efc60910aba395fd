"""What a fit says of its own rows and subjects."""

import numpy as np
import pandas as pd

from jmcm.core.stacks import gram
from jmcm.data.visits import Visits
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array


def fitted_values(estimates: Estimates) -> pd.Series:
    """Give the fitted means in the user's row order."""
    visits, panel = estimates.rows("fittedvalues")
    return _labelled(visits, estimates.solution.predictor.mean(panel), "fittedvalues")


def residuals(estimates: Estimates, *, normalized: bool) -> pd.Series:
    """Give y − μ or C⁻¹(y − μ), in the user's row order."""
    name = "resid_normalized" if normalized else "resid"
    visits, panel = estimates.rows(name)
    predictor = estimates.solution.predictor
    resid = panel.response - predictor.mean(panel)
    return _labelled(
        visits,
        predictor.block_cholesky(panel).whiten(resid) if normalized else resid,
        name,
    )


def distances(estimates: Estimates) -> Array:
    """Give each subject's r'Σ⁻¹r."""
    _, panel = estimates.rows("subject_weights")
    predictor = estimates.solution.predictor
    whitened = predictor.block_cholesky(panel).whiten(
        panel.response - predictor.mean(panel)
    )
    return np.add.reduceat(whitened**2, panel.starts)


def subject_weights(estimates: Estimates) -> pd.Series:
    """Give each subject's weight in the scores."""
    visits, panel = estimates.rows("subject_weights")
    own = estimates.solution.predictor.block("distribution")
    weights = estimates.problem.model.distribution.weights(
        distances(estimates), panel.sizes, own
    )
    return pd.Series(weights, visits.table.labels, name="weight")


def random_effects(
    estimates: Estimates,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Give the effects' conditional means and deviations, and the subjects' own fits."""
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
    columns = np.vstack([panel.response - mean, covariance @ design.T])
    resid, *loadings = predictor.block_cholesky(panel).whiten(columns)
    own = np.add.reduceat(np.array(loadings) * resid, panel.starts, axis=1).T
    change = effects.conditioner
    explained = np.add.reduceat((change @ loadings) ** 2, panel.starts, axis=1).T
    variances = np.maximum(np.diag(change @ covariance @ change.T) - explained, 0.0)
    eta = 1 / predictor.model.distribution.nu(predictor.block("distribution"))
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
