"""Fitted covariances: of one subject, and on the schedule. Under the t, scale matrices."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jmcm.arguments import listing, unknown
from jmcm.core.memory import check_request
from jmcm.data.encodings import as_text, decoded
from jmcm.data.frames import as_frame
from jmcm.data.schedule import Schedule
from jmcm.data.visits import Visits
from jmcm.design.attendance import new_panel
from jmcm.design.newdata import read_rows
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array, Data


def schedule_covariance(estimates: Estimates, at: Data | None) -> pd.DataFrame:
    """Return the covariance of a subject with every visit, and these covariates."""
    design, spec = estimates.design, estimates.spec
    grid = design.grid
    if grid is None or not design.is_marginal:
        raise ValueError(
            "This fit has no one covariance, as its subjects have different visits. Name a "
            "subject or, if the visits follow a plan, fit with schedule=True."
        )
    frame = as_frame({} if at is None else at)
    if at is not None and len(frame) != 1:
        raise ValueError("at must be a dict of single values, or a frame with one row.")
    places = np.arange(len(grid.times))
    check_request(
        8 * len(places) ** 2,
        f"the covariance of a schedule of {len(places):,} visits",
        "Name a subject, or list fewer visits in schedule=.",
    )
    if spec.schedule is not None and not spec.requirements.has_formula:
        try:
            return _at_places(estimates, grid, frame, places)
        except ValueError:
            # A variance for each visit is unknown at a visit that nobody attended.
            places = np.flatnonzero(design.together.sum(axis=0).diagonal())
    matrix = _at_places(estimates, grid, frame, places)
    return matrix.reindex(index=grid.labels, columns=grid.labels)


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
        return {"": schedule_covariance(estimates, None)}
    ((variable, levels),) = spec.groups.items()
    return {
        f"{variable} = {level}": schedule_covariance(estimates, {variable.name: level})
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


def _at_places(
    estimates: Estimates, grid: Schedule, at: pd.DataFrame, places: Array
) -> pd.DataFrame:
    spec, known, labels = (
        estimates.spec,
        estimates.design.all_known,
        grid.labels[places],
    )
    names = [*known.constant, *known.by_visit, *known.unknown]
    absent = [name for name in names if name not in at and name not in known.by_visit]
    if absent:
        raise ValueError(
            f"The covariance depends on {listing(absent)}. Give values, as in "
            f"at={{{absent[0]!r}: ...}}, or name a subject."
        )
    rows = {name: at[name].array.repeat(len(places)) for name in names if name in at}
    for name, (seen, values) in known.by_visit.items():
        rows.setdefault(name, pd.Series(values, seen).reindex(places).array)
    if (weights := spec.description.weights) is not None:
        rows.setdefault(weights, np.resize(at.get(weights, 1.0), len(places)))
    rows[spec.scale.name] = labels if spec.scale.is_nominal else grid.times[places]
    table = read_rows(spec, pd.DataFrame(rows), list(rows))
    if not table.kept.all():
        raise ValueError(f"Some of {listing(names)} have no value at some visits.")
    panel = new_panel(spec, Visits.of(table, spec.scale.name, allow_ties=True))
    covariances = estimates.solution.predictor.block_cholesky(panel)
    cholesky = covariances.model.cholesky(
        covariances.panel.blocks[0], covariances.params
    )
    return pd.DataFrame(cholesky.covariance[0], labels, labels)


def subject_covariance(estimates: Estimates, subject: Hashable) -> pd.DataFrame:
    """Return one subject's fitted covariance, labelled by time."""
    visits, panel = estimates.rows("A subject's covariance")
    labels, subject = (
        pd.Index(decoded(pd.Series(visits.table.labels))),
        as_text(subject),
    )
    if not pd.api.types.is_hashable(subject) or subject not in labels:
        raise unknown("subject", subject, labels)
    own = panel.take(np.array([labels.get_loc(subject)]))
    ((_, cholesky),) = estimates.solution.predictor.block_cholesky(own)
    times = estimates.spec.scale.to_labels(own.time)
    root = estimates.predictor.sd(own)[:, None] * cholesky.root[0]
    return pd.DataFrame(root @ root.T, times, times)
