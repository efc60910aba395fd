"""What a fit says of its own rows and subjects."""

from typing import Any

import numpy as np
import pandas as pd

from jmcm.arguments import unknown
from jmcm.core.batch import Array
from jmcm.data.model_frame import Visits
from jmcm.inference.estimates import Inferred


def fitted_values(inferred: Inferred) -> pd.Series:
    """Give the fitted means in the user's row order."""
    visits, panel = inferred.rows("fittedvalues")
    return _labelled(visits, inferred.estimate.fit.mean(panel), "fittedvalues")


def residuals(inferred: Inferred, *, normalized: bool) -> pd.Series:
    """Give y − μ or C⁻¹(y − μ), in the user's row order."""
    name = "resid_normalized" if normalized else "resid"
    visits, panel = inferred.rows(name)
    fit = inferred.estimate.fit
    resid = panel.response - fit.mean(panel)
    return _labelled(
        visits, fit.factored(panel).whiten(resid) if normalized else resid, name
    )


def subject_covariance(inferred: Inferred, subject: Any) -> pd.DataFrame:
    """Give one subject's fitted covariance, labelled by time."""
    visits, panel = inferred.rows("A subject's covariance")
    labels = visits.table.labels
    if not pd.api.types.is_hashable(subject) or subject not in labels:
        raise unknown("subject", subject, labels)
    own = panel.take(np.array([labels.get_loc(subject)]))
    ((_, factor),) = inferred.estimate.fit.factored(own)
    times = inferred.design.scale.to_labels(own.time)
    return pd.DataFrame(factor.root[0] @ factor.root[0].T, times, times)


def _labelled(visits: Visits, values: Array, name: str) -> pd.Series:
    return pd.Series(visits.to_user_order(values), visits.table.index, name=name)
