"""What a fit says of its own rows and subjects."""

import pandas as pd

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


def _labelled(visits: Visits, values: Array, name: str) -> pd.Series:
    return pd.Series(visits.to_user_order(values), visits.table.index, name=name)
