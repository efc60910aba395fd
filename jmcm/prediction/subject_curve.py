"""A subject's own curve x'β + z'b, with the uncertainty of its random effects."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level
from jmcm.core.panel import Covariates, Panel
from jmcm.core.stacks import gram
from jmcm.design.attendance import new_panel
from jmcm.design.newdata import read_response, row_covariates
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.band_degrees import band_inputs
from jmcm.inference.intervals.combinations import ALL, combination_errors, linearized
from jmcm.inference.intervals.estimate_set import Errors
from jmcm.inference.intervals.scale import Scale
from jmcm.prediction.cluster_intercepts import slopes_on_intercept
from jmcm.prediction.components import PredictionResults, Targets
from jmcm.prediction.history import ForecastRows
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Data

#: The value of ``component`` that gives a subject's own curve.
SUBJECT = "subject"


class _Level(NamedTuple):
    """The effects of the subjects or of the clusters, as they enter the new rows.

    Attributes
    ----------
    design : ndarray
    unit : ndarray
        Numbers the new rows' subjects or clusters.
    place : ndarray
        The place of each among those that have given rows, or −1.
    """

    design: Array
    unit: Array
    place: Array

    def on_rows(self, posterior: Array | None, prior: Array) -> Array:
        """Give each new row its unit's moment, which is the prior one if nothing is given."""
        known = np.empty((0, *prior.shape)) if posterior is None else posterior
        return np.concatenate([known, prior[None]])[self.place]


@dataclass(frozen=True)
class SubjectCurve:
    """The curves of some subjects at new rows. `history` holds any given rows."""

    estimates: Estimates
    rows: ForecastRows
    targets: Targets
    history: Panel | None
    subjects: _Level | None
    clusters: _Level | None
    scale: Scale

    @classmethod
    def of(cls, estimates: Estimates, data: Data, given: Data, linear: bool) -> Self:
        _check_model(estimates, linear)
        spec, rows = estimates.spec, ForecastRows.of(estimates, data, given)
        known, new, order = rows.history.table, rows.new, rows.history.order
        n_given, covariates = len(known), row_covariates(spec, "mean", rows.both)
        if (
            n_given
            and len(new)
            and not rows.sizes.any()
            and spec.cluster_random is None
        ):
            warnings.warn(
                "None of the subjects to predict has a row in given=, so each gets "
                f"effects of zero. Check the values of {spec.description.groups!r}.",
                SpecificationWarning,
                stacklevel=caller_level(),
            )
        history = subjects = clusters = None
        if n_given:
            history = replace(
                new_panel(spec, rows.history),
                mean=covariates.take(order),
                response=read_response(spec, known)[order],
            )
        if spec.random is not None:
            unit = rows.both.subject[n_given:]
            design = spec.by_row(rows.both)["random"][n_given:]
            subjects = _Level(design, unit, np.where(rows.sizes > 0, unit, -1))
        if (of_clusters := spec.cluster_design(new)) is not None:
            assert known.cluster_labels is not None and new.cluster_labels is not None
            assert new.cluster is not None
            place = known.cluster_labels.get_indexer(new.cluster_labels)[new.cluster]
            clusters = _Level(of_clusters, new.cluster, place)
        scale = Scale()
        if estimates.is_subject_specific and not linear:
            scale = Scale.of(estimates.problem.model, "mean", linear=False)
        at_new = covariates.take(n_given + np.arange(len(new)))
        targets = Targets(at_new, rows.index, new.kept)
        return cls(estimates, rows, targets, history, subjects, clusters, scale)

    def labelled(self) -> pd.Series:
        values = self.scale.values(self._values(self.estimates.predictor))
        return pd.Series(self.targets.fill(values), self.targets.index, name=SUBJECT)

    def with_errors(self) -> PredictionResults:
        estimates, predictor = self.estimates, self.estimates.predictor
        if "mean" in estimates.solution.curves:
            raise ValueError(
                "A subject's curve has no standard errors under a kernel() mean, which has no "
                "parameters. Use predict, or write the term with ps() or spline()."
            )
        values, shares = self._values(predictor), self._shares()
        design: Covariates = linearized(estimates, self._values)
        inputs = (estimates, ALL, design, sparse.eye_array(len(values), format="csr"))
        sampling = combination_errors(*inputs)
        variance = sum(np.sum(root**2, axis=1) for root, _ in shares)
        # Under the t the effects have a conditional t, whose scale is less than its sd.
        degrees = predictor.nu + self.rows.sizes
        errors = Errors(
            np.sqrt(sampling.sd**2 + variance),
            np.minimum(sampling.degrees, degrees),
            np.zeros(len(values)),
            np.sqrt(sampling.sd**2 + variance * (1 - 2 / degrees)),
            degrees,
        )

        def band() -> tuple[Array, float]:
            root, df = band_inputs(*inputs)
            return np.hstack([root, *(_by_unit(*share) for share in shares)]), df

        return PredictionResults(
            self.targets,
            values,
            errors,
            self.scale,
            root=band,
            quantity="curve of the subject",
        )

    def _values(self, predictor: Predictor) -> Array:
        """Return the curves, on the scale of the link if the effects are inside it."""
        values = predictor.linear("mean", self.targets.covariates)
        if not self.estimates.is_subject_specific:
            values = predictor.at_linear(values)
        for level, posterior in (
            (self.subjects, predictor.effects),
            (self.clusters, predictor.cluster_effects),
        ):
            if level is not None and self.history is not None:
                means = level.on_rows(
                    posterior(self.history)[0], np.zeros(level.design.shape[1])
                )
                values = values + np.vecdot(level.design, means)
        return values

    def _shares(self) -> list[tuple[Array, Array]]:
        """Split the effects' error into independent parts: a root and units for each."""
        predictor, history = self.estimates.predictor, self.history
        subjects, clusters, shares = self.subjects, self.clusters, []
        if subjects is not None:
            own = subjects.on_rows(
                None if history is None else predictor.effects(history)[1],
                _prior(predictor, "random") * self._prior_inflation(),
            )
        if clusters is not None:
            shared = clusters.on_rows(
                None if history is None else predictor.cluster_effects(history)[1],
                _prior(predictor, "cluster"),
            )
            design = clusters.design
            if subjects is not None and history is not None:
                # An error in the cluster's effects is partly undone by the subject's.
                slopes = _slopes_on_clusters(predictor, history)
                slopes = subjects.on_rows(slopes, np.zeros(slopes.shape[1:]))
                own = own - slopes @ shared @ slopes.mT
                design = design - np.einsum("jq,jqr->jr", subjects.design, slopes)
            shares.append((_root_along(design, shared), clusters.unit))
        if subjects is not None:
            shares.append((_root_along(subjects.design, own), subjects.unit))
        return shares

    def _prior_inflation(self) -> float:
        """Return the ratio of the effects' covariance to G, which exceeds 1 under the t."""
        nu = self.estimates.predictor.nu
        return 1 / (1 - 2 / nu) if nu > 2 else np.nan


def _check_model(estimates: Estimates, linear: bool) -> None:
    if not estimates.spec.description.effects:
        raise ValueError(
            "component='subject' needs random effects in the mean, as in (1 + time | id): "
            "without them a subject has no curve of its own. To forecast its responses, "
            "leave out component=."
        )
    if estimates.observation.is_ordinal and not linear:
        raise ValueError(
            "An ordinal response has a subject's curve only on the latent scale. Pass "
            "linear=True, or ask for component='probabilities'."
        )
    has_link = estimates.problem.model.link is not None
    if linear and has_link and not estimates.is_subject_specific:
        raise ValueError(
            "This model adds the random effects to the mean, outside its link, so a subject "
            "has no linear predictor. Leave out linear=True."
        )


def _prior(predictor: Predictor, block: str) -> Array:
    return gram(getattr(predictor.model, block).root(predictor.block(block)))


def _slopes_on_clusters(predictor: Predictor, panel: Panel) -> Array:
    """Return GZ'V⁻¹W: how far each subject's predicted effects fall as its cluster's rise."""
    if not predictor.model.is_direct:
        return slopes_on_intercept(predictor, panel)
    assert panel.random is not None and panel.cluster_random is not None
    solved = predictor.block_cholesky(panel.given_clusters()).solve(
        panel.cluster_random.T
    )
    products = panel.random[:, :, None] * solved.T[:, None]
    return _prior(predictor, "random") @ np.add.reduceat(products, panel.starts)


def _root_along(design: Array, covariances: Array) -> Array:
    """Multiply each row of a design by the symmetric root of its covariance."""
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    roots = vectors * np.sqrt(np.maximum(values, 0.0))[:, None] @ vectors.mT
    roots[np.isnan(covariances)] = np.nan
    return np.einsum("jq,jqr->jr", design, roots)


def _by_unit(root: Array, unit: Array) -> Array:
    """Give each unit its own columns, since the errors of different units are independent."""
    units, place = np.unique(unit, return_inverse=True)
    spread = np.zeros((len(root), len(units), root.shape[1]))
    spread[np.arange(len(root)), place] = root
    return spread.reshape(len(root), len(units) * root.shape[1])
