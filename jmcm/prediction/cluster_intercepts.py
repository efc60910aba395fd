"""What the given rows of a discrete mixed model say of each cluster's intercept."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jmcm.core.batch import UNSEEN
from jmcm.core.panel import Covariates, Panel
from jmcm.design.attendance import new_panel
from jmcm.design.newdata import read_response
from jmcm.inference.estimates import Estimates
from jmcm.observations.latent import Latent
from jmcm.observations.nested import Nested
from jmcm.prediction.history import ForecastRows
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


@dataclass(frozen=True)
class ClusterForecast:
    """Forecasts that average over the posterior of each cluster's intercept.

    Attributes
    ----------
    unseen : Panel
        A subject for each row to forecast, with that subject's given rows.
    history : Panel, optional
        All the given rows, each once.
    place : ndarray
        For each subject of `unseen`, its cluster in `history`, or −1 if it has none there.
    """

    unseen: Panel
    history: Panel | None
    place: Array

    @classmethod
    def of(
        cls,
        estimates: Estimates,
        rows: ForecastRows,
        covariates: Covariates,
        unseen: Panel,
        is_open: Array,
    ) -> Self:
        spec, given, new = estimates.spec, rows.history.table, rows.new
        assert given.cluster_labels is not None and new.cluster_labels is not None
        place = given.cluster_labels.get_indexer(new.cluster_labels)[new.cluster]
        history, order = None, rows.history.order
        if len(given):
            history = replace(
                new_panel(spec, rows.history),
                mean=covariates.take(order),
                response=read_response(spec, given)[order],
            )
        return cls(unseen.given_clusters(), history, place[is_open])

    def moments(self, predictor: Predictor) -> Array:
        """Return the moments of `Observation.condition` for each row of `unseen`."""
        observation = _nested(predictor)
        # A cluster in which nothing is seen keeps the prior. It comes last.
        one = self.unseen.take(np.zeros(1, dtype=int))
        n_rows = len(one.time)
        blank = replace(
            one,
            status=np.full(n_rows, UNSEEN),
            cluster=None,
            cluster_random=np.ones((n_rows, 1)),
        )
        found = [
            predictor.on_units(panel, observation.intercepts)
            for panel in (self.history, blank)
            if panel is not None
        ]
        values, shares = (
            np.concatenate(each)[self.place] for each in zip(*found, strict=True)
        )

        def of_batch(latent: Latent) -> Array:
            members = latent.batch.members
            return observation.condition_over(latent, values[members], shares[members])

        return predictor.on_rows(self.unseen, of_batch)


def slopes_on_intercept(predictor: Predictor, panel: Panel) -> Array:
    """Return how far each subject's effects fall, in the posterior, as its cluster's rises."""
    covariances = predictor.on_subjects(panel, _nested(predictor).joint_effects)[1]
    return -covariances[:, :-1, -1:] / covariances[:, -1:, -1:]


def _nested(predictor: Predictor) -> Nested:
    assert isinstance(predictor.model.observation, Nested)
    return predictor.model.observation
