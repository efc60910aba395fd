"""Marginal means that need more than the link: averages over effects, and probabilities."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import listing
from jmcm.core.panel import Covariates
from jmcm.design.newdata import effects_design
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.combinations import linearized, value_contrasts
from jmcm.inference.means.grid import ReferenceGrid
from jmcm.observations.margins.links import on_link_scale
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


def expected_rows(
    estimates: Estimates, grid: ReferenceGrid, means: sparse.csr_array, population: bool
) -> Covariates:
    """Linearize the link of each mean's expected response, or of its classes' probabilities.

    Each mean is formed on the scale of the linear predictor, and so is the variance that the
    random effects add to it.
    """
    effects = _effects_on(estimates, grid) if population else None

    def function(predictor: Predictor) -> Array:
        sd, linear = None, means @ predictor.linear("mean", grid.covariates)
        if effects is not None:
            sd = np.sqrt(means @ predictor.effects_sd(effects) ** 2)
        found = predictor.expected(linear, sd)
        return on_link_scale(
            predictor.model.link, found[:, int(estimates.observation.is_ordinal) :]
        )

    return linearized(estimates, function)


def less_mean_threshold(estimates: Estimates, grid: ReferenceGrid) -> Covariates:
    """Expand an ordinal response's linear predictor, less the mean of the thresholds.

    The predictor has no intercept, so alone its level depends on how the covariates are coded.
    """
    predictor = estimates.predictor
    thresholds, in_own = estimates.observation.report(predictor.own)
    values = predictor.linear("mean", grid.covariates) - thresholds.mean()
    slopes = value_contrasts(estimates, "mean", grid.covariates)
    slopes[:, predictor.model.own] = -in_own.mean(axis=0)
    return replace(Covariates.of(slopes), offset=values - slopes @ predictor.params)


def _effects_on(estimates: Estimates, grid: ReferenceGrid) -> Array:
    spec = estimates.spec
    if spec.random is None:
        return np.zeros((len(grid.covariates.linear), 0))
    assert grid.columns is not None
    if absent := [
        name for name in spec.random.formula.columns if name not in grid.columns
    ]:
        raise ValueError(
            f"The random effects depend on {listing(absent)}, which the mean formula lacks. "
            "Use get_prediction(rows, population=True) with rows that give its values."
        )
    return effects_design(spec, pd.DataFrame(dict(grid.columns)))
