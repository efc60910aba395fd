"""Sums over the independent units of a data set.

Sandwiches, score tests and effective sample sizes all need a function of each independent
unit's score. They get it here, so that none of them has to know what the unit is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.panel import Panel
from jmcm.solvers.problem import Problem, add_up
from jmcm.typing import Array

#: Arrays with a (P, S, ...) entry for each subject, and totals over the whole batch. An
#: entry that the S subjects of a pattern share may be given once, as (P, 1, ...).
Contributions: TypeAlias = tuple[tuple[Array, ...], tuple[Any, ...]]


def sum_over_units(
    problem: Problem,
    of_subjects: Callable[[Batch], Contributions],
    of_units: Callable[..., tuple[Any, ...]],
) -> tuple[Any, ...]:
    """Add up the subjects' contributions within each unit, and sum a function of those.

    `of_units` takes arrays laid out like the subjects' own. The result holds its sums,
    followed by the sums of the batches' totals.
    """
    return add_up(problem.panels.collect(partial(_in_panel, of_subjects, of_units)))


def _in_panel(
    of_subjects: Callable[[Batch], Contributions],
    of_units: Callable[..., tuple[Any, ...]],
    panel: Panel,
) -> tuple[Any, ...]:
    with np.errstate(all="ignore"):
        found = map(of_subjects, panel.batches)
        return add_up((*of_units(*shares), *totals) for shares, totals in found)


def by_subject(values: Array) -> Array:
    """Lay out (k, P, S) values, such as scores, as (P, S, k) contributions."""
    return values.transpose(1, 2, 0)


def by_unit(contributions: Array) -> Array:
    """Flatten (P, S, k) contributions to a row for each unit."""
    n_patterns, n_sharing, width = contributions.shape
    return contributions.reshape(n_patterns * n_sharing, width)
