"""Fitted values, residuals, weights and predicted effects of the fitted subjects."""

import numpy as np
import pandas as pd

from jmcm.core.triangular import diagonal
from jmcm.data.visits import Visits
from jmcm.design.components.random_effects import list_effects, subject_levels
from jmcm.design.multivariate.unstacking import Unstacker
from jmcm.inference.estimates import Estimates
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array


def fitted_values(estimates: Estimates) -> pd.Series:
    """Return the fitted means in the user's row order."""
    panel = estimates.rows("fittedvalues")[1]
    return _labelled(
        estimates, estimates.solution.predictor.mean(panel), "fittedvalues"
    )


def residuals(estimates: Estimates) -> pd.Series:
    """Return y − μ in the user's row order."""
    panel = estimates.rows("resid")[1]
    return _labelled(estimates, estimates.predictor.raw_residuals(panel), "resid")


def pearson_residuals(estimates: Estimates) -> pd.Series:
    """Return (y − μ)/√(v(μ)/w) in the user's row order."""
    panel = estimates.rows("resid_pearson")[1]
    if estimates.is_latent:
        raise AttributeError(
            "resid_pearson belongs to GEE. A discrete likelihood has quantile residuals, "
            "as resid_normalized."
        )
    root = 1.0 if panel.weights is None else np.sqrt(panel.weights)
    return _labelled(
        estimates, estimates.predictor.residuals(panel) * root, "resid_pearson"
    )


def normalized_residuals(estimates: Estimates) -> pd.Series:
    """Return the whitened residuals in the user's row order."""
    panel = estimates.rows("resid_normalized")[1]
    resid = estimates.predictor.normalized_residuals(panel)
    return _labelled(estimates, resid, "resid_normalized")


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
    means, sd = _as_frames(effects, labels, *estimates.predictor.effects(panel))
    return _of_own_levels(estimates, visits, means), _of_own_levels(
        estimates, visits, sd
    )


def _of_own_levels(
    estimates: Estimates, visits: Visits, frame: pd.DataFrame
) -> pd.DataFrame:
    """Merge an effect's columns under ``by``, since a subject has only its own level's."""
    terms, component = estimates.spec.description.random, estimates.spec.random
    if terms is None or component is None or not terms.by:
        return frame
    levels = subject_levels(terms, component, visits.table)
    merged: dict[str, Array] = {}
    for effect, values in zip(
        list_effects(terms, component), frame.to_numpy().T, strict=True
    ):
        if effect.by is not None:
            is_own = levels[effect.by] == effect.level
            values = np.where(is_own, values, merged.get(effect.name, np.nan))
        merged[effect.name] = values
    return pd.DataFrame(merged, frame.index)


def cluster_effects(estimates: Estimates) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the conditional means and standard deviations of the clusters' effects."""
    visits, panel = estimates.rows("cluster_effects")
    effects, labels = estimates.problem.model.cluster, visits.table.cluster_labels
    assert effects is not None
    return _as_frames(effects, labels, *estimates.predictor.cluster_effects(panel))


def _as_frames(
    effects: RandomEffects, labels: pd.Index | None, means: Array, covariances: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Convert predicted effects from the conditioned basis, and give their SDs."""
    change = effects.conditioner
    variances = np.maximum(diagonal(change @ covariances @ change.T), 0.0)
    return (
        pd.DataFrame(means @ change.T, labels, effects.names),
        pd.DataFrame(np.sqrt(variances), labels, effects.names),
    )


def conditional_means(estimates: Estimates) -> pd.Series:
    """Return the fitted means plus all the predicted random effects."""
    (visits, panel), predictor = (
        estimates.rows("fittedvalues_subject"),
        estimates.predictor,
    )
    shift = np.zeros(len(panel.time))
    if panel.cluster_random is not None:
        of_rows = predictor.cluster_effects(panel)[0][panel.units[visits.subject]]
        shift += np.vecdot(panel.cluster_random, of_rows)
    if panel.random is not None:
        shift += np.vecdot(panel.random, predictor.effects(panel)[0][visits.subject])
    fitted = predictor.shifted_mean(predictor.linear("mean", panel.mean), shift)
    return _labelled(estimates, fitted, "fittedvalues_subject")


def _labelled(estimates: Estimates, values: Array, name: str) -> pd.Series:
    visits = estimates.rows(name)[0]
    stacked = pd.Series(visits.to_user_order(values), visits.table.index, name=name)
    return Unstacker.of(estimates.design).as_columns(stacked)
