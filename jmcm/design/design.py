"""A compiled model: its learnt formulas, and its rows as solvers see them."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations, product

import numpy as np
import pandas as pd

from jmcm.arguments import quote
from jmcm.core.panel import Panel
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.data.frames import RowOrder, Unconverted
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.schedule import Schedule, distinct_times
from jmcm.data.time_courses import GroupedCourse, TimeCourse, learn_course
from jmcm.data.visits import Visits
from jmcm.design.attendance import count_together
from jmcm.design.model_arguments import OutsideValues
from jmcm.design.spec import ModelSpec
from jmcm.design.summaries import (
    ColumnSummary,
    bin_means,
    count_rows,
    differ_by_response,
    sums_by_response,
)
from jmcm.formula.scope import Variable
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
    #: The answers of `column_summary` so far.
    summaries: dict[Hashable, ColumnSummary] = field(default_factory=dict)
    #: The user's frame, with its incomplete rows and other columns, for imputation.
    source: pd.DataFrame | None = None
    unconverted: Unconverted | None = None
    #: For writing the model's call. It is not saved, so a loaded model has None.
    outside: OutsideValues | None = None

    def counts(self, names: list[Hashable]) -> pd.Series:
        """Count the fitted rows, or trials, in each combination of some columns' categories."""
        known = [self.column_summary(name) for name in names]
        if len(names) == 1 and known[0].counts is not None:
            return known[0].counts
        counts = self._raw_counts(names)["trials"]
        keys = [counts.index.get_level_values(k) for k in range(len(names))]
        for k, name in enumerate(names):
            if known[k].is_binned:
                keys[k] = keys[k].map(
                    bin_means(self.spec, name, self._raw_counts([name])["rows"])  # type: ignore[arg-type]
                )
        return counts.groupby(keys, observed=True, sort=False).sum()

    def column_summary(self, name: Hashable) -> ColumnSummary:
        """Return the summary of a column that marginal means need."""
        if name not in self.summaries:
            summary = ColumnSummary.of(self.spec, name, self._raw_counts([name]))
            if not np.isnan(summary.mean) and self._differ_by_response([name]):
                add = partial(sums_by_response, name, self.spec.n_responses)
                sums, counts = np.sum(self.visits.collect(add), axis=0)
                summary = replace(summary, by_response=sums / counts)
            self.summaries[name] = summary
        return self.summaries[name]

    def is_category(self, component: str, variable: Variable) -> bool:
        """Return True if a column is not numeric, or is used in a categorical term."""
        summary, learnt = (
            self.column_summary(variable.name),
            self.spec.components.get(component),
        )
        if learnt is None or np.isnan(summary.mean):
            return True
        return summary.counts is not None and bool(learnt.categorical_terms(variable))

    @cached_property
    def nesting(self) -> dict[Hashable, tuple[Hashable, dict[Hashable, Hashable]]]:
        """For each nested factor of the mean: its parent, and each level's parent level."""
        found: dict[Hashable, tuple[Hashable, dict[Hashable, Hashable]]] = {}
        # From few levels to many, so that each factor ends up with its nearest parent.
        factors = sorted(
            self._aliased_factors, key=lambda name: len(self.counts([name]))
        )
        for outer, inner in combinations(factors, 2):
            cells = self.counts([inner, outer]).index
            if len(cells) == len(self.counts([inner])):
                found[inner] = outer, dict(cells.tolist())
        return found

    @cached_property
    def empty_cells(self) -> list[str]:
        """The combinations of levels in the mean's interactions that have no rows."""
        mean, found = self.spec.components["mean"], []
        for term in dict.fromkeys(mean.layout.coding.terms):
            used = {
                v.name
                for code in term
                for v in mean.formula.expressions[code].variables
            }
            names = [name for name in self._aliased_factors if name in used]
            if len(names) > 1 and not any(
                self.nesting.get(n, [None])[0] in names for n in names
            ):
                seen = set(self.counts(names).index)
                for cell in product(*(self.counts([name]).index for name in names)):
                    if cell not in seen:
                        shown = (
                            f"{v:g}" if isinstance(v, float) else quote(v) for v in cell
                        )
                        found.append(" and ".join(map("{} = {}".format, names, shown)))
        return found

    @cached_property
    def _aliased_factors(self) -> list[Hashable]:
        """The mean's categorical columns, if any of its columns were dropped as aliased."""
        mean = self.spec.components["mean"]
        variables = mean.formula.variables if mean.aliases.names else []
        return [v.name for v in variables if self.is_category("mean", v)]

    def _differ_by_response(self, names: list[Hashable]) -> bool:
        return bool(self.spec.labels) and any(
            self.visits.collect(partial(differ_by_response, names))
        )

    def _raw_counts(self, names: list[Hashable]) -> pd.DataFrame:
        by_visit = bool(self.spec.labels) and not self._differ_by_response(names)
        count = partial(count_rows, self.spec, names, by_visit=by_visit)
        counts = pd.concat(self.visits.collect(count))
        grouping = partial(counts.groupby, level=list(range(len(names))), observed=True)
        try:
            return grouping().sum()
        except TypeError:  # labels that have no order
            return grouping(sort=False).sum()

    @cached_property
    def grid(self) -> Schedule | None:
        """The schedule or, without one, the times that most subjects share."""
        return self.spec.schedule or Schedule.common_grid(self.visits, self.spec.scale)

    @cached_property
    def n_skipping(self) -> int:
        """The number of subjects who miss a visit and return for a later one.

        Where later visits affect the covariance, those who never return count too.
        """
        grid = self.grid or Schedule(distinct_times(self.visits)[0], self.spec.scale)
        if self.spec.requirements.is_order_free:
            return sum(self.visits.collect(grid.count_incomplete))
        return sum(self.visits.collect(grid.count_skipping))

    @cached_property
    def together(self) -> Array:
        """How many subjects of each group attend each two visits of the schedule."""
        assert self.spec.schedule is not None
        count = partial(count_together, self.spec.schedule, self.spec.groups)
        return np.sum(self.visits.collect(count), axis=0)

    @cached_property
    def responses_together(self) -> Array:
        """Like `together`, for each response at each visit."""
        assert self.spec.schedule is not None
        count = partial(count_together, self.spec.schedule, self.spec.groups)
        return np.sum(
            self.visits.collect(partial(count, n_responses=self.spec.n_responses)),
            axis=0,
        )

    @cached_property
    def response_counts(self) -> Array:
        """The number of values of each of several responses."""
        count = partial(_count_responses, self.spec.n_responses)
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
        if not description.has_effects:
            return self.known
        of_effects = [name for each in description.effects for name in each.columns]
        names = description.covariance_columns + description.without_labels(of_effects)
        return KnownCovariates.of(self.visits, names, self.spec.scale, self.grid)

    @cached_property
    def time_courses(self) -> dict[Hashable, TimeCourse | GroupedCourse]:
        """The covariates of the covariance that are functions of the time."""
        return self.courses_among(self.all_known)

    def courses_among(
        self, known: KnownCovariates
    ) -> dict[Hashable, TimeCourse | GroupedCourse]:
        """Find which of some columns are functions of the time, perhaps within groups."""
        courses: dict[Hashable, TimeCourse | GroupedCourse] = {}
        # Without a time, a column that follows the rows' order is a covariate like any other.
        if self.spec.scale.name == RowOrder():
            return courses
        for name, (places, values) in known.by_visit.items():
            assert known.grid is not None
            courses[name] = TimeCourse.of_visits(known.grid.times[places], values)
        for name in known.unknown:
            visits = self.visits.only(f"Finding how {name!r} follows the time")
            if course := learn_course(visits, name, known.constant):
                courses[name] = course
        return courses

    @property
    def skipping_words(self) -> str:
        """What the subjects of `n_skipping` do, for a message."""
        if self.spec.requirements.is_order_free:
            return "lack a visit or repeat one"
        return "start late, or skip a visit and return"

    @property
    def is_marginal(self) -> bool:
        """Whether every subject's covariance is a submatrix of a complete subject's."""
        spec = self.spec
        return not (
            spec.requirements.has_formula and spec.schedule is None and self.n_skipping
        )

    @cached_property
    def n_between(self) -> int:
        """The rank of the unpenalized part of the mean that is constant within units."""
        within = np.sum(self.panels.collect(_within_units), axis=0)
        is_free = np.ones(len(within), dtype=bool)
        for penalty in self.spec.components["mean"].penalties:
            is_free &= penalty.weights == 0
        spectrum = np.linalg.eigvalsh(within[np.ix_(is_free, is_free)])
        is_intercept_absorbed = self.spec.components["mean"].layout.loses_intercept
        return int(np.sum(spectrum < 1e-10 * self.stats.n_rows)) + is_intercept_absorbed

    @property
    def unit(self) -> str:
        """The word for an independent unit."""
        return "cluster" if self.stats.n_clusters else "subject"

    @property
    def df_between(self) -> int:
        """The residual degrees of freedom between the independent units."""
        return self.stats.n_units - max(self.n_between, 1)


def _within_units(panel: Panel) -> Array:
    design = panel.mean.linear
    first_rows = panel.starts[np.unique(panel.units, return_index=True)[1]]
    changes = design - np.repeat(design[first_rows[panel.units]], panel.sizes, axis=0)
    return changes.T @ changes


def _count_responses(size: int, visits: Visits) -> Array:
    return np.bincount(np.asarray(visits.which), minlength=size)
