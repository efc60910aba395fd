"""The variance that a discrete response adds to the effects of a mixed model.

On the scale of the link, a binary or an ordinal response adds that of its latent variable, for
one trial. A count adds log(1 + 1/μ + α), where μ is its population mean (Nakagawa, Johnson
and Schielzeth, 2017).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from jmcm.core.panel import Covariates, Panel
from jmcm.data.known_covariates import KnownCovariates
from jmcm.design.design import Design
from jmcm.design.newdata import read_rows, row_covariates
from jmcm.inference.estimates import Estimates
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


@dataclass(frozen=True)
class LatentNoise:
    """The noise of some rows, at any parameters.

    Attributes
    ----------
    means : callable
        Gives the population mean of each row of a panel.
    source : str
        Where those means are taken, in words. It is empty if the noise is free of them.
    """

    means: Callable[[Predictor, Panel], Array]
    source: str = ""

    @classmethod
    def of_rows(cls, estimates: Estimates) -> Self | None:
        """Return the noise of fitted rows, or None if the model has no such noise."""
        if not estimates.observation.has_effects_in_link:
            return None
        if not _depends_on_mean(estimates):
            return cls(_any_means)
        return cls(_own_means, "at the subject's rows")

    @classmethod
    def at_times(
        cls, estimates: Estimates, at: pd.DataFrame, times: Array
    ) -> Self | None:
        """Do the same for a new subject, of whom `at` may give some covariates."""
        if not _depends_on_mean(estimates):
            return cls.of_rows(estimates)
        design = estimates.design
        names = design.spec.description.mean.columns
        # A fit that was saved without its rows can still serve a mean in the time alone.
        can_average = design.panels.pieces or set(names) - {design.spec.scale.name}
        if can_average and not any(name in at for name in names):
            return cls(partial(_overall_means, design), "averaged over the fitted rows")
        designs = [_mean_design(design, at, time) for time in times]
        source = "at these times and the values in at="
        if len(designs[0].linear) > 1:
            source += ", and averaged over the fitted rows' other covariates"
        return cls(partial(_averaged_means, designs), source)

    def attach(self, predictor: Predictor, panel: Panel) -> Panel:
        """Give a panel the precision weights that make its residuals this noise."""
        if predictor.model.random is None:
            return replace(panel, weights=None)
        variance = predictor.model.observation.noise_variance(
            self.means(predictor, panel), predictor.linear("variance", panel.variance)
        )
        return replace(panel, weights=1 / variance, pattern=np.arange(len(panel.sizes)))

    @property
    def notes(self) -> list[str]:
        if not self.source:
            return []
        return [
            "On the log scale, a count adds the variance log(1 + 1/mean + alpha) to that of "
            "the random effects, with alpha = 0 for the Poisson (Nakagawa, Johnson and "
            f"Schielzeth, 2017). The mean is the population's, {self.source}."
        ]


def with_latent_noise(estimates: Estimates, panel: Panel) -> Panel:
    """Make some fitted rows ready for their covariance to be factored."""
    noise = LatentNoise.of_rows(estimates)
    return noise.attach(estimates.predictor, panel) if noise else panel


def _depends_on_mean(estimates: Estimates) -> bool:
    observation = estimates.observation
    return estimates.is_subject_specific and not (
        observation.is_binomial or observation.is_ordinal
    )


def _any_means(predictor: Predictor, panel: Panel) -> Array:
    return np.ones(len(panel.time))


def _population_means(predictor: Predictor, mean: Covariates, effects: Array) -> Array:
    linear = predictor.linear("mean", mean)
    return predictor.expected(linear, predictor.effects_sd(effects))[:, 0]


def _own_means(predictor: Predictor, panel: Panel) -> Array:
    assert panel.random is not None
    return _population_means(predictor, panel.mean, panel.random)


def _total_of_means(predictor: Predictor, panel: Panel) -> float:
    return float(_own_means(predictor, panel).sum())


def _overall_means(design: Design, predictor: Predictor, panel: Panel) -> Array:
    if not design.panels.pieces:
        design.panels.only(
            "Without the mean's covariates in at=, a covariance of counts"
        )
    totals = design.panels.collect(partial(_total_of_means, predictor))
    return np.full(len(panel.time), sum(totals) / design.stats.n_rows)


def _averaged_means(
    designs: list[Covariates], predictor: Predictor, panel: Panel
) -> Array:
    assert panel.random is not None
    return np.array(
        [
            _population_means(predictor, mean, effects[None]).mean()
            for mean, effects in zip(designs, panel.random, strict=True)
        ]
    )


def _mean_design(design: Design, at: pd.DataFrame, time: float) -> Covariates:
    """Build the mean at one time. Covariates that are not given are each fitted row's."""
    spec, scale = design.spec, design.spec.scale
    names = spec.description.mean.columns
    rows = {name: at[name].iloc[0] for name in names if name in at}
    rows[scale.name] = (
        scale.to_labels(np.array([time]))[0] if scale.is_nominal else time
    )
    others = {}
    if absent := [name for name in names if name not in rows]:
        table = design.visits.only(
            "A mean count without all its covariates in at="
        ).table
        others = {name: table.columns[name] for name in absent}
        known = KnownCovariates.of(design.visits, absent, scale, design.grid)
        for name, (places, values) in known.by_visit.items():
            assert design.grid is not None
            for found in np.flatnonzero(places == design.grid.find(np.array([time]))):
                rows[name] = values[found]
                del others[name]
    frame = pd.DataFrame(others | rows, None if others else [0])
    table = read_rows(spec, frame, names)
    if not len(table):
        raise ValueError("at= must have no missing value.")
    return row_covariates(spec, "mean", table)
