"""A compiled model: its learnt formulas, and its rows as solvers see them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.data.imputation import KnownCovariates
from jmcm.data.schedule import Schedule, distinct_times
from jmcm.data.visits import Visits
from jmcm.design.attendance import count_together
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
    def grid(self) -> Schedule | None:
        """The schedule, or else the times if the subjects plainly share them."""
        return self.spec.schedule or Schedule.common_grid(self.visits, self.spec.scale)

    @cached_property
    def n_skipping(self) -> int:
        """The number of subjects who lack one of the times, and have a later one."""
        grid = self.grid or Schedule(distinct_times(self.visits)[0], self.spec.scale)
        return sum(self.visits.collect(grid.count_skipping))

    @cached_property
    def together(self) -> Array:
        """How many subjects of each group attend each two visits of the schedule."""
        assert self.spec.schedule is not None
        count = partial(count_together, self.spec.schedule, self.spec.groups)
        return np.sum(self.visits.collect(count), axis=0)

    @cached_property
    def known(self) -> KnownCovariates:
        """What is known of the covariance's columns at visits that were not made."""
        names, scale = self.spec.description.covariance_columns, self.spec.scale
        return self.spec.known or KnownCovariates.of(
            self.visits, names, scale, self.grid
        )

    @cached_property
    def all_known(self) -> KnownCovariates:
        """The same, with the columns of the random effects too."""
        description = self.spec.description
        if description.random is None:
            return self.known
        names = [*description.covariance_columns, *description.random.formula.columns]
        return KnownCovariates.of(self.visits, names, self.spec.scale, self.grid)

    @property
    def is_marginal(self) -> bool:
        """Whether every subject's covariance is a submatrix of a complete subject's."""
        spec = self.spec
        return not (
            spec.requirements.has_formula and spec.schedule is None and self.n_skipping
        )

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


def _within_subjects(panel: Panel) -> Array:
    design = panel.mean.linear
    changes = design - np.repeat(design[panel.starts], panel.sizes, axis=0)
    return changes.T @ changes
