"""A fit's rows, one response at a time, with residuals that owe nothing to their order."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jmcm.core.panel import Panel
from jmcm.data.visits import Visits
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array


class ResponseRows(NamedTuple):
    """The rows of one response, in which each row is a visit.

    Attributes
    ----------
    label : hashable
        None if the fit has only this response.
    rows : ndarray
        Their places among the fit's sorted rows.
    visits, panel
        Of the subjects who have the response. With several responses, the panel holds only the
        rows' values, and describes no covariance.
    """

    label: Hashable
    rows: Array
    visits: Visits
    panel: Panel


def each_response(estimates: Estimates, purpose: str) -> list[ResponseRows]:
    """Split the fitted rows by their response."""
    visits, panel = estimates.rows(purpose)
    if not estimates.spec.labels:
        return [ResponseRows(None, np.arange(len(panel.time)), visits, panel)]
    found = []
    for code, label in enumerate(estimates.spec.labels):
        rows = np.flatnonzero(visits.which == code)
        subjects, sizes = np.unique(visits.subject[rows], return_counts=True)
        table = visits.table.regrouped(visits.order[rows], visits.subject[rows])
        time, place = visits.time[rows], visits.position[rows]
        units = np.unique(panel.units[subjects], return_inverse=True)[1]
        own = Panel(
            sizes=sizes,
            pattern=np.arange(len(sizes)),
            pair_start=np.zeros(len(sizes), dtype=int),
            time=time,
            response=panel.response[rows],
            mean=panel.mean.take(rows),
            variance=panel.variance.take(rows),
            dependence=panel.dependence.take(rows[:0]),
            cluster=None if panel.cluster is None else units,
        )
        by_visit = Visits(table, np.arange(len(rows)), sizes, time, place)
        found.append(ResponseRows(label, rows, by_visit, own))
    return found


def given_earlier_visits(estimates: Estimates, whitened: Array) -> Array:
    """Turn whitened values, on the last axis, into standardized errors of prediction.

    Whitening takes a row given all the rows before it, among them the other responses of its
    visit. The result is given only the earlier visits, so a visit's values are correlated.
    """
    if not estimates.spec.labels:
        return whitened
    visits, panel = estimates.rows("check()")
    visit, cells = np.cumsum(visits.opens_visit), []
    for batch, cholesky in estimates.predictor.block_cholesky(panel.given_clusters()):
        own, is_row = visit[batch.rows[:, :, 0]], batch.is_row
        is_kept = (own[:, :, None] == own[:, None, :]) & is_row & is_row.mT
        pattern, j, k = np.nonzero(np.tril(is_kept))
        values = np.repeat(cholesky.root[pattern, j, k], batch.rows.shape[2])
        cells.append(
            (values, batch.rows[pattern, j].ravel(), batch.rows[pattern, k].ravel())
        )
    values, later, earlier = map(np.concatenate, zip(*cells, strict=True))
    values /= np.sqrt(np.bincount(later, values**2))[later]
    return (sparse.csr_array((values, (later, earlier))) @ whitened.T).T
