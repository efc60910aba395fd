"""What is assumed of a planned trial, and the precision that follows from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from jmcm.arguments import check_choice, listing
from jmcm.data.model_frame import RESPONSE
from jmcm.design.multivariate.stacking import several_responses_error
from jmcm.design.timing import warn_without_time
from jmcm.results import JointResults
from jmcm.results.parameters import estimates_of
from jmcm.typing import Array, Vector

_TITLES = {
    "last": "the mean at the last visit",
    "change": "the change from the first visit to the last",
    "average": "the average over the visits",
    "slope": "the slope",
}


@dataclass(frozen=True)
class TrialDesign:
    """Two arms, with m visits and p coefficients in the mean of each.

    Attributes
    ----------
    covariances : (2, m, m) ndarray
    retention : (2, m) ndarray
    columns : (m, p) ndarray
        The design of the mean within an arm.
    weights : (p,) ndarray
        The estimand, as a combination of an arm's coefficients.
    """

    covariances: Array
    retention: Array
    labels: pd.Index
    columns: Array
    weights: Array
    title: str
    ratio: float

    @property
    def has_one_covariance(self) -> bool:
        return np.array_equal(*self.covariances)

    def sd(self, first: float, second: float | None = None) -> float:
        """Return the standard error of the difference, for arms of some sizes."""
        return math.sqrt(
            np.sum(self._variances / [first, second or first * self.ratio])
        )

    def whole_sizes(self, first: float) -> Array:
        """Round both arms up, to two patients at least."""
        first = math.ceil(round(first, 9))
        return np.maximum([first, math.ceil(round(first * self.ratio, 9))], 2)

    @cached_property
    def _variances(self) -> Array:
        # Each visit adds its innovation's information, in the patients who are still seen.
        whitened = np.linalg.solve(
            np.linalg.cholesky(self.covariances), self.columns[None]
        )
        information = whitened.mT @ (self.retention[..., None] * whitened)
        return (
            np.linalg.solve(information, self.weights[None, :, None])[..., 0]
            @ self.weights
        )


def read_design(
    covariance: object,
    times: Vector | None,
    estimand: str | Vector,
    retention: Vector | None,
    ratio: float,
) -> TrialDesign:
    """Check the arguments of `plan_trial`."""
    if not (isinstance(ratio, Real) and 0 < ratio < np.inf):
        raise ValueError(f"ratio must be a positive number; got {ratio!r}.")
    pilots = covariance if isinstance(covariance, list | tuple) else [covariance]
    if any(map(_has_several_responses, pilots)):
        raise several_responses_error(
            "plan_trial()",
            "it sizes a trial for one endpoint. Give the rows and columns of that response in "
            "pilot.covariance(), or a fit of it alone.",
        )
    if isinstance(covariance, JointResults):
        covariance, times = _of_pilot(covariance, times), None
    matrices = _read_matrices(covariance)
    size, first = (
        matrices.shape[-1],
        covariance[0] if isinstance(covariance, list | tuple) else covariance,
    )
    labels = (
        first.index
        if times is None and isinstance(first, pd.DataFrame)
        else None
        if times is None
        else pd.Index(times)
    )
    if isinstance(labels, pd.RangeIndex) and times is None:
        labels = None  # which pandas made up
    _check_length("times", size if labels is None else len(labels), size)
    if labels is not None and isinstance(estimand, str) and estimand == "slope":
        warn_without_time(labels.name, "A slope")
    columns, weights, title = _read_estimand(estimand, labels, size)
    return TrialDesign(
        matrices,
        _read_retention(retention, size),
        pd.RangeIndex(1, size + 1) if labels is None else labels,
        columns,
        weights,
        title,
        ratio,
    )


def _has_several_responses(pilot: object) -> bool:
    if isinstance(pilot, JointResults):
        return bool(estimates_of(pilot).spec.labels)
    return isinstance(pilot, pd.DataFrame) and RESPONSE in pilot.index.names[1:]


def _of_pilot(pilot: JointResults, times: Vector | None) -> pd.DataFrame:
    estimates = estimates_of(pilot)
    if not estimates.observation.has_response_covariance:
        raise ValueError(
            "plan_trial() needs a pilot with a normal response, and this one has "
            f"{estimates.observation.title.rstrip(',')}. Its covariance is on another scale "
            "than the effect, or changes with the mean."
        )
    if estimates.spec.cluster_random is not None:
        raise ValueError(
            "plan_trial() takes the patients to be independent, and this pilot has random "
            "effects of clusters. The power then depends on the clusters' number and sizes."
        )
    if not estimates.converged:
        raise ValueError(
            "The pilot's fit did not converge, so its covariance is no estimate."
        )
    known = estimates.design.all_known
    if names := [*known.constant, *known.unknown]:
        raise ValueError(
            f"The pilot's covariance depends on {listing(names)}. Give a matrix, or one for "
            f"each arm, from pilot.covariance(at={{{names[0]!r}: ...}}, times=[...])."
        )
    matrix = pilot.covariance(times=times)
    # The times that the user lists are real ones, even if the pilot had none.
    return matrix if times is None else matrix.rename_axis(index=None)


def _read_matrices(covariance: object) -> Array:
    try:
        matrices = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        matrices = np.empty(0)
    size = matrices.shape[-1] if matrices.ndim > 1 else 0
    if not size or matrices.shape not in ((size, size), (2, size, size)):
        raise ValueError(
            "covariance must be a square matrix, a pair of them of one size, or a fit."
        )
    if not np.isfinite(matrices).all():
        raise ValueError(
            "covariance has missing or infinite values. Every two visits need one."
        )
    if not np.allclose(matrices, matrices.mT, atol=1e-10 * np.abs(matrices).max()):
        raise ValueError("covariance must be symmetric.")
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError("covariance is not positive definite.") from None
    return np.broadcast_to(matrices, (2, size, size))


def _read_retention(retention: Vector | None, size: int) -> Array:
    if retention is None:
        return np.ones((2, size))
    if not pd.api.types.is_list_like(retention):
        raise ValueError(
            f"retention must list a share for each visit; got {retention!r}."
        )
    is_pair = len(retention) == 2 and all(map(pd.api.types.is_list_like, retention))
    for each in retention if is_pair else [retention]:
        _check_length("retention", len(each), size)
    shares = np.broadcast_to(np.array(retention, dtype=float), (2, size))
    if not ((shares > 0) & (shares <= 1)).all():
        raise ValueError(
            "retention is the share still seen, so each must be above 0 and at most 1."
        )
    if (np.diff(shares) > 0).any():
        raise ValueError(
            "retention cannot rise from a visit to the next, as nobody returns."
        )
    return shares


def _read_estimand(
    estimand: str | Vector, labels: pd.Index | None, size: int
) -> tuple[Array, Array, str]:
    """Return the design of an arm's mean, the weights on its coefficients, and their name."""
    means = np.eye(size)
    if not isinstance(estimand, str):
        weights = np.array(estimand, dtype=float)
        _check_length("estimand", weights.size, size)
        if weights.ndim != 1 or not np.isfinite(weights).all() or not weights.any():
            raise ValueError(
                "The weights in estimand must be a list of numbers, not all 0."
            )
        return (
            means,
            weights,
            f"the sum of the means with weights {listing(weights, None)}",
        )
    check_choice("estimand", estimand, _TITLES)
    if size < 2 and estimand in ("change", "slope"):
        raise ValueError(f"estimand={estimand!r} needs two visits or more.")
    if estimand != "slope":
        by_name = {
            "last": means[-1],
            "change": means[-1] - means[0],
            "average": means.mean(axis=0),
        }
        return means, by_name[estimand], _TITLES[estimand]
    if (
        labels is None
        or labels.dtype.kind not in "fiu"
        or not (np.diff(labels) > 0).all()
    ):
        raise ValueError(
            "estimand='slope' needs a matrix with times=, as increasing numbers."
        )
    times = labels.to_numpy(dtype=float)
    return (
        np.column_stack([np.ones(size), times - times.mean()]),
        np.array([0.0, 1.0]),
        _TITLES[estimand],
    )


def _check_length(name: str, length: int, size: int) -> None:
    if length != size:
        raise ValueError(
            f"{name} has {length} values, and the covariance has {size} visits."
        )
