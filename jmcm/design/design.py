"""A request and its tables, compiled to everything that a solver needs."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any, Self

import numpy as np
import pandas as pd

from jmcm.design.batch import Array
from jmcm.design.component import (
    Component,
    Settings,
    collective_error,
    learn_basis,
    learn_layout,
)
from jmcm.design.factor import Factor, Inputs
from jmcm.design.facts import Facts
from jmcm.design.formula import Formula
from jmcm.design.levels import Categories
from jmcm.design.messages import listing
from jmcm.design.pairs import LAG, Patterns
from jmcm.design.panel import Covariates, Panel
from jmcm.design.partitions import Partitions
from jmcm.design.request import Request
from jmcm.design.scope import Scope, Variable
from jmcm.design.table import Table, Visits
from jmcm.design.tally import Tally
from jmcm.design.terms.pspline import PSpline
from jmcm.design.timescale import TimeScale

_DEFAULT_DEGREE = 3


@dataclass(frozen=True)
class Needs:
    """What a covariance structure asks of the data."""

    has_formula: bool
    models_dependence: bool
    allows_ties: bool


@dataclass(frozen=True)
class Design:
    """Learnt formulas, and the fitted rows as they and the solvers see them.

    Attributes
    ----------
    request : Request
    needs : Needs
    components : dict of Component
        Without ``"dependence"`` if the structure has no formula.
    scale : TimeScale
    categories : dict
        The dtype of each categorical column, which new data are cast to.
    visits, panels : Partitions
    facts : Facts
    n_dropped : int
        Rows left out for missing values.
    """

    request: Request
    needs: Needs
    components: dict[str, Component]
    scale: TimeScale
    categories: dict[Any, pd.CategoricalDtype]
    visits: Partitions
    panels: Partitions
    facts: Facts
    n_dropped: int

    @classmethod
    def compile(cls, request: Request, tables: Partitions, needs: Needs) -> Self:
        counts = tables.collect(_count_rows)
        n_dropped = sum(dropped for _, dropped in counts)
        if not any(kept for kept, _ in counts):
            raise ValueError(
                f"No rows are left to fit: {n_dropped} had a missing value in one of "
                f"{listing(dict.fromkeys(tables.collect(_names)[0]), None)}. Check "
                "those columns, and subset=."
            )
        tables = tables.where([kept > 0 for kept, _ in counts])
        scale = TimeScale.merge(tables.collect(partial(_time_scale, request.time)))
        visits = tables.map(partial(sort_visits, scale=scale, needs=needs))
        return cls._learn(request, needs, scale, visits, n_dropped, {})

    def with_orders(self, orders: Mapping[tuple[str, str], tuple[int, ...]]) -> Self:
        """Compile again, with other `difference_orders`."""
        settings: dict[str, dict[str, Any]] = {}
        for (component, name), order in orders.items():
            settings.setdefault(component, {})[name] = {"order": order}
        request = deepcopy(self.request)
        return self._learn(
            request, self.needs, self.scale, self.visits, self.n_dropped, settings
        )

    @property
    def difference_orders(self) -> dict[tuple[str, str], tuple[int, ...]]:
        """The orders of each P-spline, by its component and name."""
        return {
            (component, name): tuple(factor.transform.orders)
            for component, learnt in self.components.items()
            for name, factor in learnt.formula.factors.items()
            if factor.kind is PSpline
        }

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
        for penalty in self.components["mean"].penalties:
            is_free &= penalty.weights == 0
        spectrum = np.linalg.eigvalsh(within[np.ix_(is_free, is_free)])
        return int(np.sum(spectrum < 1e-10 * self.facts.n_rows))

    @classmethod
    def _learn(
        cls,
        request: Request,
        needs: Needs,
        scale: TimeScale,
        visits: Partitions,
        n_dropped: int,
        settings: Mapping[str, Settings],
    ) -> Self:
        if needs.models_dependence and not any(visits.collect(_has_pairs)):
            raise ValueError(
                "No subject has two rows, so dependence cannot be estimated. Check "
                f"that groups={request.groups!r} identifies subjects, or use "
                "structure='independence'."
            )
        rows = visits.map(_row_inputs)
        response = _response(request.mean.response, rows)
        components, raw = {}, {}
        for name, formula in (("mean", request.mean), ("variance", request.variance)):
            layout, values = learn_layout(formula, rows, settings.get(name, {}))
            components[name], raw[name] = learn_basis(layout, rows, values, name)

        patterns = visits.map(partial(_find_patterns, request), raw["variance"])
        if needs.has_formula:
            components["dependence"], patterns, on_pairs = _learn_dependence(
                request, patterns, settings.get("dependence", {})
            )
        else:
            on_pairs = patterns.map(lag_column)
        panels = patterns.map(
            partial(_fitted_panel, components), response, *raw.values(), on_pairs
        )
        facts = Facts.merge(panels.collect(Facts.of))
        if request.mean.response and facts.response_low == facts.response_high:
            raise ValueError(
                f"The response {request.mean.response.name} is constant, so it has no "
                "variance to model. Check the column. A model that is only simulated "
                "from needs no response: write '~ x'."
            )
        categories = visits.collect(_categories)[0] if visits.is_local else {}
        return cls(
            request,
            needs,
            components,
            scale,
            categories,
            visits,
            panels,
            facts,
            n_dropped,
        )


def sort_visits(table: Table, scale: TimeScale, needs: Needs) -> Visits:
    """Put time on its scale, sort, and refuse ties that the structure cannot take."""
    visits = table.on_scale(scale).visits(scale.name)
    if not needs.allows_ties:
        visits.check_no_ties(scale.name)
    return visits


def lag_column(patterns: Patterns) -> Covariates:
    """Make the dependence "design" of a structure without a formula."""
    return Covariates.of(patterns.inputs([LAG]).values[LAG][:, None])


def assemble(
    patterns: Patterns,
    response: Array,
    mean: Covariates,
    variance: Covariates,
    dependence: Covariates,
) -> Panel:
    """Sort arrays that are in the user's row order into a panel."""
    visits = patterns.visits
    return Panel(
        sizes=visits.sizes,
        pattern=patterns.leader,
        pair_start=patterns.pair_start,
        time=visits.time,
        response=response[visits.order],
        mean=mean.take(visits.order),
        variance=variance.take(visits.order),
        dependence=dependence.linear,
    )


def response_values(response: Factor | None, inputs: Inputs) -> Array:
    """Evaluate the left side of the mean formula; zeros if there is none."""
    if response is None:
        return np.zeros(inputs.n_rows)
    value = response.evaluate(inputs)
    if not isinstance(value, Categories):
        if value.shape[1] == 1:
            return value[:, 0]
    elif np.asarray(value.data).dtype == bool:
        return np.asarray(value.data, dtype=float)
    raise ValueError(
        f"The response {response.name} must be one numeric column. If it holds text or "
        "categories, convert it with pandas.to_numeric."
    )


def _response(response: Factor | None, rows: Partitions) -> Partitions:
    if response:
        response.learn(rows, {})
    values = rows.map(partial(response_values, response))
    if (
        response
        and not rows.is_local
        and not all(rows.collect(partial(is_rowwise, response)))
    ):
        raise collective_error(response.name, "in each partition")
    return values


def is_rowwise(factor: Factor, inputs: Inputs) -> bool:
    """Tell whether a row's value is the same whatever the other rows are."""
    return factor.is_rowwise(inputs, factor.evaluate(inputs))


def _learn_dependence(
    request: Request, patterns: Partitions, settings: Settings
) -> tuple[Component, Partitions, Partitions]:
    formula = request.dependence
    inputs = patterns.map(partial(_pair_inputs, request))
    formula = formula or _default_dependence(inputs)
    layout, values = learn_layout(formula, inputs, settings)
    if layout.local:
        raise ValueError(
            "kernel() cannot be used in the dependence formula. Use ps(lag) or ss(lag)."
        )
    if layout.collective:  # it must see each subject's pairs, not each pattern's
        patterns = patterns.map(attrgetter("visits")).map(Patterns.unshared)
        inputs = patterns.map(partial(_pair_inputs, request))
        layout, values = learn_layout(formula, inputs, settings)
    patterns.collect(methodcaller("check_memory", len(layout.coding.names)))
    component, raw = learn_basis(layout, inputs, values, "dependence")
    return component, patterns, raw.map(component.condition)


def _default_dependence(inputs: Partitions) -> Formula:
    n_lags = len(Tally.merge(inputs.collect(_some_lags)))
    degree = min(_DEFAULT_DEGREE, n_lags - 1)
    text = f"poly(lag, {degree})" if degree else "1"
    return Formula.parse(text, Scope([], {}), "dependence")


def _some_lags(inputs: Inputs) -> Tally:
    tally = Tally.of(inputs.values[LAG])
    return Tally(
        tally.values[: _DEFAULT_DEGREE + 1], tally.counts[: _DEFAULT_DEGREE + 1]
    )


def _find_patterns(request: Request, visits: Visits, variance: Covariates) -> Patterns:
    if request.pair_columns:
        return Patterns.unshared(visits)
    variables = request.dependence.variables if request.dependence else []
    return Patterns.find(visits, [variance.linear, variance.local], variables)


def _pair_inputs(request: Request, patterns: Patterns) -> Inputs:
    if not request.pair_columns:
        return patterns.inputs(
            request.dependence.variables if request.dependence else [LAG]
        )
    n_pairs = patterns.inputs([]).n_rows
    n_given = len(next(iter(request.pair_columns.values())))
    if n_given != n_pairs:
        raise ValueError(
            f"exog_dependence has {n_given} rows, but the complete rows make {n_pairs} "
            "pairs of visits. It needs a row for each."
        )
    return Inputs({Variable(k): v for k, v in request.pair_columns.items()}, n_pairs)


def _fitted_panel(
    components: Mapping[str, Component],
    patterns: Patterns,
    response: Array,
    mean: Covariates,
    variance: Covariates,
    dependence: Covariates,
) -> Panel:
    mean = components["mean"].condition(mean)
    variance = components["variance"].condition(variance)
    return assemble(patterns, response, mean, variance, dependence)


def _count_rows(table: Table) -> tuple[int, int]:
    return len(table), len(table.kept) - len(table)


def _names(table: Table) -> list[Any]:
    return [table.labels.name, *table.columns]


def _time_scale(time: Any, table: Table) -> TimeScale:
    return TimeScale.of(table.columns[time], time)


def _has_pairs(visits: Visits) -> bool:
    return bool(visits.sizes.max() > 1)


def _row_inputs(visits: Visits) -> Inputs:
    return Inputs.of_columns(visits.table.columns, len(visits.table))


def _categories(visits: Visits) -> dict[Any, pd.CategoricalDtype]:
    columns = visits.table.columns.items()
    return {name: c.dtype for name, c in columns if isinstance(c, pd.Categorical)}


def _distinct_times(visits: Visits) -> Array:
    return np.unique(visits.time)


def _skips(times: Array, visits: Visits) -> bool:
    ends = np.cumsum(visits.sizes) - 1
    return bool((np.searchsorted(times, visits.time[ends]) >= visits.sizes).any())


def _within_subjects(panel: Panel) -> Array:
    design = panel.mean.linear
    changes = design - np.repeat(design[panel.starts], panel.sizes, axis=0)
    return changes.T @ changes
