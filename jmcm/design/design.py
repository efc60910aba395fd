"""A compiled model: its learnt formulas, and its rows as solvers see them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.data.visits import Visits
from jmcm.design.spec import ModelSpec
from jmcm.typing import Array


@dataclass(frozen=True)
class Design:
    """The fitted rows, as the formulas and as the solvers see them."""

    spec: ModelSpec
    visits: Partitions[Visits]
    panels: Partitions[Panel]
    stats: PanelStats
    #: Rows left out for missing values.
    n_dropped: int

    @cached_property
    def skips_visits(self) -> bool:
        """Whether some subject lacks one of the times, and has a later one."""
        times = np.unique(np.concatenate(self.visits.collect(_distinct_times)))
        return any(self.visits.collect(partial(_skips, times)))

    @cached_property
    def n_between(self) -> int:
        """The number of the mean's unpenalized directions constant within subjects."""
        within = np.sum(self.panels.collect(_within_subjects), axis=0)
        is_free = np.ones(len(within), dtype=bool)
        for penalty in self.spec.components["mean"].penalties:
            is_free &= penalty.weights == 0
        spectrum = np.linalg.eigvalsh(within[np.ix_(is_free, is_free)])
        kernel_terms = self.spec.components["mean"].layout.kernel_terms
        is_intercept_absorbed = kernel_terms is not None and kernel_terms.has_intercept
        return int(np.sum(spectrum < 1e-10 * self.stats.n_rows)) + is_intercept_absorbed


def _distinct_times(visits: Visits) -> Array:
    return np.unique(visits.time)


def _skips(times: Array, visits: Visits) -> bool:
    ends = np.cumsum(visits.sizes) - 1
    return bool((np.searchsorted(times, visits.time[ends]) >= visits.sizes).any())


def _within_subjects(panel: Panel) -> Array:
    design = panel.mean.linear
    changes = design - np.repeat(design[panel.starts], panel.sizes, axis=0)
    return changes.T @ changes
