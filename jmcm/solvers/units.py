"""Sums over the independent units of a data set.

Sandwiches, score tests and effective sample sizes all need a function of each independent
unit's score. They get it here, so that none of them has to know what the unit is.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from jmcm.core.batch import Batch
from jmcm.core.panel import Panel
from jmcm.solvers.problem import Problem, Totals, add_up
from jmcm.typing import Array

#: Arrays with a (P, S, ...) entry for each subject, and totals over the whole batch. An
#: entry that the S subjects of a pattern share may be given once, as (P, 1, ...).
Contributions: TypeAlias = tuple[tuple[Array, ...], Totals]


def sum_over_units(
    problem: Problem,
    of_subjects: Callable[[Batch], Contributions],
    of_units: Callable[..., Totals],
) -> Totals:
    """Add up the subjects' contributions within each unit, and sum a function of those.

    `of_units` takes arrays laid out like the subjects' own. The result holds its sums,
    followed by the sums of the batches' totals.
    """
    return add_up(problem.panels.collect(partial(_in_panel, of_subjects, of_units)))


def _in_panel(
    of_subjects: Callable[[Batch], Contributions],
    of_units: Callable[..., Totals],
    panel: Panel,
) -> Totals:
    with np.errstate(all="ignore"):
        # With random effects of the cluster, each block is a whole cluster already.
        if panel.cluster is None or panel.cluster_random is not None:
            found = map(of_subjects, panel.blocks)
            return add_up((*of_units(*shares), *totals) for shares, totals in found)
        sums: Totals = ()
        for batch in panel.batches:
            shares, totals = of_subjects(batch)
            clusters = panel.cluster[batch.subjects]
            own = (*(_pool(each, clusters, panel.n_units) for each in shares), *totals)
            sums = add_up([sums, own]) if sums else own
        return (*of_units(*sums[: len(shares)]), *sums[len(shares) :])


def _pool(shares: Array, clusters: Array, n_clusters: int) -> Array:
    """Add up a batch's (P, S, ...) or (P, 1, ...) contributions by cluster."""
    count = shares.shape[0] * shares.shape[1]
    places = np.broadcast_to(np.arange(count).reshape(shares.shape[:2]), clusters.shape)
    members = sparse.csr_array(
        (np.ones(clusters.size), (clusters.ravel(), places.ravel())),
        (n_clusters, count),
    )
    flat = shares.reshape(count, math.prod(shares.shape[2:]))
    return (members @ flat).reshape(n_clusters, 1, *shares.shape[2:])


def by_subject(values: Array) -> Array:
    """Lay out (k, P, S) values, such as scores, as (P, S, k) contributions."""
    return values.transpose(1, 2, 0)


def by_unit(contributions: Array) -> Array:
    """Flatten (P, S, k) contributions to a row for each unit."""
    n_patterns, n_sharing, width = contributions.shape
    return contributions.reshape(n_patterns * n_sharing, width)
