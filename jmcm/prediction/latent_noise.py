"""The variance that a discrete response adds to the effects of a mixed model.

On the scale of the link, a binary or an ordinal response adds that of its latent variable, for
one trial. A count adds log(1 + 1/μ + α), where μ is its population mean (Nakagawa, Johnson
and Schielzeth, 2017).
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from jmcm.arguments import listing
from jmcm.core.memory import check_request
from jmcm.core.panel import Covariates, Panel
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.model_frame import ModelFrame
from jmcm.data.time_courses import TimeCourse
from jmcm.design.design import Design
from jmcm.formula.expression import Inputs
from jmcm.inference.estimates import Estimates
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Column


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
        return cls(Predictor.population_mean, "at the subject's rows")

    @classmethod
    def at_rows(
        cls, estimates: Estimates, given: ModelFrame, source: Array, times: Array
    ) -> Self | None:
        """Do the same for new visits. Each has a time, and covariates in a row of `given`."""
        if not _depends_on_mean(estimates):
            return cls.of_rows(estimates)
        design = estimates.design
        names = [
            n
            for n in design.spec.description.mean.columns
            if n != design.spec.scale.name
        ]
        named = [name for name in names if name in given.columns]
        # A fit that was saved without its rows can still serve a mean in the time alone.
        if not named and (names or design.panels.pieces):
            return cls(partial(_overall_means, design), "averaged over the fitted rows")
        columns = {name: given.columns[name][source] for name in named}
        mean, owner = _mean_design(design, columns, times)
        where = "at the given times and covariates"
        if len(owner) > len(times):
            where += ", and averaged over the fitted rows' other covariates"
        return cls(partial(_averaged_means, mean, owner), where)

    def attach(self, predictor: Predictor, panel: Panel) -> Panel:
        """Give a panel the precision weights that make its residuals this noise."""
        if predictor.model.random is None and predictor.model.cluster is None:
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


def _overall_means(design: Design, predictor: Predictor, panel: Panel) -> Array:
    if not design.panels.pieces:
        design.panels.only(
            "Without the mean's covariates in at=, a covariance of counts"
        )
    totals = design.panels.collect(predictor.total_of_means)
    return np.full(len(panel.time), sum(totals) / design.stats.n_rows)


def _averaged_means(
    mean: Covariates, owner: Array, predictor: Predictor, panel: Panel
) -> Array:
    means = _population_means(predictor, mean, panel.effects_design[owner])
    return np.bincount(owner, means) / np.bincount(owner)


def _mean_design(
    design: Design, columns: dict[Hashable, Column], times: Array
) -> tuple[Covariates, Array]:
    """Build the mean at some visits, and say to which visit each of its rows belongs.

    A covariate that is neither given nor fixed by the time takes each fitted row's value.
    """
    spec, scale = design.spec, design.spec.scale
    columns = columns | {scale.name: scale.to_column(times)}
    owner = np.arange(len(times))
    if absent := [
        name for name in spec.description.mean.columns if name not in columns
    ]:
        table = design.visits.only("A mean count without all of its covariates").table
        known = KnownCovariates.of(design.visits, absent, scale, design.grid)
        for name, (places, values) in known.by_visit.items():
            assert design.grid is not None
            columns[name] = TimeCourse.of_visits(design.grid.times[places], values).at(
                times
            )
        if others := [name for name in absent if name not in columns]:
            check_request(
                len(times) * len(table) * (len(spec.components["mean"].names) + 4),
                f"mean counts that are averaged over {listing(others)}",
                "Give their values.",
            )
            owner, fitted = np.divmod(np.arange(len(times) * len(table)), len(table))
            columns = {name: column[owner] for name, column in columns.items()}
            columns |= {name: table.columns[name][fitted] for name in others}
    return spec.components["mean"].covariates(
        Inputs.of_columns(columns, len(owner))
    ), owner
