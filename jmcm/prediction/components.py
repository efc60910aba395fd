"""Fitted components on any rows, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.arguments import check_choice
from jmcm.core.batch import COMPONENTS
from jmcm.core.panel import Covariates
from jmcm.core.ragged import list_pairs
from jmcm.data.frames import column_names
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.newdata import (
    frame_for,
    pair_covariates,
    pair_variables,
    read_pairs,
    read_rows,
    row_covariates,
    visit_pairs,
)
from jmcm.design.pairs import Patterns
from jmcm.inference.estimates import Estimates, critical_value
from jmcm.solvers.problem import ResponseModel
from jmcm.structures.correlation.base import Correlation
from jmcm.typing import Array, Data

_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class Targets:
    """The complete ones of the rows to predict, and the labels of all of them."""

    covariates: Covariates
    index: pd.Index
    kept: Array

    def fill(self, values: Array) -> Array:
        """Spread values over all the rows, with NaN for the incomplete."""
        filled = np.full((len(self.kept), *values.shape[1:]), np.nan)
        filled[self.kept] = values
        return filled


@dataclass(frozen=True)
class Scale:
    """From a linear predictor to the quantity that is reported."""

    function: Callable[[Array], Array] = np.positive
    derivative: Callable[[Array], Array] = np.ones_like
    limits: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, model: ResponseModel, component: str, linear: bool) -> "Scale":
        structure = model.structure
        if component == "dependence" and isinstance(structure, Correlation):
            return cls(limits=(0.0 if structure.is_nonnegative else -1.0, 1.0))
        if component == "variance" and not linear:
            return cls(np.exp, np.exp)
        if component == "mean" and not linear and model.link is not None:
            return cls(model.link.inverse, model.link.inverse_deriv)
        return cls()


class PredictionResults:
    """Predictions with standard errors and pointwise intervals.

    Made by `JointResults.get_prediction`. As in statsmodels, "mean" stands for the
    estimated quantity, whichever component it is.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The estimate and its standard error.
    se_obs : Series or None
        For a forecast, the standard error of a new response about it.
    """

    def __init__(
        self,
        index: pd.Index,
        linear: Array,
        sd: Array,
        degrees: Array,
        scale: Scale,
        noise_variance: Array | None = None,
    ) -> None:
        self._linear, self._sd, self._degrees, self._scale = linear, sd, degrees, scale
        self.predicted_mean = pd.Series(scale.function(linear), index, name="mean")
        self.se_mean = pd.Series(
            np.abs(scale.derivative(linear)) * sd, index, name="mean_se"
        )
        self.se_obs = None
        if noise_variance is not None:
            self.se_obs = pd.Series(
                np.sqrt(sd**2 + noise_variance), index, name="obs_se"
            )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Give pointwise intervals, formed on the scale of the linear predictor.

        Parameters
        ----------
        obs : bool, default False
            Whether to give the prediction interval of a forecast instead.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The lower and upper limits, as columns 0 and 1.
        """
        sd = self._sd
        if obs:
            if self.se_obs is None:
                raise ValueError(
                    "A prediction interval needs get_prediction(given=...)."
                )
            sd = self.se_obs.to_numpy()
        margin = np.outer(critical_value(alpha, self._degrees) * sd, [-1, 1])
        limits = self._scale.function(self._linear[:, None] + margin)
        limits = np.clip(np.sort(limits, axis=1), *self._scale.limits)
        return pd.DataFrame(limits, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate estimates, errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; for a
            forecast also ``obs_se``, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        frame = self.predicted_mean.to_frame()
        for name, errors in (("mean", self.se_mean), ("obs", self.se_obs)):
            if errors is not None:
                limits = self.conf_int(name == "obs", alpha).to_numpy()
                frame[f"{name}_se"] = errors.to_numpy()
                frame[f"{name}_ci_lower"], frame[f"{name}_ci_upper"] = limits.T
        return frame


def find_targets(
    design: Design, data: "Data | None", component: str, term: str | None = None
) -> Targets:
    """Build one component's design on new data, or on the fitted rows."""
    check_choice("component", component, COMPONENTS)
    if data is None:
        targets = _fitted_targets(design, component)
    elif component == "dependence":
        targets = _new_pairs(design, frame_for(design.spec, component, data))
    else:
        frame = frame_for(design.spec, component, data)
        table = read_rows(
            design.spec, frame, design.spec.components[component].formula.columns
        )
        targets = Targets(
            row_covariates(design.spec, component, table), frame.index, table.kept
        )
    if term is None:
        return targets
    if component not in design.spec.components:
        raise ValueError("A parametric correlation has no terms. Leave out term=.")
    isolated = design.spec.components[component].isolate(targets.covariates, term)
    return Targets(isolated, targets.index, targets.kept)


def predict(
    estimates: Estimates, targets: Targets, component: str, linear: bool
) -> pd.Series:
    """Evaluate a component."""
    values = estimates.solution.predictor.linear(component, targets.covariates)
    scale = Scale.of(estimates.problem.model, component, linear)
    return pd.Series(
        targets.fill(scale.function(values)), targets.index, name=component
    )


def predict_with_errors(
    estimates: Estimates, targets: Targets, component: str, linear: bool
) -> PredictionResults:
    """Evaluate a component, with the errors that its estimation leaves."""
    values = estimates.solution.predictor.linear(component, targets.covariates)
    each_alone = sparse.eye_array(len(values), format="csr")
    sd, degrees = combination_errors(
        estimates, component, targets.covariates, each_alone
    )
    scale = Scale.of(estimates.problem.model, component, linear)
    values, sd, degrees = map(targets.fill, (values, sd, degrees))
    return PredictionResults(targets.index, values, sd, degrees, scale)


def combination_errors(
    estimates: Estimates, component: str, at: Covariates, combinations: sparse.csr_array
) -> tuple[Array, Array]:
    """Give the errors, and their degrees, of sparse combinations of linear predictors."""
    if component in estimates.solution.curves:
        sd = _kernel_errors(estimates, component, at, combinations)
        return sd, np.full(len(sd), float(estimates.uncertainty.df))
    slopes, structure = at.linear, estimates.structure
    part = estimates.parametrization.slice_of(component)
    if component == "dependence" and isinstance(structure, Correlation):
        slopes = structure.at_lags(at.linear[:, 0], estimates.solution.params[part])[
            1
        ].T
    contrasts = np.zeros((combinations.shape[0], len(estimates.values)))
    contrasts[:, part] = combinations @ slopes
    return estimates.uncertainty.sd(contrasts), estimates.uncertainty.degrees(contrasts)


def _kernel_errors(
    estimates: Estimates, component: str, at: Covariates, combinations: sparse.csr_array
) -> Array:
    """Treat the curve as the linear smoother that it is, a few targets at a time."""
    curve, (_, panel) = estimates.solution.curves[component], estimates.rows("kernel()")
    resid = curve.resid
    is_model_based = estimates.cov_type == "naive" and component == "mean"
    block_cholesky = (
        estimates.solution.predictor.block_cholesky(panel) if is_model_based else None
    )
    sd = np.empty(combinations.shape[0])
    widest = np.diff(combinations.indptr).max(initial=1)
    step = max(_CHUNK_CELLS // (len(resid) * widest), 1)
    for begin in range(0, len(sd), step):
        chunk = combinations[begin : begin + step]
        used = np.unique(chunk.indices)
        weights = chunk[:, used] @ curve.weights(at.take(used))
        if block_cholesky is not None:
            shares = block_cholesky.apply(lambda cholesky: cholesky.root.mT, weights)
        else:
            shares = np.add.reduceat(weights * resid, panel.starts, axis=1)
        sd[begin : begin + step] = np.linalg.norm(shares, axis=1)
    return sd


def _fitted_targets(design: Design, component: str) -> Targets:
    purpose = "Prediction without new data"
    visits, panel = design.visits.only(purpose), design.panels.only(purpose)
    if component == "dependence":
        return _on_pairs(visits, panel.on_pairs())
    covariates = getattr(panel, component).take(np.argsort(visits.order))
    return Targets(
        covariates, visits.table.index, np.ones(len(visits.order), dtype=bool)
    )


def _new_pairs(design: Design, frame: pd.DataFrame) -> Targets:
    description = design.spec.description
    if not {description.groups, description.time} <= set(column_names(frame)):
        inputs, table = read_pairs(design.spec, frame)
        return Targets(pair_covariates(design.spec, inputs), frame.index, table.kept)
    names = [v.name for v in pair_variables(design.spec) if v.role != "pair"]
    table = read_rows(design.spec, frame, [description.time, *names], grouped=True)
    visits = Visits.of(
        table, description.time, allow_ties=design.spec.requirements.allows_ties
    )
    return _on_pairs(visits, visit_pairs(design.spec, Patterns.unshared(visits)))


def _on_pairs(visits: Visits, covariates: Covariates) -> Targets:
    later, earlier = list_pairs(np.cumsum(visits.sizes) - visits.sizes, visits.sizes)
    labels = visits.table.labels
    index = pd.MultiIndex.from_arrays(
        [labels[visits.subject[later]], visits.time[later], visits.time[earlier]],
        names=[labels.name, "later", "earlier"],
    )
    return Targets(covariates, index, np.ones(len(index), dtype=bool))
