"""Forecasts of a normal or t response, which are linear in the given residuals.

Each row is forecast from the covariance of the given rows, that row, and the visits that
would have come between. A Cholesky model's covariance depends on which visits are listed,
so the other rows that are asked for must play no part.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.core.panel import Covariates, Panel
from jmcm.core.stacks import gram
from jmcm.design.attendance import new_panel
from jmcm.design.newdata import (
    read_response,
    row_covariates,
)
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.band_degrees import band_inputs
from jmcm.inference.intervals.combinations import combination_errors
from jmcm.inference.intervals.scale import Scale
from jmcm.prediction.components import ForecastError, PredictionResults, Targets
from jmcm.prediction.history import ForecastRows
from jmcm.prediction.mixtures import Mixtures
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array

_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class LinearForecast:
    """Conditional means and scales.

    Attributes
    ----------
    targets : Targets
        The mean's design on the given rows and then the new, with the new rows' labels.
    values : ndarray
    noise : ForecastError
    sensitivity : sparse array
        The derivative of each forecast in the linear predictor of each of those rows.
    """

    estimates: Estimates
    rows: ForecastRows
    targets: Targets
    values: Array
    noise: ForecastError
    sensitivity: sparse.csr_array

    @classmethod
    def of(cls, estimates: Estimates, rows: ForecastRows) -> Self:
        design, predictor = estimates.design, estimates.predictor
        history, new, both, sizes = rows.history, rows.new, rows.both, rows.sizes
        n_given = len(history.table)

        covariates: Covariates = row_covariates(design.spec, "mean", both)
        linear = predictor.linear("mean", covariates)
        mean = predictor.at_linear(linear)
        response = read_response(design.spec, history.table)
        resid = predictor.model.standardize(response, linear[:n_given])[0]
        weights, variances, distances = _condition(estimates, rows, resid)
        # Under the t, large earlier residuals widen the forecast's interval.
        direct = predictor.model.direct("given=")
        if (precisions := direct.weights(distances, sizes, predictor.own)) is not None:
            variances /= precisions
        own = sparse.eye_array(len(new))
        slopes = Scale.of(predictor.model, "mean", linear=False).derivative(linear)
        forecast = cls(
            estimates,
            rows,
            Targets(covariates, rows.index, new.kept),
            mean[n_given:] + weights @ resid,
            ForecastError(variances, predictor.nu + sizes),
            sparse.csr_array(
                sparse.hstack([-weights, own]) @ sparse.diags_array(slopes)
            ),
        )
        if design.spec.cluster_random is None:
            return forecast
        return forecast._with_clusters(response, weights, slopes)

    def _with_clusters(
        self, response: Array, weights: sparse.csr_array, slopes: Array
    ) -> Self:
        """Add the cluster's effects, as predicted from all of its given rows."""
        spec, predictor = self.estimates.spec, self.estimates.predictor
        history, new = self.rows.history, self.rows.new
        given = history.table
        effects, of_new = predictor.model.cluster, spec.cluster_design(new)
        assert effects is not None and of_new is not None
        assert given.cluster_labels is not None and new.cluster_labels is not None
        # The last entry stands for a cluster with no given rows, which keeps the prior.
        n_given, n_effects = len(given), effects.size
        means = np.zeros((len(given.cluster_labels) + 1, n_effects))
        covariances = np.tile(
            gram(effects.root(predictor.block("cluster"))), (len(means), 1, 1)
        )
        linear = self.targets.covariates.linear
        in_mean = np.zeros((*means.shape, linear.shape[1]))
        if n_given:
            order = history.order
            panel = replace(
                new_panel(spec, history),
                mean=self.targets.covariates.take(order),
                response=response[order],
            )
            means[:-1], covariances[:-1] = predictor.cluster_effects(panel)
            gain = _gain(predictor, panel, covariances[:-1])
            moved = gain.T[:, None] * (linear[order].T * slopes[order])
            in_mean[:-1] = np.moveaxis(panel.sum_by_unit(moved), -1, 0)
            of_new = of_new - weights @ spec.cluster_design(given)
        cluster = given.cluster_labels.get_indexer(new.cluster_labels)[new.cluster]
        spread = np.einsum("jr,jrs,js->j", of_new, covariances[cluster], of_new)
        through_effects = np.einsum("jr,jra->ja", of_new, in_mean[cluster])
        return replace(
            self,
            targets=replace(
                self.targets,
                covariates=Covariates.of(self.sensitivity @ linear - through_effects),
            ),
            values=self.values + np.sum(of_new * means[cluster], axis=1),
            noise=self.noise._replace(variance=self.noise.variance + spread),
            sensitivity=sparse.eye_array(len(new), format="csr"),
        )

    def labelled(self) -> pd.Series:
        return pd.Series(
            self.targets.fill(self.values), self.targets.index, name="mean"
        )

    def mixtures(self) -> Mixtures:
        return Mixtures.single(
            self.values, np.sqrt(self.noise.variance), self.noise.degrees
        )

    def with_errors(self) -> PredictionResults:
        estimates, targets = self.estimates, self.targets
        errors = combination_errors(
            estimates, "mean", targets.covariates, self.sensitivity
        )
        root = partial(
            band_inputs, estimates, "mean", targets.covariates, self.sensitivity
        )
        return PredictionResults(
            targets, self.values, errors, Scale(), self.noise, root
        )


def _gain(predictor: Predictor, panel: Panel, covariances: Array) -> Array:
    """Return the weight of each residual in the predicted effects of its cluster."""
    assert panel.cluster_random is not None
    factors = predictor.block_cholesky(panel.given_clusters())
    of_rows = covariances[np.repeat(panel.units, panel.sizes)]
    return np.einsum("jrs,sj->jr", of_rows, factors.solve(panel.cluster_random.T))


def _condition(
    estimates: Estimates, rows: ForecastRows, resid: Array
) -> tuple[sparse.csr_array, Array, Array]:
    """Return each new row's weights on the given residuals, its variance, and their r'Σ⁻¹r."""
    n_given, n_new, design = len(resid), len(rows.new), estimates.design
    known, (variances, distances) = rows.repeats(estimates), np.zeros((2, n_new))
    is_open = known < 0
    entries = [(np.ones(n_new)[~is_open], np.flatnonzero(~is_open), known[~is_open])]
    longest = len(design.grid.times) if design.grid else design.stats.most_rows
    cells = (
        32 * (rows.sizes + 1) if design.spec.is_serial else (rows.sizes + longest) ** 2
    )
    chunk_of = np.where(is_open, np.cumsum(cells) // _CHUNK_CELLS, -1)
    for chunk in np.unique(chunk_of[is_open]):
        is_here = chunk_of == chunk
        (owner, source), new = rows.pairs(is_here), n_given + np.flatnonzero(is_here)
        chosen, owners = np.append(source, new), np.append(owner, new)
        given = np.append(resid[source], np.zeros(len(new)))
        # The new row's own row of Σ⁻¹ holds its regression on the others.
        visits, panel = rows.as_subjects(estimates, chosen, owners)
        factors = estimates.predictor.block_cholesky(panel.given_clusters())
        solved = factors.solve(np.array([chosen == owners, given])[:, visits.order])
        precision, solved = visits.to_user_order(solved.T).T
        variances[is_here] = 1 / precision[len(source) :]
        weight = -precision[: len(source)] * variances[owner - n_given]
        entries.append((weight, owner - n_given, source))
        whole = np.bincount(owners - n_given, given * solved, n_new)[is_here]
        distances[is_here] = whole - solved[len(source) :] ** 2 * variances[is_here]
    weight, target, source = map(np.concatenate, zip(*entries, strict=True))
    return (
        sparse.csr_array((weight, (target, source)), (n_new, n_given)),
        variances,
        distances,
    )
