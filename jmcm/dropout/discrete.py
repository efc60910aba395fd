"""Missing discrete responses, drawn from their distribution given the others."""

from dataclasses import replace

import numpy as np

from jmcm.core.batch import UNSEEN
from jmcm.core.panel import Panel
from jmcm.design.attendance import new_panel
from jmcm.dropout.assumptions import MAR
from jmcm.dropout.grid import CompletedGrid
from jmcm.dropout.refitting import ImputationFit, estimable_means
from jmcm.dropout.scenario import Scenario
from jmcm.typing import Array


class DiscreteImputer:
    """Imputes under missing at random, from refits of a copula or a mixed model."""

    def __init__(self, fit: ImputationFit, grid: CompletedGrid) -> None:
        self.fit, self.response, spec = fit, grid.response, grid.spec
        self.incomplete = np.flatnonzero(np.isnan(grid.response).any(axis=1))
        self.panel: Panel | None = None
        if len(self.incomplete):
            frame = grid.known(
                spec.description.covariate_columns, grid.rows_of(self.incomplete)
            )
            visits = grid.visits(
                frame, np.arange(len(self.incomplete)).repeat(grid.n_visits)
            )
            response, self.order = (
                grid.response[self.incomplete].ravel()[visits.order],
                visits.order,
            )
            self.panel = replace(
                new_panel(spec, visits),
                mean=estimable_means(spec, visits.table).take(visits.order),
                response=np.nan_to_num(response),
                status=np.where(np.isnan(response), UNSEEN, 0.0),
            )

    def __call__(self, units: Array, rng: np.random.Generator) -> Array:
        """Fit to some units, and complete every subject."""
        completed = self.response.copy()
        if self.panel is not None:
            drawn = self.fit.refit(units).draw(self.panel, rng, 1)[
                0, np.argsort(self.order)
            ]
            completed[self.incomplete] = drawn.reshape(len(self.incomplete), -1)
        return np.where(np.isnan(self.response), completed, self.response)


def check_discrete(scenario: Scenario, n_draws: int | None) -> None:
    """Refuse what has a meaning only for a continuous response."""
    if (
        any((each != MAR).any() for each in scenario.assumptions.values())
        or scenario.shift.any()
    ):
        raise ValueError(
            "A discrete response is imputed under 'mar' only: the other assumptions and "
            "delta= move a mean on the scale of a continuous one."
        )
    if n_draws is None:
        raise ValueError(
            "The conditional mean of a discrete response is not a possible response. Ask "
            "for random imputations, as in n_draws=50, and combine their analyses with "
            "jmcm.pool."
        )
    if scenario.grid.spec.description.has_trials:
        raise ValueError(
            "A missed visit has no number of trials. Give the response as a proportion, "
            "with weights= known in every row."
        )
