"""Fitted values, residuals, weights and predicted effects of the fitted subjects."""

import numpy as np
import pandas as pd

from jmcm.core.panel import Panel
from jmcm.core.stacks import gram
from jmcm.core.triangular import diagonal
from jmcm.data.visits import Visits
from jmcm.inference.estimates import Estimates
from jmcm.prediction.clusters import ClusterPosterior
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


def fitted_values(estimates: Estimates) -> pd.Series:
    """Return the fitted means in the user's row order."""
    visits, panel = estimates.rows("fittedvalues")
    return _labelled(visits, estimates.solution.predictor.mean(panel), "fittedvalues")


def residuals(estimates: Estimates) -> pd.Series:
    """Return y − μ in the user's row order."""
    visits, panel = estimates.rows("resid")
    return _labelled(visits, estimates.predictor.raw_residuals(panel), "resid")


def pearson_residuals(estimates: Estimates) -> pd.Series:
    """Return (y − μ)/√(v(μ)/w) in the user's row order."""
    visits, panel = estimates.rows("resid_pearson")
    if estimates.is_latent:
        raise AttributeError(
            "resid_pearson belongs to GEE. A discrete likelihood has quantile residuals, "
            "as resid_normalized."
        )
    root = 1.0 if panel.weights is None else np.sqrt(panel.weights)
    return _labelled(
        visits, estimates.predictor.residuals(panel) * root, "resid_pearson"
    )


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
    direct = predictor.model.direct("subject_weights")
    weights = direct.weights(distances, panel.sizes, predictor.own)
    return pd.Series(
        1.0 if weights is None else weights, visits.table.labels, name="weight"
    )


def random_effects(estimates: Estimates) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the conditional means and standard deviations of the subjects' effects."""
    visits, panel = estimates.rows("random_effects")
    effects, labels = estimates.problem.model.random, visits.table.labels
    assert effects is not None
    means, variances = _subject_effects(estimates.predictor, panel)
    return (
        pd.DataFrame(means @ effects.conditioner.T, labels, effects.names),
        pd.DataFrame(np.sqrt(variances), labels, effects.names),
    )


def cluster_effects(estimates: Estimates) -> pd.DataFrame:
    """Return the conditional means of the clusters' effects."""
    (visits, panel), predictor = estimates.rows("cluster_effects"), estimates.predictor
    effects = predictor.model.cluster
    assert effects is not None
    means = ClusterPosterior.of(predictor, panel, predictor.residuals(panel)).mean
    return pd.DataFrame(
        means @ effects.conditioner.T, visits.table.cluster_labels, effects.names
    )


def conditional_means(estimates: Estimates) -> pd.Series:
    """Return the fitted means plus all the predicted random effects."""
    (visits, panel), predictor = (
        estimates.rows("fittedvalues_subject"),
        estimates.predictor,
    )
    fitted = predictor.mean(panel)
    if panel.cluster_random is not None:
        posterior = ClusterPosterior.of(predictor, panel, predictor.residuals(panel))
        fitted = fitted + posterior.on_rows(panel.cluster_random)
    if panel.random is not None:
        own = _subject_effects(predictor, panel)[0]
        shift = np.sum(panel.random * own[visits.subject], axis=1)
        fitted = fitted + shift
        if estimates.is_subject_specific:
            fitted = predictor.at_linear(predictor.linear("mean", panel.mean) + shift)
    return _labelled(visits, fitted, "fittedvalues_subject")


def _subject_effects(predictor: Predictor, panel: Panel) -> tuple[Array, Array]:
    """Return the effects' means in the basis of the fit, and their variances in the user's."""
    effects, design = predictor.model.random, panel.random
    assert effects is not None and design is not None
    if not predictor.model.is_direct:
        return _integrated_effects(predictor, panel, effects.conditioner)
    covariance, change = (
        gram(effects.root(predictor.block("random"))),
        effects.conditioner,
    )
    factors, resid = (
        predictor.block_cholesky(panel.given_clusters()),
        predictor.residuals(panel),
    )
    loadings = factors.whiten(covariance @ design.T)
    explained = np.add.reduceat((change @ loadings) ** 2, panel.starts, axis=1).T
    variances = np.maximum(np.diag(change @ covariance @ change.T) - explained, 0.0)
    if panel.cluster_random is not None:
        posterior = ClusterPosterior.of(predictor, panel, resid)
        resid = resid - posterior.on_rows(panel.cluster_random)
        # The uncertainty of the cluster's effects carries over to those of its subjects.
        products = (change @ loadings)[:, None] * factors.whiten(panel.cluster_random.T)
        slopes = np.add.reduceat(products, panel.starts, axis=2)
        variances += np.einsum(
            "ari,irs,asi->ia", slopes, posterior.covariance[panel.units], slopes
        )
    resid = factors.whiten(resid)
    if eta := 1 / predictor.nu:  # the conditional t
        distance, df = (
            np.add.reduceat(resid**2, panel.starts),
            1 + (panel.sizes - 2) * eta,
        )
        variances *= np.where(
            df > 0, (1 + distance * eta) / np.maximum(df, 1e-300), np.nan
        )[:, None]
    return np.add.reduceat(loadings * resid, panel.starts, axis=1).T, variances


def _integrated_effects(
    predictor: Predictor, panel: Panel, change: Array
) -> tuple[Array, Array]:
    model = predictor.model
    means, variances = np.empty((2, len(panel.sizes), len(change)))
    for batch in panel.batches:
        subjects = batch.subjects.ravel()
        means[subjects], covariances = model.observation.effects(
            model.at(batch, predictor.params)
        )
        variances[subjects] = np.maximum(diagonal(change @ covariances @ change.T), 0.0)
    return means, variances


def _labelled(visits: Visits, values: Array, name: str) -> pd.Series:
    return pd.Series(visits.to_user_order(values), visits.table.index, name=name)
