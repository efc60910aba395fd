"""Fitted components on any rows, with their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import frame_as_html
from jmcm.core.panel import Covariates
from jmcm.core.ragged import list_pairs
from jmcm.data.frames import column_names, has_columns
from jmcm.data.model_frame import RESPONSE
from jmcm.data.portable import PortableTables
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.multivariate.unstacking import Unstacker
from jmcm.design.newdata import (
    frame_for,
    pair_covariates,
    read_inputs,
    read_pairs,
    read_rows,
    visit_pairs,
)
from jmcm.design.pairs import Patterns, response_pairs
from jmcm.design.spec import ModelSpec
from jmcm.formula.parsing import spelling
from jmcm.formula.scope import Variable
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.band_degrees import band_inputs
from jmcm.inference.intervals.combinations import combination_errors
from jmcm.inference.intervals.estimate_set import Errors, EstimateSet
from jmcm.inference.intervals.scale import Scale
from jmcm.inference.means.grid import default_values
from jmcm.typing import Array, Data

_MOST_PICKLED = 2000  # the predictions whose covariance a pickle keeps


@dataclass(frozen=True)
class Targets:
    """The design of the complete rows to predict, with the labels of all the rows."""

    covariates: Covariates
    index: pd.Index
    kept: Array

    def fill(self, values: Array) -> Array:
        """Spread values over all the rows, with NaN for the incomplete."""
        filled = np.full((len(self.kept), *values.shape[1:]), np.nan)
        filled[self.kept] = values
        return filled


class ForecastError(NamedTuple):
    """The squared scale of a new response about its forecast, and its degrees of freedom."""

    variance: Array
    degrees: Array


class PredictionResults(PortableTables):
    """Predictions with standard errors and intervals.

    Made by `JointResults.get_prediction`. As in statsmodels, "mean" stands for the
    estimated quantity, whichever component it is.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The estimate and its standard error.
    se_obs : Series or None
        For a forecast, the standard error of a new response about it.

    Notes
    -----
    Where `JointResults.predict` gives a column for each of several responses, so do these
    attributes. `conf_int` and `summary_frame` then have a row for each, with ``response`` as
    the last level of their index.
    """

    _root: Callable[[], tuple[Array, float]] | None = None
    _quantity = "mean"
    _stacked_index: pd.Index | None = None
    _unstacker = Unstacker()

    def __init__(
        self,
        targets: Targets,
        linear: Array,
        errors: Errors,
        scale: Scale,
        noise: ForecastError | None = None,
        root: Callable[[], tuple[Array, float]] | None = None,
        quantity: str = "mean",
    ) -> None:
        self._quantity = quantity
        self._root, self._is_kept = root, targets.kept
        index, linear = targets.index, targets.fill(linear)
        errors = Errors(*map(targets.fill, errors))
        self._linear, self._errors, self._scale = linear, errors, scale
        self.predicted_mean = pd.Series(scale.values(linear), index, name="mean")
        se_mean = np.abs(scale.derivative(linear)) * errors.sd
        self.se_mean, self.se_obs = pd.Series(se_mean, index, name="mean_se"), None
        self._obs_errors = None
        if noise is not None:
            variance, df = map(targets.fill, noise)
            spread = np.sqrt(errors.sd**2 + variance)
            self._obs_errors = Errors.of(spread, np.minimum(errors.degrees, df))
            with np.errstate(divide="ignore", invalid="ignore"):
                se_obs = np.sqrt(errors.sd**2 + variance / np.maximum(1 - 2 / df, 0))
            self.se_obs = pd.Series(se_obs, index, name="obs_se")

    def __repr__(self) -> str:
        return f"Predicted {self._quantity}\n{self.summary_frame()}"

    def _repr_html_(self) -> str:
        return frame_as_html(self.summary_frame(), f"Predicted {self._quantity}")

    def __getstate__(self) -> dict[str, object]:
        # The root is computed from the fit, which a pickle of predictions should not carry.
        is_small = self._root is not None and len(self._linear) <= _MOST_PICKLED
        return super().__getstate__() | {
            "_root": partial(tuple, self._root()) if self._root and is_small else None
        }

    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return confidence intervals, formed on the scale of the linear predictor.

        Parameters
        ----------
        obs : bool, default False
            Whether to give the prediction interval of a forecast instead.
        alpha : float, default 0.05
        simultaneous : bool, default False
            Whether to return a band that covers the true values in all the rows at once.

        Returns
        -------
        DataFrame
            The lower and upper limits, as columns 0 and 1.
        """
        errors = self._obs_errors if obs else self._errors
        if errors is None:
            raise ValueError(
                "A prediction interval needs get_prediction(given=...), and a continuous "
                "response."
            )
        effects = EstimateSet(self._index, self._linear, errors, self._scale)
        if simultaneous:
            if obs or self._root is None:
                raise ValueError(
                    "A simultaneous band is for fitted values, and not for new responses. It "
                    "is also lost in a pickle of many predictions, or of an earlier release."
                )
            kept, df = self._root()
            root = np.zeros((len(self._linear), kept.shape[1]))
            root[self._is_kept] = kept
            effects = replace(effects, root=lambda: root, band_degrees=lambda: df)
        return pd.DataFrame(effects.intervals(alpha, simultaneous), effects.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, standard errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for a
            forecast also ``obs_se``, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        frame = pd.DataFrame({"mean": self._scale.values(self._linear)}, self._index)
        for name, errors in (("mean", self._errors), ("obs", self._obs_errors)):
            if errors is not None:
                limits = self.conf_int(name == "obs", alpha).to_numpy()
                frame[f"{name}_se"] = self._unstacker.flatten(
                    getattr(self, f"se_{name}")
                )
                frame[f"{name}_ci_lower"], frame[f"{name}_ci_upper"] = limits.T
        return frame

    @property
    def _index(self) -> pd.Index:
        stacked = self._stacked_index
        return self.predicted_mean.index if stacked is None else stacked


def unstacked(results: PredictionResults, unstacker: Unstacker) -> PredictionResults:
    """Put predictions for stacked rows in the shape of the user's frame."""
    if unstacker.labels is not None:
        results._unstacker = unstacker  # noqa: SLF001
        results._stacked_index = unstacker.index(results.predicted_mean.index)  # noqa: SLF001
        for name in ("predicted_mean", "se_mean", "se_obs"):
            if (values := getattr(results, name)) is not None:
                setattr(results, name, unstacker.as_columns(values))
    return results


def find_targets(
    design: Design, data: Data | None, component: str, term: str | None = None
) -> Targets:
    """Build one component's design on new data, or on the fitted rows."""
    design.spec.check_component(component)
    if data is None:
        targets = _fitted_targets(design, component)
    elif component == "dependence":
        targets = _new_pairs(design, frame_for(design.spec, component, data))
    else:
        frame = frame_for(design.spec, component, data)
        if term is not None:
            frame = _with_other_terms(design, component, term, frame)
        inputs, table = read_inputs(design.spec, component, frame)
        covariates = design.spec.components[component].covariates(inputs)
        targets = Targets(covariates, frame.index, table.kept)
    if term is None:
        return targets
    if component not in design.spec.components:
        raise ValueError("A parametric correlation has no terms. Leave out term=.")
    isolated = design.spec.components[component].isolate(targets.covariates, term)
    return Targets(isolated, targets.index, targets.kept)


def _with_other_terms(
    design: Design, component: str, term: str, frame: pd.DataFrame
) -> pd.DataFrame:
    """Fill in any columns that only the other terms need, whose values then play no part."""
    learnt = design.spec.components[component]
    own = [
        each
        for each in learnt.formula.terms
        if spelling(":".join(each)) == spelling(term)
    ]
    if not own:
        return frame
    needed = {
        v.name for code in own[0] for v in learnt.formula.expressions[code].variables
    }
    frame = frame.copy(deep=False)
    for name in set(learnt.formula.columns) - needed - set(column_names(frame)):
        variable = Variable(name)
        is_category = design.is_category(component, variable)
        frame[name] = default_values(design, variable, is_category, False)[0]
    return frame


def predict(
    estimates: Estimates, targets: Targets, component: str, linear: bool
) -> pd.Series:
    """Evaluate a component."""
    values = estimates.solution.predictor.linear(component, targets.covariates)
    scale = Scale.of(estimates.problem.model, component, linear)
    name = quantity_name(estimates, component)
    return pd.Series(targets.fill(scale.values(values)), targets.index, name=name)


def quantity_name(estimates: Estimates, component: str) -> str:
    """Name a component's values, so that an innovation variance is not taken for the total."""
    is_innovation = component == "variance" and estimates.structure.has_innovations
    return "innovation variance" if is_innovation else component


def predict_with_errors(
    estimates: Estimates, targets: Targets, component: str, linear: bool
) -> PredictionResults:
    """Evaluate a component, with standard errors."""
    values = estimates.solution.predictor.linear(component, targets.covariates)
    each_alone = sparse.eye_array(len(values), format="csr")
    errors = combination_errors(estimates, component, targets.covariates, each_alone)
    scale = Scale.of(estimates.problem.model, component, linear)
    root = partial(band_inputs, estimates, component, targets.covariates, each_alone)
    quantity = quantity_name(estimates, component)
    if estimates.describes_residuals(component):
        quantity += " of the residuals"
    return PredictionResults(
        targets,
        values,
        errors,
        scale,
        root=root,
        quantity=quantity,
    )


def _fitted_targets(design: Design, component: str) -> Targets:
    purpose = "Prediction without new data"
    visits, panel = design.visits.only(purpose), design.panels.only(purpose)
    if component == "dependence":
        return _on_pairs(design.spec, visits, panel.on_pairs())
    covariates = getattr(panel, component).take(np.argsort(visits.order))
    return Targets(
        covariates, visits.table.index, np.ones(len(visits.order), dtype=bool)
    )


def _new_pairs(design: Design, frame: pd.DataFrame) -> Targets:
    description = design.spec.description
    if not has_columns(frame, [description.groups, description.time]):
        inputs, table = read_pairs(design.spec, frame)
        return Targets(pair_covariates(design.spec, inputs), frame.index, table.kept)
    names = [v.name for v in design.spec.pair_variables if v.role != "pair"]
    names += description.responses.keys if description.responses else []
    table = read_rows(design.spec, frame, [description.time, *names], grouped=True)
    visits = Visits.of(
        table, description.time, allow_ties=design.spec.requirements.allows_ties
    )
    if design.spec.schedule is not None and design.spec.requirements.counts_visits:
        visits = design.spec.schedule.place(visits)
    covariates = visit_pairs(design.spec, Patterns.unshared(visits))
    return _on_pairs(design.spec, visits, covariates)


def _on_pairs(spec: ModelSpec, visits: Visits, covariates: Covariates) -> Targets:
    later, earlier = list_pairs(visits.starts, visits.sizes)
    labels = visits.table.labels
    levels: list[Any] = [
        labels[visits.subject[later]],
        visits.time[later],
        visits.time[earlier],
    ]
    names = [labels.name, "later", "earlier"]
    if visits.which is not None:
        pairs = response_pairs(spec.labels, visits.which[later], visits.which[earlier])
        levels.append(np.asarray(pairs))
        names.append(RESPONSE)
    index = pd.MultiIndex.from_arrays(levels, names=names)
    if spec.labels and spec.requirements.has_formula:
        is_linked = Patterns.unshared(visits).is_linked(spec.description.most_steps)
        index, covariates = index[is_linked], covariates.take(np.flatnonzero(is_linked))
    return Targets(covariates, index, np.ones(len(index), dtype=bool))
