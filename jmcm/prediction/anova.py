"""The main effects and the interaction of a penalized surface."""

from dataclasses import replace

import pandas as pd

from jmcm.inference.estimates import Estimates
from jmcm.inference.smoothing import without_shrinkage
from jmcm.prediction.components import find_targets, predict, predict_with_errors
from jmcm.typing import Data


def anova_components(
    estimates: Estimates,
    data: Data | None,
    component: str,
    term: str | None,
    alpha: float | None = None,
) -> pd.DataFrame:
    """Evaluate the main effects and the interaction of a penalized term, with any bands."""
    targets = find_targets(estimates.design, data, component)
    term = estimates.spec.penalized_term(component, term)
    learnt = estimates.spec.components[component]
    parts = {
        part: replace(
            targets, covariates=learnt.isolate(targets.covariates, term, part)
        )
        for part in learnt.parts_of(term)
    }
    if alpha is None:
        return pd.DataFrame(
            {
                name: predict(estimates, each, component, True).to_numpy()
                for name, each in parts.items()
            },
            targets.index,
        )
    estimates = without_shrinkage(estimates, component, term)
    bands = {
        name: predict_with_errors(estimates, each, component, True).summary_frame(alpha)
        for name, each in parts.items()
    }
    return pd.concat(bands, axis=1)
