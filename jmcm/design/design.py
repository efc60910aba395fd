"""A compiled model: its learnt formulas, and its rows as solvers see them."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jmcm.core.panel import Panel
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.schedule import Schedule, distinct_times
from jmcm.data.visits import Visits
from jmcm.design.attendance import count_together
from jmcm.design.spec import ModelSpec
from jmcm.typing import Array

#: Distinct values, at each of which a numeric variable can have a marginal mean.
FEW_VALUES = 12


@dataclass(frozen=True)
class ColumnSummary:
    """A column's mean and, if it has few distinct values, the count of each."""

    counts: pd.Series | None
    mean: float


@dataclass(frozen=True)
class Design:
    """The fitted rows, as the formulas and as the solvers see them."""

    spec: ModelSpec
    visits: Partitions[Visits]
    panels: Partitions[Panel]
    stats: PanelStats
    #: Rows left out for missing values.
    n_dropped: int
    #: The answers of `column_summary` so far.
    summaries: dict[Hashable, "ColumnSummary"] = field(default_factory=dict)

    def counts(self, names: list[Hashable]) -> pd.Series:
        """Count the fitted rows that have each combination of some columns' values."""
        if len(names) == 1 and names[0] in self.summaries:
            known = self.summaries[names[0]].counts
            if known is not None:
                return known
        counts = pd.concat(self.visits.collect(partial(_count, names)))
        return counts.groupby(level=list(range(len(names))), observed=True).sum()

    def column_summary(self, name: Hashable) -> "ColumnSummary":
        """Return the summary of a column that marginal means need."""
        if name not in self.summaries:
            counts = self.counts([name])
            is_numeric = counts.index.dtype.kind == "f"
            mean = (
                float(np.average(counts.index, weights=counts))
                if is_numeric
                else np.nan
            )
            n_levels = [
                len(levels)
                for component in self.spec.components.values()
                for code, levels in component.layout.coding.levels.items()
                if name
                in [v.name for v in component.formula.expressions[code].variables]
            ]
            n_levels += map(len, self.spec.groups.values())
            is_listed = (
                not is_numeric or len(counts) <= FEW_VALUES or len(counts) in n_levels
            )
            self.summaries[name] = ColumnSummary(counts if is_listed else None, mean)
        return self.summaries[name]

    @cached_property
    def grid(self) -> Schedule | None:
        """The schedule or, without one, the times that most subjects share."""
        return self.spec.schedule or Schedule.common_grid(self.visits, self.spec.scale)

    @cached_property
    def n_skipping(self) -> int:
        """The number of subjects who miss a visit and return for a later one."""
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
        """The covariance's covariates whose values are known at missed visits."""
        names, scale = self.spec.description.covariance_columns, self.spec.scale
        return self.spec.known or KnownCovariates.of(
            self.visits, names, scale, self.grid
        )

    @cached_property
    def all_known(self) -> KnownCovariates:
        """Like `known`, including the covariates of the random effects."""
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
        """The rank of the unpenalized part of the mean that is constant within subjects."""
        within = np.sum(self.panels.collect(_within_subjects), axis=0)
        is_free = np.ones(len(within), dtype=bool)
        for penalty in self.spec.components["mean"].penalties:
            is_free &= penalty.weights == 0
        spectrum = np.linalg.eigvalsh(within[np.ix_(is_free, is_free)])
        kernel_terms = self.spec.components["mean"].layout.kernel_terms
        is_intercept_absorbed = kernel_terms is not None and kernel_terms.has_intercept
        return int(np.sum(spectrum < 1e-10 * self.stats.n_rows)) + is_intercept_absorbed

    @property
    def unit(self) -> str:
        """The word for an independent unit."""
        return "subject"

    @property
    def df_between(self) -> int:
        """The residual degrees of freedom between the independent units."""
        return self.stats.n_units - max(self.n_between, 1)


def _within_subjects(panel: Panel) -> Array:
    design = panel.mean.linear
    changes = design - np.repeat(design[panel.starts], panel.sizes, axis=0)
    return changes.T @ changes


def _count(names: list[Hashable], visits: Visits) -> pd.Series:
    frame = pd.DataFrame(
        {k: visits.table.columns[name] for k, name in enumerate(names)}
    )
    return frame.groupby(list(frame), observed=True).size()
