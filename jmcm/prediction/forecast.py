"""Forecasts of a subject's unobserved visits from its observed ones."""

from typing import Protocol

import pandas as pd

from jmcm.inference.estimates import Estimates
from jmcm.observations.traits import Capability, Feature
from jmcm.prediction.components import PredictionResults
from jmcm.prediction.derived import classes_for
from jmcm.prediction.history import ForecastRows
from jmcm.prediction.latent_forecast import LatentForecast
from jmcm.prediction.linear_forecast import LinearForecast
from jmcm.prediction.mixtures import Mixtures
from jmcm.typing import Data


class Forecast(Protocol):
    """The distribution of some new rows, given others."""

    @property
    def rows(self) -> ForecastRows:
        """The given rows and the new ones."""

    def labelled(self) -> pd.Series | pd.DataFrame:
        """Return the conditional means, or the probabilities of the classes."""

    def with_errors(self) -> PredictionResults:
        """Return the same with standard errors and intervals."""

    def mixtures(self) -> Mixtures:
        """Return the whole distribution of each complete new row, if it is continuous."""


def forecast(
    estimates: Estimates, data: Data, given: Data, component: str = "mean"
) -> Forecast:
    """Forecast the rows of `data` from their subjects' rows in `given`."""
    if Feature.QUASI in estimates.problem.features:
        raise estimates.observation.refusal("given=", Capability.JOINT)
    classes = classes_for(estimates, component)
    rows = ForecastRows.of(estimates, data, given)
    if estimates.problem.model.is_direct:
        return LinearForecast.of(estimates, rows)
    return LatentForecast(estimates, rows, classes)
