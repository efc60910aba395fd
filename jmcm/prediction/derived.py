"""Predictions that depend on more than the mean's coefficients, by the delta method."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import pandas as pd
from scipy import sparse

from jmcm.data.labels import class_index, with_classes
from jmcm.design.newdata import effects_design, frame_for
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.band_degrees import band_inputs
from jmcm.inference.intervals.combinations import ALL, combination_errors, linearized
from jmcm.inference.intervals.scale import Scale
from jmcm.observations.margins.links import on_link_scale
from jmcm.prediction.components import (
    ForecastError,
    PredictionResults,
    Targets,
    find_targets,
)
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Data

#: The value of ``component`` that gives the classes of an ordinal response.
PROBABILITIES = "probabilities"


@dataclass(frozen=True)
class Derived:
    """A function of all the parameters, on some rows.

    Attributes
    ----------
    function : callable
        Gives the rows' means, and then any probabilities of classes, as columns.
    classes : tuple
        The classes to report. With none, the mean is reported.
    has_link : bool
        Whether intervals are formed on the scale of the link.
    """

    estimates: Estimates
    targets: Targets
    function: Callable[[Predictor], Array]
    classes: tuple[Hashable, ...] = ()
    has_link: bool = False
    noise: ForecastError | None = None

    @classmethod
    def of_means(
        cls, estimates: Estimates, data: Data | None, component: str, population: bool
    ) -> Self:
        """Predict a subject whose effects are 0, or the average over the population."""
        targets = find_targets(estimates.design, data, "mean")
        effects, classes = None, classes_for(estimates, component)
        if population and estimates.is_subject_specific:
            effects = _effects_on(estimates, data)[targets.kept]

        def function(predictor: Predictor) -> Array:
            sd = None if effects is None else predictor.effects_sd(effects)
            return predictor.expected(predictor.linear("mean", targets.covariates), sd)

        has_link = bool(classes) or not estimates.observation.is_ordinal
        return cls(estimates, targets, function, classes, has_link)

    def values(self, predictor: Predictor) -> Array:
        """Return the reported columns under some parameters."""
        found = self.function(predictor)
        return found[:, 1:] if self.classes else found[:, :1]

    def labelled(self) -> pd.Series | pd.DataFrame:
        values = self.targets.fill(self.values(self.estimates.predictor))
        if self.classes:
            return pd.DataFrame(values, self.targets.index, class_index(self.classes))
        return pd.Series(values[:, 0], self.targets.index, name="mean")

    def with_errors(self) -> PredictionResults:
        estimates, targets, model = (
            self.estimates,
            self.targets,
            self.estimates.problem.model,
        )
        link = model.link if self.has_link else None
        scale = Scale(limits=(0, 1) if self.classes else model.observation.limits)
        if link is not None:
            scale = Scale.of(model, "mean", linear=False)
        design = linearized(estimates, lambda at: on_link_scale(link, self.values(at)))
        if self.classes:
            index = with_classes(targets.index, self.classes)
            targets = replace(
                targets, index=index, kept=targets.kept.repeat(len(self.classes))
            )
        rows = (
            estimates,
            ALL,
            design,
            sparse.eye_array(len(design.linear), format="csr"),
        )
        return PredictionResults(
            targets,
            design.predict(estimates.solution.params),
            combination_errors(*rows),
            scale,
            self.noise,
            partial(band_inputs, *rows),
            PROBABILITIES if self.classes else "mean",
        )


def is_derived(
    estimates: Estimates, component: str, *, linear: bool, population: bool
) -> bool:
    """Return True unless a prediction is a fixed function of one linear predictor."""
    if linear and (population or component == PROBABILITIES):
        raise ValueError(
            "population=True and component='probabilities' are on the scale of the "
            "response, so they take no term or linear."
        )
    if population and component not in ("mean", PROBABILITIES):
        raise ValueError(
            "population=True averages the mean or the probabilities, and no other component."
        )
    is_plain = not (
        estimates.observation.is_ordinal
        or (population and estimates.is_subject_specific)
    )
    return component == PROBABILITIES or (
        component == "mean" and not linear and not is_plain
    )


def classes_for(estimates: Estimates, component: str) -> tuple[Hashable, ...]:
    """Return the classes that a component asks for."""
    if component != PROBABILITIES:
        return ()
    if not estimates.observation.is_ordinal:
        raise ValueError(
            "component='probabilities' needs family='ordinal'. For a binomial response the "
            "mean is the probability."
        )
    return estimates.observation.classes


def _effects_on(estimates: Estimates, data: Data | None) -> Array:
    if data is None:
        visits, panel = estimates.rows("Prediction without new data")
        return visits.to_user_order(panel.effects_design)
    return effects_design(estimates.spec, frame_for(estimates.spec, "mean", data))
