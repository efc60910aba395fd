"""Forecasts of a subject's unobserved visits from its observed ones.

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

from jmcm.core.panel import Covariates
from jmcm.core.ragged import ranges
from jmcm.core.stacks import gram
from jmcm.data.columns import check_spelling, join_columns
from jmcm.data.model_frame import ModelFrame
from jmcm.data.visits import Visits
from jmcm.design.attendance import new_panel
from jmcm.design.newdata import (
    check_has_clusters,
    new_frames,
    pair_covariates,
    read_response,
    read_rows,
    read_visits,
    row_covariates,
)
from jmcm.design.pairs import LAG
from jmcm.formula.expression import Inputs
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.band_degrees import band_inputs
from jmcm.inference.intervals.combinations import combination_errors
from jmcm.inference.intervals.scale import Scale
from jmcm.prediction.clusters import ClusterPosterior
from jmcm.prediction.components import Noise, PredictionResults, Targets
from jmcm.prediction.horizon import forecast_panel
from jmcm.typing import Array, Data

_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class Forecast:
    """Conditional means and scales.

    Attributes
    ----------
    targets : Targets
        The mean's design on the given rows and then the new, with the new rows' labels.
    values : ndarray
    noise : Noise
    sensitivity : sparse array
        The derivative of each forecast in the linear predictor of each of those rows.
    """

    targets: Targets
    values: Array
    noise: Noise
    sensitivity: sparse.csr_array

    @classmethod
    def of(cls, estimates: Estimates, data: Data | None, given: Data) -> Self:
        design, description, predictor = (
            estimates.design,
            estimates.spec.description,
            estimates.solution.predictor,
        )
        if data is None:
            raise ValueError("With given=, pass the rows to forecast as data.")
        frame, known = new_frames(design.spec, data, given)
        names = [description.time, *description.covariate_columns]
        for each in (frame, known):
            check_has_clusters(design.spec, each)
        new = read_rows(design.spec, frame, names, grouped=True)
        history = read_visits(design.spec, known, description.response_columns)
        both = _join(history.table, new)
        n_given = len(history.table)

        covariates: Covariates = row_covariates(design.spec, "mean", both)
        linear = predictor.linear("mean", covariates)
        mean = predictor.at_linear(linear)
        response = read_response(design.spec, history.table)
        resid = predictor.model.standardize(response, linear[:n_given])[0]
        weights, variances, distances = _condition(estimates, history, both, resid)
        # Under the t, large earlier residuals widen the forecast's interval.
        direct = predictor.model.direct("given=")
        counts = np.bincount(history.table.subject, minlength=len(both.labels))
        sizes = counts[both.subject[n_given:]]
        if (precisions := direct.weights(distances, sizes, predictor.own)) is not None:
            variances /= precisions
        own = sparse.eye_array(len(new))
        slopes = Scale.of(predictor.model, "mean", linear=False).derivative(linear)
        forecast = cls(
            Targets(covariates, frame.index, new.kept),
            mean[n_given:] + weights @ resid,
            Noise(variances, predictor.nu + sizes),
            sparse.csr_array(
                sparse.hstack([-weights, own]) @ sparse.diags_array(slopes)
            ),
        )
        if design.spec.cluster_random is None:
            return forecast
        return forecast.with_clusters(estimates, history, new, resid, weights, slopes)

    def with_clusters(
        self,
        estimates: Estimates,
        history: Visits,
        new: ModelFrame,
        resid: Array,
        weights: sparse.csr_array,
        slopes: Array,
    ) -> Self:
        """Add the cluster's effects, as predicted from all of its given rows."""
        spec, predictor, given = estimates.spec, estimates.predictor, history.table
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
            panel, order = new_panel(spec, history), history.order
            posterior = ClusterPosterior.of(predictor, panel, resid[order])
            means[:-1], covariances[:-1] = posterior.mean, posterior.covariance
            moved = posterior.gain.T[:, None] * (linear[order].T * slopes[order])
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

    def as_series(self) -> pd.Series:
        return pd.Series(
            self.targets.fill(self.values), self.targets.index, name="mean"
        )

    def with_errors(self, estimates: Estimates) -> PredictionResults:
        targets = self.targets
        errors = combination_errors(
            estimates, "mean", targets.covariates, self.sensitivity
        )
        root = partial(
            band_inputs, estimates, "mean", targets.covariates, self.sensitivity
        )
        return PredictionResults(
            targets, self.values, errors, Scale(), self.noise, root
        )


def _join(given: ModelFrame, new: ModelFrame) -> ModelFrame:
    """Put the new rows under the given ones. New subjects are numbered after those."""
    unseen = new.labels[given.labels.get_indexer(new.labels) < 0]
    labels = pd.Index(
        [*given.labels, *unseen], name=new.labels.name, tupleize_cols=False
    )
    check_spelling(labels.tolist(), labels.name)
    columns = {n: join_columns(given.columns[n], c) for n, c in new.columns.items()}
    subject = np.concatenate(
        [given.subject, labels.get_indexer(new.labels)[new.subject]]
    )
    index = pd.RangeIndex(len(subject))
    return ModelFrame(columns, index, np.ones(len(index), dtype=bool), subject, labels)


def _condition(
    estimates: Estimates, history: Visits, both: ModelFrame, resid: Array
) -> tuple[sparse.csr_array, Array, Array]:
    """Return each new row's weights on the given residuals, its variance, and their r'Σ⁻¹r."""
    n_given = len(history.table)
    time = both.times(estimates.spec.description.time)
    counts = np.zeros(len(both.labels), dtype=int)
    counts[: len(history.sizes)] = history.sizes
    new = np.arange(n_given, len(both))
    sizes = counts[both.subject[new]]
    owner = np.repeat(new, sizes)
    source = history.order[
        ranges((np.cumsum(counts) - counts)[both.subject[new]], sizes)
    ]

    weight, (variances, distances) = np.zeros(len(source)), np.zeros((2, len(new)))
    is_open = np.ones(len(new), dtype=bool)
    tied = np.flatnonzero(time[source] == time[owner])
    # A visit that was observed is its own forecast.
    weight[tied[~_ties_differ(estimates, both, owner[tied])]] = 1.0
    is_open[owner[weight == 1] - n_given] = False

    design = estimates.design
    longest = len(design.grid.times) if design.grid else design.stats.most_rows
    cells = 32 * (sizes + 1) if design.spec.is_serial else (sizes + longest) ** 2
    chunk_of = np.where(is_open, np.cumsum(cells) // _CHUNK_CELLS, -1)
    for chunk in np.unique(chunk_of[is_open]):
        is_here = chunk_of == chunk
        used = np.repeat(is_here, sizes)
        rows = np.concatenate([source[used], new[is_here]])
        owners = np.concatenate([owner[used], new[is_here]])
        known = np.append(resid[source[used]], np.zeros(is_here.sum()))
        precision, solved = _solve(estimates, both, rows, owners, known)
        variances[is_here] = 1 / precision[used.sum() :]
        weight[used] = -precision[: used.sum()] * variances[owner[used] - n_given]
        whole = np.bincount(owners - n_given, known * solved, len(new))[is_here]
        distances[is_here] = whole - solved[used.sum() :] ** 2 * variances[is_here]
    shape = (len(new), n_given)
    return (
        sparse.csr_array((weight, (owner - n_given, source)), shape),
        variances,
        distances,
    )


def _solve(
    estimates: Estimates, both: ModelFrame, rows: Array, owners: Array, resid: Array
) -> Array:
    """Treat each new row and its history as a subject. Return that row of Σ⁻¹, and Σ⁻¹r."""
    distinct, subject = np.unique(owners, return_inverse=True)
    table = replace(
        both,
        columns={name: column[rows] for name, column in both.columns.items()},
        index=pd.RangeIndex(len(rows)),
        subject=subject,
        labels=both.labels[both.subject[distinct]],
    )
    visits = Visits.of(table, estimates.spec.description.time, allow_ties=True)
    is_new = (rows == owners)[visits.order]
    panel = forecast_panel(
        estimates.design,
        visits,
        np.flatnonzero(is_new),
        has_innovations=estimates.structure.has_innovations,
    )
    block_cholesky = estimates.solution.predictor.block_cholesky(panel.given_clusters())
    solved = block_cholesky.solve(np.array([is_new, resid[visits.order]]))
    return visits.to_user_order(solved.T).T


def _ties_differ(estimates: Estimates, both: ModelFrame, rows: Array) -> Array:
    """Return True if a second response at the time of each row could differ from it."""
    spec = estimates.spec
    if not estimates.structure.allows_ties or spec.requirements.has_formula:
        return np.zeros(len(rows), dtype=bool)
    values = {variable: both.columns[variable.name][rows] for variable in spec.groups}
    at_no_lag = pair_covariates(
        spec, Inputs(values | {LAG: np.zeros(len(rows))}, len(rows))
    )
    return estimates.solution.predictor.linear("dependence", at_no_lag) < 1
