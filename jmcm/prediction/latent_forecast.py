"""Forecasts from an observation model other than the uncensored normal or t."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jmcm.core.batch import UNSEEN
from jmcm.core.panel import Covariates, Panel
from jmcm.design.newdata import read_response, row_covariates
from jmcm.design.response import response_status
from jmcm.inference.estimates import Estimates
from jmcm.prediction.cluster_intercepts import ClusterForecast
from jmcm.prediction.components import ForecastError, PredictionResults, Targets
from jmcm.prediction.derived import Derived
from jmcm.prediction.history import ForecastRows
from jmcm.prediction.mixtures import Mixtures
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


class UnseenRows(NamedTuple):
    """Each new row with its history, as a subject in which that row is not seen.

    Attributes
    ----------
    covariates : Covariates
        The mean's design, for the given rows and then the new ones.
    is_open, repeated : ndarray
        Whether each new row is unknown, and otherwise the given response that it repeats.
    panel : Panel, optional
        The subjects of the open rows, if there are any.
    """

    covariates: Covariates
    is_open: Array
    repeated: Array
    panel: Panel | None

    @classmethod
    def of(cls, estimates: Estimates, rows: ForecastRows) -> Self:
        spec, history = estimates.spec, rows.history.table
        n_given, n_new = len(history), len(rows.new)
        response = np.append(read_response(spec, history), np.zeros(n_new))
        status = response_status(spec, history)
        status = np.append(
            np.zeros(n_given) if status is None else status, np.full(n_new, UNSEEN)
        )
        known = rows.repeats(estimates)
        is_open = known < 0
        if status[known[~is_open]].any():
            raise ValueError(
                "A row to forecast is at the time of a censored row in given=. Leave that row "
                "out of one of the two frames."
            )
        covariates = row_covariates(spec, "mean", rows.both)
        if not is_open.any():
            return cls(covariates, is_open, response[known], None)
        owner, source = rows.pairs(is_open)
        new = n_given + np.flatnonzero(is_open)
        chosen = np.append(source, new)
        visits, panel = rows.as_subjects(estimates, chosen, np.append(owner, new))
        chosen = chosen[visits.order]
        panel = replace(
            panel,
            mean=covariates.take(chosen),
            response=response[chosen],
            status=status[chosen],
        )
        if spec.description.has_trials:
            panel = replace(panel, weights=_trials(estimates, rows)[chosen])
        return cls(covariates, is_open, response[known], panel)


@dataclass(frozen=True)
class LatentForecast:
    """Forecasts by the observation model's conditioning. `classes` are those to report."""

    estimates: Estimates
    rows: ForecastRows
    classes: tuple[Hashable, ...]

    def labelled(self) -> pd.Series | pd.DataFrame:
        return self._moments().labelled()

    def with_errors(self) -> PredictionResults:
        return self._moments().with_errors()

    def mixtures(self) -> Mixtures:
        _, is_open, repeated, panel = UnseenRows.of(self.estimates, self.rows)
        parts = np.array(Mixtures.single(repeated, np.zeros(len(repeated)), np.inf))
        if panel is not None:
            found = Mixtures.of_unseen(self.estimates.predictor, panel)
            parts = parts.repeat(found.shares.shape[1], axis=2)
            parts[:, is_open] = found
        return Mixtures(*parts)

    def _moments(self) -> Derived:
        """Set up the means, and any probabilities, as functions of the parameters."""
        estimates, rows = self.estimates, self.rows
        observation = estimates.observation
        covariates, is_open, repeated, panel = UnseenRows.of(estimates, rows)
        settled = np.zeros(
            (
                len(rows.new),
                3 if observation.is_continuous else 1 + len(observation.classes),
            )
        )
        settled[:, 0] = repeated
        if observation.classes:
            settled[:, 1:] = repeated[:, None] == np.arange(1, settled.shape[1])

        in_clusters = None
        if panel is not None and estimates.spec.cluster_random is not None:
            in_clusters = ClusterForecast.of(
                estimates, rows, covariates, panel, is_open
            )

        def moments(predictor: Predictor) -> Array:
            found = settled.copy()
            if panel is not None:
                by_row = (
                    in_clusters.moments(predictor)
                    if in_clusters
                    else predictor.on_rows(panel, observation.condition)
                )
                found[is_open] = by_row.T[panel.status == UNSEEN]
            return found

        noise = (
            _matching_t(*moments(estimates.predictor).T[1:])
            if observation.is_continuous
            else None
        )
        targets = Targets(covariates, rows.index, rows.new.kept)
        return Derived(estimates, targets, moments, self.classes, noise=noise)


def _trials(estimates: Estimates, rows: ForecastRows) -> Array:
    """Return the trials of a pair of counts. A new row is the chance of a single trial."""
    given = estimates.spec.by_row(rows.history.table)["weights"]
    return np.append(given, np.ones(len(rows.new)))


def _matching_t(variance: Array, kurtosis: Array) -> ForecastError:
    """Describe a mixture of normals by the t that has its variance and its kurtosis."""
    with np.errstate(divide="ignore"):
        degrees = 4 + 6 / np.maximum(kurtosis, 0.0)
    return ForecastError(variance * (1 - 2 / degrees), degrees)
