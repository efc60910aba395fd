"""Compilation of a model's description and data to a design."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.core.panel import Covariates, Panel
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.model_frame import ModelFrame
from jmcm.data.schedule import distinct_times
from jmcm.data.subject_means import means_by_subject
from jmcm.data.timescale import TimeScale
from jmcm.data.visits import Visits
from jmcm.design.assembly import assemble, is_rowwise, row_inputs
from jmcm.design.attendance import Completed
from jmcm.design.censored_sides import check_against_values
from jmcm.design.components.component import (
    Component,
    Settings,
    collective_error,
    learn_basis,
    learn_layout,
)
from jmcm.design.components.dependence import (
    check_needs_no_order,
    find_patterns,
    learn_dependence,
    learn_groups,
    redo_dependence,
)
from jmcm.design.components.random_effects import learn_random
from jmcm.design.description import ModelDescription
from jmcm.design.design import Design
from jmcm.design.learnt import Memory
from jmcm.design.multivariate.scales import (
    dependence_in_units,
    effects_in_units,
    learn_scales,
)
from jmcm.design.newdata import dependence_design
from jmcm.design.pairs import Patterns, check_pairs
from jmcm.design.response import learn_outcomes, model_response
from jmcm.design.spec import DataRequirements, ModelSpec, Orders
from jmcm.design.timing import learn_scale, learn_schedule
from jmcm.exceptions import FitError
from jmcm.formula.parsing import Formula
from jmcm.formula.random_terms import RandomTerms
from jmcm.formula.scope import Variable
from jmcm.formula.transforms.envelope import Envelope
from jmcm.typing import Array


def compile_design(
    description: ModelDescription,
    tables: Partitions[ModelFrame],
    requirements: DataRequirements,
    memory: Memory | None = None,
) -> Design:
    """Check and sort the rows, and learn the formulas from them."""
    counts = tables.collect(_count_rows)
    n_dropped = sum(dropped for _, dropped in counts)
    if not any(kept for kept, _ in counts):
        raise FitError(
            f"No rows are left to fit: {n_dropped} had a missing value in one of "
            f"{listing(dict.fromkeys(tables.collect(_names)[0]), None)}. Check "
            "those columns, and subset=."
        )
    tables = tables.where([kept > 0 for kept, _ in counts])
    scale = learn_scale(description, requirements, tables)
    rows = frozenset(description.all_columns), scale
    memory = memory.of(rows, tables) if memory else Memory()
    visits = memory.recall(
        ("visits", requirements.allows_ties),
        partial(tables.map, partial(_sort, scale=scale, requirements=requirements)),
    )
    # With a single visit, an unstructured covariance is just a variance.
    is_one_visit = requirements.owns_variances and len(distinct_times(visits)[0]) == 1
    if requirements.models_dependence and not (
        is_one_visit or any(visits.collect(_has_pairs))
    ):
        dropped = (
            f"{n_dropped} rows were dropped for a missing value in one of "
            f"{listing(description.all_columns, None)}. "
        )
        raise FitError(
            "No subject has two rows, so dependence cannot be estimated. "
            f"{dropped * bool(n_dropped)}Check that groups={description.groups!r} identifies "
            "subjects, or use structure='independence'."
        )
    schedule = memory.recall(
        ("schedule", requirements.implies_schedule),
        partial(learn_schedule, description, requirements, scale, visits),
    )
    memory, known = memory.within(("is scheduled", schedule is not None)), None
    if schedule is not None:
        visits = memory.recall("placed", partial(visits.map, schedule.place))
        known = KnownCovariates.of(
            visits, description.covariance_columns, scale, schedule
        )
    groups = (
        {} if requirements.has_formula else learn_groups(description.dependence, visits)
    )
    categories = visits.collect(_categories)[0] if visits.is_local else {}
    spec = ModelSpec(
        description, requirements, {}, scale, categories, groups, schedule, known
    )
    if description.responses is not None:
        spec = replace(spec, scales=learn_scales(description.responses, visits))
    if names := list(description.subject_means):
        parts = tables.collect(partial(means_by_subject, names))
        means = {name: pd.concat([part[name] for part in parts]) for name in names}
        spec = replace(spec, subject_means=means)
    design = _learn(spec, visits, n_dropped, {}, memory)
    if description.mean.response and design.stats.n_left + design.stats.n_right:
        check_against_values(design.panels, description.mean.response.name)
    return design


def with_orders(
    design: Design, orders: Orders, envelopes: Mapping[str, Envelope] | None = None
) -> Design:
    """Compile again, with other difference orders in the P-splines, and other envelopes."""
    settings: dict[str, dict[str, dict[str, object]]] = {}
    for (component, name), order in orders.items():
        settings.setdefault(component, {})[name] = {"order": order}
    for name, envelope in (envelopes or {}).items():
        settings.setdefault("dependence", {}).setdefault(name, {})["decay"] = envelope
    spec = design.spec
    return relearn(design, deepcopy(spec.description), spec.requirements, settings)


def relearn(
    design: Design,
    description: ModelDescription,
    requirements: DataRequirements,
    settings: Mapping[str, Settings] | None = None,
) -> Design:
    """Learn some formulas on the rows of a design."""
    spec = replace(design.spec, description=description, requirements=requirements)
    learnt = _learn(spec, design.visits, design.n_dropped, settings or {}, Memory())
    return replace(
        learnt,
        source=design.source,
        unconverted=design.unconverted,
        outside=design.outside,
    )


def rebuild(spec: ModelSpec, table: ModelFrame, n_dropped: int) -> Design:
    """Build the design again from a learnt spec and some rows, without learning anything."""
    own = Visits.of(table, spec.scale.name, allow_ties=True)
    visits = Partitions([spec.schedule.place(own) if spec.schedule else own])
    rows = visits.map(partial(row_inputs, spec))
    response = rows.map(partial(model_response, spec))
    raw = [rows.map(spec.components[name].evaluate) for name in ("mean", "variance")]
    dependence = partial(redo_dependence, spec)
    return _assemble(spec, visits, response, raw, dependence, n_dropped, Memory())


def _learn(
    spec: ModelSpec,
    visits: Partitions[Visits],
    n_dropped: int,
    settings: Mapping[str, Settings],
    memory: Memory,
) -> Design:
    """Learn the formulas of a spec whose other fields are set, and build the panels."""
    description, rows = spec.description, visits.map(partial(row_inputs, spec))
    recall = memory.recall

    def on_rows(
        name: str, formula: Formula, drop: bool
    ) -> tuple[Component, Partitions]:
        has_thresholds = name == "mean" and description.is_ordinal
        layout, values = learn_layout(
            formula, rows, settings.get(name, {}), has_thresholds
        )
        return learn_basis(layout, rows, values, name, drop)

    spec, response = _response(spec, rows)
    random, cluster_random = (
        recall((level, _effects_key(terms)), partial(learn_random, terms, rows))
        if terms
        else None
        for level, terms in enumerate((description.random, description.cluster_random))
    )
    if spec.scales is not None:
        random, cluster_random = (
            each and effects_in_units(each, spec.scales, rows)
            for each in (random, cluster_random)
        )
    components: dict[str, Component] = {}
    raw = []
    for name, formula, drop in (
        ("mean", description.mean, description.aliased == "drop"),
        ("variance", description.variance, spec.requirements.owns_variances),
    ):
        components[name], matrices = recall(
            (name, formula.text, drop), partial(on_rows, name, formula, drop)
        )
        raw.append(matrices)
    spec = replace(
        spec, components=components, random=random, cluster_random=cluster_random
    )

    def dependence(patterns: Partitions[Patterns]) -> tuple[Partitions, Partitions]:
        learn = partial(
            learn_dependence, description, patterns, settings.get("dependence", {})
        )
        text = description.dependence and description.dependence.text
        leaders = patterns.is_local and patterns.only("A search").leader.tobytes()
        key: Hashable = "dependence", text, leaders
        if spec.schedule is not None:  # these decide the complete schedules
            key = key, spec.requirements.is_order_free, *description.covariance_columns
        components["dependence"], patterns, on_pairs = recall(key, learn)
        if spec.scales is not None and spec.requirements.has_units:
            components["dependence"] = dependence_in_units(
                components["dependence"], spec.scales, patterns
            )
        return patterns, on_pairs

    return _assemble(spec, visits, response, raw, dependence, n_dropped, memory)


def _effects_key(terms: RandomTerms | None) -> Hashable:
    return terms and (terms.formula.text, *terms.blocks.items(), *terms.by)


def _assemble(
    spec: ModelSpec,
    visits: Partitions[Visits],
    response: Partitions[Array],
    raw: Sequence[Partitions[Covariates]],
    dependence: Callable[[Partitions[Patterns]], tuple[Partitions, Partitions]],
    n_dropped: int,
    memory: Memory,
) -> Design:
    """Build the panels. `dependence` gives the patterns and the design of its formula."""
    description, components, needs = (
        spec.description,
        spec.components,
        spec.requirements,
    )
    layout = needs.has_formula, needs.owns_variances, needs.is_order_free
    memory = memory.within((*layout, *description.covariance_columns))
    completed = memory.recall("completed", partial(_completed, spec, visits))
    effects = _effects_key(description.random)
    if completed is None:
        patterns = memory.recall(
            ("patterns", description.variance.text, effects, *_subject_variables(spec)),
            partial(visits.map, partial(find_patterns, spec), raw[1]),
        )
    else:
        patterns = memory.recall(
            "patterns", partial(completed.map, methodcaller("patterns", spec))
        )

    def check_size() -> None:
        widths = [
            len(components[c].names) if c in components else 1
            for c in ("dependence", "variance")
        ]
        if not spec.is_serial:
            check_pairs(patterns.collect(methodcaller("demand", *widths)))

    check_size()
    if spec.requirements.has_formula:
        patterns, on_pairs = dependence(patterns)
        if spec.requirements.is_order_free:
            patterns.collect(partial(check_needs_no_order, spec))
        check_size()
    else:
        on_pairs = patterns.map(partial(dependence_design, spec))
    if completed is not None:
        patterns = memory.recall(
            ("alike", effects), partial(completed.map, methodcaller("alike", spec))
        )
    panels = patterns.map(partial(_fitted_panel, spec), response, *raw, on_pairs)
    if completed is not None:
        panels = completed.map(partial(_attach, spec), panels)

    stats, left = (
        PanelStats.merge(panels.collect(PanelStats.of)),
        spec.description.mean.response,
    )
    if stats.n_left + stats.n_right == stats.n_rows:
        raise FitError(
            "Every response is censored, so there is no exact value from which to learn its "
            "scale. Check censored=, or model the side itself with family='binomial'."
        )
    if left and stats.response_low == stats.response_high:
        raise FitError(
            f"The response {left.name} is constant: it never varies, so there is nothing "
            "to model. Check the column. A model that is only simulated from needs no "
            "response: write '~ x'."
        )
    if stats.n_clusters == 1:
        raise FitError(
            f"All the rows are in a single cluster of {spec.description.clusters}, so there is "
            "only one independent unit. Check that column, or leave the clusters out."
        )
    return Design(spec, visits, panels, stats, n_dropped)


def _subject_variables(spec: ModelSpec) -> list[Variable]:
    """List the variables of the dependence in which subjects with equal times may differ."""
    formula = spec.description.dependence
    return [v for v in formula.variables if v.role != "pair"] if formula else []


def _completed(
    spec: ModelSpec, visits: Partitions[Visits]
) -> Partitions[Completed] | None:
    """Fill in the missed visits and responses, if the covariance is to be built on all."""
    if not spec.labels:
        return _on_schedule(spec, visits)
    by_visit = visits.map(Visits.one_row_a_visit)
    completed = _on_schedule(spec, by_visit)
    if completed is None and spec.requirements.has_formula:
        columns = spec.description.covariance_columns
        completed = by_visit.map(partial(Completed.as_attended, shared_by=columns))
    return completed and completed.map(partial(_with_every_response, spec), visits)


def _with_every_response(
    spec: ModelSpec, completed: Completed, stacked: Visits
) -> Completed:
    return completed.with_every_response(spec, stacked)


def _on_schedule(
    spec: ModelSpec, visits: Partitions[Visits]
) -> Partitions[Completed] | None:
    schedule, known = spec.schedule, spec.known
    if schedule is None or known is None:
        return None
    to_the_end = spec.requirements.is_order_free
    count_gaps = schedule.count_incomplete if to_the_end else schedule.count_skipping
    # The many parameters of an unstructured covariance are cheaper on the schedule.
    if spec.requirements.owns_variances:
        places = np.unique(np.concatenate(visits.collect(_places)))
    elif spec.requirements.has_formula and (
        (spec.labels and not known.unknown) or any(visits.collect(count_gaps))
    ):
        places = np.arange(len(schedule.times))
    else:  # the covariance of the attended visits is already the submatrix
        return None
    if spec.description.pair_columns:
        raise FitError(
            "exog_dependence has no rows for the visits that were missed. With a schedule "
            "that has gaps, give it as a formula."
        )
    return visits.map(
        partial(Completed.on_schedule, known, places, to_the_end=to_the_end)
    )


def _places(visits: Visits) -> Array:
    return np.unique(visits.position)


def _attach(spec: ModelSpec, completed: Completed, panel: Panel) -> Panel:
    return completed.attach(spec, panel)


def _sort(
    table: ModelFrame, scale: TimeScale, requirements: DataRequirements
) -> Visits:
    return Visits.of(
        table.on_scale(scale), scale.name, allow_ties=requirements.allows_ties
    )


def _response(spec: ModelSpec, rows: Partitions) -> tuple[ModelSpec, Partitions]:
    """Learn the response. Return the spec with any labels of it, and its values."""
    response = spec.description.mean.response
    if response:
        response.learn(rows, {})
    spec = replace(spec, outcomes=learn_outcomes(spec.description, rows))
    values = rows.map(partial(model_response, spec))
    if (
        response
        and not rows.is_local
        and not all(rows.collect(partial(is_rowwise, response)))
    ):
        raise collective_error(response.name, "in each partition")
    return spec, values


def _fitted_panel(
    spec: ModelSpec,
    patterns: Patterns,
    response: Array,
    mean: Covariates,
    variance: Covariates,
    dependence: Covariates,
) -> Panel:
    mean = spec.components["mean"].condition(mean)
    variance = spec.components["variance"].condition(variance)
    return assemble(spec, patterns, response, mean, variance, dependence)


def _count_rows(table: ModelFrame) -> tuple[int, int]:
    return len(table), len(table.kept) - len(table)


def _names(table: ModelFrame) -> list[Hashable]:
    return [table.labels.name, *table.columns]


def _has_pairs(visits: Visits) -> bool:
    return bool(visits.one_row_a_visit().sizes.max() > 1)


def _categories(visits: Visits) -> dict[Hashable, pd.CategoricalDtype]:
    columns = visits.table.columns.items()
    return {name: c.dtype for name, c in columns if isinstance(c, pd.Categorical)}
