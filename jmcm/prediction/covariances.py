"""Fitted covariances: of one subject, on the schedule, and at any times."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level, listing, unknown
from jmcm.core.memory import check_request
from jmcm.core.panel import Panel
from jmcm.core.stacks import gram
from jmcm.data.columns import as_column
from jmcm.data.encodings import as_text, decoded
from jmcm.data.frames import RowOrder, as_frame
from jmcm.data.model_frame import RESPONSE, WHICH
from jmcm.data.visits import Visits
from jmcm.design.attendance import new_panel
from jmcm.design.design import Design
from jmcm.design.newdata import read_rows
from jmcm.design.spec import ModelSpec
from jmcm.design.timing import warn_without_time
from jmcm.inference.estimates import Estimates
from jmcm.prediction.horizon import warn_of_long_lags, warn_of_sparse_visits
from jmcm.prediction.latent_noise import LatentNoise
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Data, Vector


@dataclass(frozen=True)
class FittedMatrix:
    """One subject's covariance, or its scale matrix under the t, at any parameters.

    Attributes
    ----------
    panel : Panel
        That subject alone.
    labels, shown : Index
        Its times, and the times of the table, which may list visits that nobody attended.
    is_fitted : bool
        Whether it is a subject of the fit, whose mean is known.
    noise : LatentNoise, optional
        In a discrete mixed model, what the responses add to the effects' covariance.
    """

    panel: Panel
    labels: pd.Index
    shown: pd.Index
    is_fitted: bool = False
    noise: LatentNoise | None = None

    def values(self, predictor: Predictor) -> Array:
        panel = self.noise.attach(predictor, self.panel) if self.noise else self.panel
        factors = predictor.block_cholesky(panel)
        if not self.is_fitted:  # this way, a pair that no subject informs is NaN
            return factors.model.cholesky(
                factors.panel.blocks[0], factors.params
            ).covariance[0]
        ((_, cholesky),) = factors
        return gram(predictor.sd(self.panel)[:, None] * cholesky.root[0])

    def frame(self, predictor: Predictor) -> pd.DataFrame:
        matrix = pd.DataFrame(self.values(predictor), self.labels, self.labels)
        return (
            matrix
            if self.shown is self.labels
            else matrix.reindex(index=self.shown, columns=self.shown)
        )


def fitted_matrix(
    estimates: Estimates,
    subject: Hashable = None,
    at: Data | None = None,
    times: Vector | None = None,
) -> FittedMatrix:
    """Set up the matrix of a fitted subject, or of a new one with some covariates."""
    if subject is not None:
        if at is not None or times is not None:
            raise ValueError(
                "Give a subject or at= and times=, not both: a subject has its covariates "
                "and its times."
            )
        return _of_subject(estimates, subject)
    frame = as_frame({} if at is None else at)
    listed = None if times is None else _read_times(estimates, times)
    if at is not None and len(frame) not in (1, 1 if listed is None else len(listed)):
        raise ValueError(
            "at must be a dict of single values, or a frame with one row. With times=, it "
            "may also have a value for each time."
        )
    if by_visit := [n for n in estimates.design.all_known.by_visit if n not in frame]:
        warn_without_time(
            estimates.spec.scale.name,
            f"A covariance that depends on {listing(by_visit)}",
        )
    if listed is None:
        return _on_schedule(estimates, frame)
    warn_of_long_lags(estimates.design, np.ptp(listed), "The covariance", "it")
    warn_of_sparse_visits(estimates.design, listed)
    return _at_times(estimates, frame, listed)


def with_responses(spec: ModelSpec, times: pd.Index, which: Vector | None) -> pd.Index:
    """Label some rows by their times, and then by their responses if there are several."""
    if not spec.labels:
        return times
    labels = pd.Index(spec.labels, tupleize_cols=False)[np.asarray(which, dtype=int)]
    return pd.MultiIndex.from_arrays([times, labels], names=[times.name, RESPONSE])


def _read_times(estimates: Estimates, times: Vector) -> Array:
    listed = decoded(
        pd.Series(
            list(times) if pd.api.types.is_list_like(times, allow_sets=False) else []
        )
    )
    if not len(listed) or listed.isna().any():
        raise ValueError(
            f"times must be a list of times, with none missing; got {times!r}."
        )
    numbers = estimates.spec.scale.to_numbers(as_column(listed, "times"))
    if not (np.diff(numbers) > 0).all():
        raise ValueError(
            f"times must list each visit once, in order; got {listing(listed)}."
        )
    return numbers


def _on_schedule(estimates: Estimates, at: pd.DataFrame) -> FittedMatrix:
    design, spec, grid = estimates.design, estimates.spec, estimates.design.grid
    if grid is None or not design.is_marginal:
        raise ValueError(
            "This fit has no one covariance, as its subjects have different visits. Name a "
            "subject, give times= or, if the visits follow a plan, fit with schedule=True."
        )
    if spec.schedule is None or spec.requirements.has_formula:
        return _at_times(estimates, at, grid.times)
    try:
        whole = _at_times(estimates, at, grid.times)
        whole.values(estimates.predictor)
    except ValueError:
        # A variance for each visit is unknown at a visit that nobody attended.
        attended = grid.times[design.together.sum(axis=0).diagonal() > 0]
        visit, which = np.divmod(
            np.arange(len(grid.times) * spec.n_responses), spec.n_responses
        )
        shown = with_responses(spec, grid.labels[visit], which)
        return replace(_at_times(estimates, at, attended), shown=shown)
    return whole


def covariances_by_group(estimates: Estimates) -> dict[str, pd.DataFrame]:
    """Return the schedule's covariance for each group, if no other covariate affects it."""
    spec, known = estimates.spec, estimates.design.all_known
    if (
        spec.random is not None
        or spec.cluster_random is not None
        or known.unknown
        or set(known.constant) - {variable.name for variable in spec.groups}
    ):
        return {}
    if not spec.groups:
        return {"": fitted_matrix(estimates).frame(estimates.predictor)}
    ((variable, levels),) = spec.groups.items()
    return {
        f"{variable} = {level}": fitted_matrix(
            estimates, at={variable.name: level}
        ).frame(estimates.predictor)
        for level in levels
    }


def to_correlation(covariance: pd.DataFrame) -> pd.DataFrame:
    """Scale a covariance to a unit diagonal."""
    variance = np.diag(covariance)
    return covariance / np.sqrt(np.outer(variance, variance))


def inflation(estimates: Estimates) -> float:
    """Return the covariance as a multiple of the scale matrix, if the covariance exists."""
    if estimates.predictor.nu <= 2:
        raise ValueError(
            f"The t has nu = {estimates.predictor.nu:.3g} degrees of freedom, and with 2 or "
            "fewer it has no covariance. correlation() gives the shape of its scale matrix."
        )
    return estimates.predictor.inflation


def _at_times(estimates: Estimates, at: pd.DataFrame, times: Array) -> FittedMatrix:
    spec, known = estimates.spec, estimates.design.all_known
    check_request(
        8 * (len(times) * spec.n_responses) ** 2,
        f"the covariance of a schedule of {len(times):,} visits",
        "Name a subject, or list fewer visits.",
    )
    labels = spec.scale.to_labels(times)
    names = [*known.constant, *known.by_visit, *known.unknown]
    rows = _covariates_at(estimates.design, at, times)
    source = np.resize(np.arange(max(len(at), 1)), len(times))
    if (weights := spec.description.weights) is not None:
        rows.setdefault(weights, np.resize(at.get(weights, 1.0), len(times)))
    rows[spec.scale.name] = labels if spec.scale.is_nominal else times
    frame = pd.DataFrame(rows)
    if responses := spec.description.responses:
        frame = responses.each_at(frame)
        labels = with_responses(spec, labels.repeat(spec.n_responses), frame[WHICH])
    table = read_rows(spec, frame, list(frame))
    if not table.kept.all():
        raise ValueError(f"Some of {listing(names)} have no value at some visits.")
    if spec.scale.name == RowOrder():  # which is not read from a frame
        numbers = {RowOrder(): times.repeat(spec.n_responses)}
        table = replace(table, columns=table.columns | numbers)
    panel = new_panel(spec, Visits.of(table, spec.scale.name, allow_ties=True))
    noise = LatentNoise.of_rows(estimates)
    if noise is not None and noise.source:
        named = [name for name in spec.description.mean.columns if name in at]
        given = read_rows(spec, at, named)
        if not given.kept.all():
            raise ValueError("at= must have no missing value.")
        noise = LatentNoise.at_rows(estimates, given, source, times)
    return FittedMatrix(panel, labels, labels, noise=noise)


def _covariates_at(
    design: Design, at: pd.DataFrame, times: Array
) -> dict[Hashable, Any]:
    """Give each covariate of the covariance a value at each time, from `at` or its course."""
    known = design.all_known
    courses = design.time_courses if design.panels.is_local or not known.unknown else {}
    following = [name for name in known.unknown if name in courses]
    derived = [name for name in following if not courses[name].has_offsets]
    names = [*known.constant, *known.by_visit, *known.unknown]
    if absent := [n for n in names if n not in [*at, *known.by_visit, *derived]]:
        raise ValueError(
            f"The covariance depends on {listing(absent)}. Give values, as in "
            f"at={{{absent[0]!r}: ...}}, or name a subject."
        )
    if changing := [name for name in known.constant if at[name].nunique() > 1]:
        raise ValueError(f"A subject has only one value of {listing(changing)}.")
    rows: dict[Hashable, Any] = {
        name: at[name].array.repeat(len(times) // len(at))
        for name in names
        if name in at
    }
    for name, (seen, values) in known.by_visit.items():
        assert known.grid is not None
        rows.setdefault(
            name, pd.Series(values, seen).reindex(known.grid.find(times)).array
        )
    for name in derived:
        rows.setdefault(name, courses[name].at(times, rows))
    if len(at) < len(times) and (held := [name for name in courses if name in at]):
        warnings.warn(
            f"In the data {listing(held)} follows the time, but at= holds it at one value at "
            "all the times. Give times=, and a value in at= for each of them.",
            SpecificationWarning,
            stacklevel=caller_level(),
        )
    return rows


def _of_subject(estimates: Estimates, subject: Hashable) -> FittedMatrix:
    visits, panel = estimates.rows("A subject's covariance")
    labels, subject = (
        pd.Index(decoded(pd.Series(visits.table.labels))),
        as_text(subject),
    )
    if not pd.api.types.is_hashable(subject) or subject not in labels:
        raise unknown("subject", subject, labels)
    own = panel.take(np.array([labels.get_loc(subject)]))
    times = with_responses(
        estimates.spec, estimates.spec.scale.to_labels(own.time), own.which
    )
    return FittedMatrix(own, times, times, True, LatentNoise.of_rows(estimates))
