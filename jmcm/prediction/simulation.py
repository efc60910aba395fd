"""Responses drawn from a model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jmcm.arguments import check_count
from jmcm.core.memory import check_request
from jmcm.core.panel import Panel
from jmcm.design.attendance import new_panel
from jmcm.design.design import Design
from jmcm.design.multivariate.unstacking import Unstacker
from jmcm.design.newdata import (
    check_has_clusters,
    new_frames,
    read_visits,
    row_covariates,
)
from jmcm.design.response import as_labels, with_trials
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Data, Seed

# A check draws about this many responses, in 10 to 400 samples.
_N_DRAWN, _FEWEST_SAMPLES, _MOST_SAMPLES = 400_000, 10, 400


def simulate(
    design: Design,
    predictor: Predictor,
    data: Data | None,
    n_draws: int | None,
    rng: Seed,
) -> pd.Series | pd.DataFrame:
    """Draw responses for the model's own rows, or for a new design."""
    draws = _stacked_draws(design, predictor, data, n_draws, rng)
    return Unstacker.of(design, data).as_columns(draws)


def simulated_residuals(
    predictor: Predictor, panel: Panel, most: int = _MOST_SAMPLES
) -> tuple[Array, Array]:
    """Subtract the population's mean from a discrete response, and from seeded draws of it.

    Each of the two arrays has a row for each sample, so the first has one.
    """
    n_rows = len(panel.time)
    count = int(np.clip(_N_DRAWN // n_rows, _FEWEST_SAMPLES, most))
    check_request(5 * n_rows * count, "a plot", "Plot a fit to fewer subjects.")
    mean = predictor.population_mean(panel)
    drawn = predictor.draw(panel, np.random.default_rng(0), count)
    return panel.response[None] - mean, drawn - mean


def _stacked_draws(
    design: Design,
    predictor: Predictor,
    data: Data | None,
    n_draws: int | None,
    rng: Seed,
) -> pd.Series | pd.DataFrame:
    count = 1 if n_draws is None else check_count("n_draws", n_draws, 1)
    if data is None:
        purpose = "Simulation without new data"
        visits, panel = design.visits.only(purpose), design.panels.only(purpose)
        index, kept = visits.table.index, np.ones(len(visits.table), dtype=bool)
    else:
        (frame,) = new_frames(design.spec, data)
        check_has_clusters(design.spec, frame)
        description = design.spec.description
        trials = []
        if description.has_trials:
            frame, trials = (
                with_trials(design.spec, frame),
                description.response_columns,
            )
        visits = read_visits(design.spec, frame, trials)
        if not len(visits.table):
            return _labelled(
                design, np.full((len(frame), count), np.nan), frame.index, n_draws
            )
        mean = row_covariates(design.spec, "mean", visits.table).take(visits.order)
        panel = replace(new_panel(design.spec, visits), mean=mean)
        index, kept = frame.index, visits.table.kept
    check_request(5 * len(index) * count, f"n_draws={count:,}", "Draw fewer at a time.")
    draws = np.full((len(index), count), np.nan)
    drawn = predictor.draw(
        replace(panel, status=None), np.random.default_rng(rng), count
    )
    draws[kept] = visits.to_user_order(drawn.T)
    return _labelled(design, draws, index, n_draws)


def _labelled(
    design: Design, draws: Array, index: pd.Index, n_draws: int | None
) -> pd.Series | pd.DataFrame:
    if n_draws is not None and design.spec.outcomes is None:
        return pd.DataFrame(draws, index)
    if n_draws is not None:
        return pd.DataFrame(
            dict(enumerate(as_labels(design.spec, each) for each in draws.T)), index
        )
    response = design.spec.description.mean.response
    return pd.Series(
        as_labels(design.spec, draws[:, 0]),
        index,
        name=response.name if response else None,
    )
