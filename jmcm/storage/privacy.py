"""What a fit keeps of its rows when it is saved with ``data=False``.

It keeps no label of a subject or a cluster, no knot that is a single subject's value, and no
text but the levels of factors. A fit that cannot predict without one of those is refused.
`check_private` then searches all that is about to be stored, in case any other part holds one.
"""

import ast
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.core.partitions import NoPartitions
from jmcm.core.ragged import count_pairs
from jmcm.data.frames import plain_columns
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.pairs import Patterns
from jmcm.design.spec import ModelSpec
from jmcm.design.summaries import ColumnSummary
from jmcm.formula.expression import Expression, Inputs, are_equal
from jmcm.formula.parsing import Formula
from jmcm.formula.scope import FIRST, Variable
from jmcm.formula.transforms.patsy_stateful import PatsyTransform
from jmcm.formula.transforms.spline import Spline
from jmcm.storage.records import Callers, RecordWriter
from jmcm.storage.values import Json, leaves, stored_numbers
from jmcm.typing import Array, Column

_REFUSAL = "This fit cannot be saved with data=False:"

_SHORT_LABEL = 3  # characters
# How names of parameters and messages show a level.
_QUOTED = re.compile(r"\[(?:[A-Z]\.)?([^][]+)\]|'([^']+)'")


def without_rows(design: Design) -> Design:
    """Return the design as it is to be saved, with summaries in place of its rows."""
    spec, description = design.spec, design.spec.description
    if any(component.layout.kernel_terms for component in spec.components.values()):
        raise ValueError(
            "A kernel fit cannot be saved with data=False: its curves are made of the rows. "
            "Use ps() in place of kernel()."
        )
    if spec.subject_means:
        raise ValueError(
            f"{_REFUSAL} {listing(spec.subject_means)} holds a mean for each subject. Compute "
            "it as a column beforehand."
        )
    names = [name for formula in description.formulas for name in formula.columns]
    for name in dict.fromkeys(names):
        if name == plain_columns([description.groups])[-1] or _identifies(design, name):
            raise ValueError(
                f"{_REFUSAL} a formula uses {name!r}, so its terms hold the subjects' labels."
            )
        if name in _cluster_columns(design):
            raise ValueError(
                f"{_REFUSAL} a formula uses {name!r}, so its terms hold the clusters' labels."
            )
    _check_knots(design)
    no_pairs = {name: values[:0] for name, values in description.pair_columns.items()}
    spec = replace(
        spec,
        description=replace(
            description, pair_columns=no_pairs, dropout=_unlearnt(description.dropout)
        ),
        categories=_public_categories(design),
    )
    summaries = {name: _public_summary(design, name) for name in names}
    bare = Design(
        spec, NoPartitions(), NoPartitions(), design.stats, design.n_dropped, summaries
    )
    return with_findings(bare, row_findings(design))


def row_findings(design: Design) -> dict[str, object]:
    """Return what a design works out from its rows, and must be told if it has none."""
    names = [
        "grid",
        "n_skipping",
        "n_between",
        "known",
        "all_known",
        "nesting",
        "empty_cells",
    ]
    names += ["together"] * (design.spec.schedule is not None)
    if design.spec.labels:
        names.append("response_counts")
    if design.spec.requirements.pair_variable == "stacked cell":
        names.append("responses_together")
    return {name: getattr(design, name) for name in names}


def with_findings(design: Design, findings: Mapping[str, object]) -> Design:
    """Fill the caches of a design that has no rows. Format 1 lacks the last two."""
    vars(design).update({"nesting": {}, "empty_cells": [], **findings})
    return design


def public_dropout_terms(design: Design, names: list[str]) -> Array:
    """Mark the dropout model's columns whose names hold no subject's or cluster's label."""
    description = design.spec.description
    assert description.dropout is not None
    keys = {*plain_columns([description.groups]), *_cluster_columns(design)}
    private = [
        f"{name}["
        for name, expression in description.dropout.expressions.items()
        if any(variable.name in keys for variable in expression.variables)
    ]
    return np.array(
        [not any(start in name for start in private) for name in names], dtype=bool
    )


def check_private(design: Design, manifest: Json, arrays: list[Array]) -> None:
    """Refuse a stored state that holds a label, or a value that only one subject has.

    The ends of a column's range are exempt, and so are the visits and the caller's own values.
    Short numbers and labels cannot be told from counts and settings, and are left to the
    checks of `without_rows`.
    """
    writer = RecordWriter()
    formulas = design.spec.description.formulas
    expressions = [
        each for formula in formulas for each in formula.expressions.values()
    ]
    callers = [
        Callers(*item)
        for each in expressions
        for item in each.state()["caller"].items()
    ]
    literals = [
        node.value
        for each in expressions
        for node in ast.walk(each.tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, float)
    ]
    given = stored_numbers(writer.write([*callers, *literals]), writer.arrays)
    numbers = np.setdiff1d(np.abs(stored_numbers(manifest, arrays)), np.abs(given))
    texts = {leaf for leaf in leaves(manifest) if isinstance(leaf, str)}
    quoted = {
        word for text in texts for found in _QUOTED.findall(text) for word in found
    }
    own_words = {
        *map(str, design.spec.description.all_columns),
        *_factor_labels(design.spec),
    }
    for found in design.visits.collect(
        partial(_find_labels, (texts | quoted) - own_words)
    ):
        if found:
            raise ValueError(f"{_REFUSAL} the file would hold the labels of {found}.")
    ranges = design.visits.collect(
        partial(_single_values, design.spec.scale.name, numbers)
    )
    for name in dict.fromkeys(name for part in ranges for name in part):
        lows, highs, held = zip(
            *(part[name] for part in ranges if name in part), strict=True
        )
        if np.setdiff1d(np.concatenate(held), [min(lows), max(highs)]).size:
            raise ValueError(
                f"{_REFUSAL} the file would hold a single subject's value of {name!r}. Use "
                "terms that learn no such value, as ps() and poly() do."
            )


def _factor_labels(spec: ModelSpec) -> set[str]:
    """List the levels of the formulas' factors, which a label may equal by coincidence."""
    names = [name for formula in spec.description.formulas for name in formula.columns]
    levels = [each for name in names for each in spec.factor_levels(name)]
    return {
        str(level)
        for each in [*levels, spec.scale.labels or (), spec.outcomes or (), spec.labels]
        for level in each
    }


def _find_labels(texts: set[str], visits: Visits) -> str | None:
    table = visits.table
    for whose, labels in (
        ("subjects", table.labels),
        ("clusters", table.cluster_labels),
    ):
        for label in [] if labels is None else labels:
            for part in label if isinstance(label, tuple) else [label]:
                if len(str(part)) > _SHORT_LABEL and str(part) in texts:
                    return whose
    return None


def _single_values(
    time: Hashable, stored: Array, visits: Visits
) -> dict[Hashable, tuple[float, float, Array]]:
    """Return each numeric column's range, and the stored values that one subject holds."""
    found = {}
    for name, column in visits.table.columns.items():
        if name != time and column.dtype.kind == "f":
            rows = np.flatnonzero(np.isin(np.abs(column), stored))
            rows = rows[
                [
                    float(f"{value:.3g}") != value != round(value)
                    for value in column[rows]
                ]
            ]
            holders = (
                pd.Series(visits.table.subject[rows]).groupby(column[rows]).nunique()
            )
            found[name] = (
                column.min(),
                column.max(),
                holders.index[holders == 1].to_numpy(),
            )
    return found


def _unlearnt(formula: Formula | None) -> Formula | None:
    """Keep only the text of the dropout formula, which no prediction needs."""
    return formula and Formula(formula.text, (), {})


def _cluster_columns(design: Design) -> set[Hashable]:
    """List the columns that name the clusters, under any name."""
    description = design.spec.description
    if description.clusters is None:
        return set()
    names = {name for formula in description.formulas for name in formula.columns}
    return {plain_columns([description.clusters])[-1]} | {
        name
        for name in names
        if any(
            len(each) == design.stats.n_clusters > 2
            for each in design.spec.factor_levels(name)
        )
        and all(design.visits.collect(partial(_is_fixed_by_cluster, name)))
    }


def _is_fixed_by_cluster(name: Hashable, visits: Visits) -> bool:
    codes = pd.Series(pd.factorize(visits.table.columns[name])[0])
    return bool(codes.groupby(visits.table.cluster).nunique().max() == 1)  # type: ignore[arg-type]


def _identifies(design: Design, name: Hashable) -> bool:
    """Return True if a column names the subjects, under any name or as a part of a label."""
    if any(design.visits.collect(partial(_is_label, name))):
        return True
    n_subjects = design.stats.n_subjects
    counts = design.column_summary(name).counts
    if counts is None or len(counts) < n_subjects:
        return False
    is_factor = counts.index.dtype.kind != "f" or design.spec.factor_levels(name)
    is_listed = any(
        len(levels) >= n_subjects for levels in design.spec.factor_levels(name)
    )
    return bool(
        is_factor
        and is_listed
        and not any(design.visits.collect(partial(_varies, name)))
    )


def _is_label(name: Hashable, visits: Visits) -> bool:
    if _varies(name, visits) or len(visits.sizes) < 3:
        return False
    own = np.asarray(
        visits.table.columns[name][visits.order[visits.starts]], dtype=object
    )
    labels = visits.table.labels.tolist()
    parts = (
        list(zip(*labels, strict=True)) if isinstance(labels[0], tuple) else [labels]
    )
    return any(
        2 * len(set(part)) > len(labels)
        and all(a == b or str(a) == str(b) for a, b in zip(own, part, strict=True))
        for part in parts
    )


def _varies(name: Hashable, visits: Visits) -> bool:
    return len(visits.changes_in(name)) > 0


def _levels_as_text(spec: ModelSpec, name: Hashable) -> str:
    labels = [spec.scale.labels or ()] * (name == spec.scale.name)
    return "\0".join(
        str(level) for each in spec.factor_levels(name) + labels for level in each
    )


def _public_summary(design: Design, name: Hashable) -> ColumnSummary:
    """Withhold a column's values, unless they are levels or subjects share each."""
    summary = design.column_summary(name)
    if summary.counts is None or summary.counts.index.dtype == bool:
        return summary
    values = summary.counts.index
    if values.dtype.kind != "f":
        levels = _levels_as_text(design.spec, name)
        is_public = all(str(value) in levels for value in values)
    elif summary.is_binned or any(
        len(each) >= len(values) for each in design.spec.factor_levels(name)
    ):
        is_public = True
    else:
        count = partial(_count_holders, Variable(name), None, values.to_numpy())
        is_public = bool((np.sum(design.visits.collect(count), axis=0) > 1).all())
    # A categorical index would carry its unused categories along.
    counts = summary.counts.set_axis(pd.Index(values.tolist(), tupleize_cols=False))
    return replace(summary, counts=counts if is_public else None)


def _public_categories(design: Design) -> dict[Hashable, pd.CategoricalDtype]:
    """Keep, of each categorical column's categories, those that are a factor's levels."""
    public = {}
    for name, dtype in design.spec.categories.items():
        levels, table = (
            _levels_as_text(design.spec, name),
            design.visits.only("Saving").table,
        )
        column = pd.Categorical(table.columns[name])
        used = column.remove_unused_categories()
        if all(str(value) in levels for value in used.categories):
            public[name] = used.dtype
        if public.get(name) != dtype:
            _check_same_terms(
                design, name, used if name in public else np.asarray(column)
            )
    return public


def _check_same_terms(design: Design, name: Hashable, bare: Column) -> None:
    """Refuse terms that read a column's full list of categories, as ``.cat.codes`` does."""
    table = design.visits.only("Saving").table
    before = Inputs.of_columns(table.columns, len(table))
    after = Inputs.of_columns(table.columns | {name: bare}, len(table))
    for formula in design.spec.description.formulas:
        for expression in formula.expressions.values():
            if Variable(name) in expression.variables and set(
                expression.variables
            ) <= set(before.values):
                with suppress(ValueError):
                    if are_equal(
                        expression.evaluate(before), expression.evaluate(after)
                    ):
                        continue
                raise ValueError(
                    f"{_REFUSAL} the term {expression.name} needs all the categories of "
                    f"{name!r}, which are not a factor's levels. Compute it as a column."
                )


def _check_knots(design: Design) -> None:
    for formula in design.spec.description.formulas:
        for expression in formula.expressions.values():
            for transform, call in expression.learnt_calls:
                arguments = call.args[isinstance(transform, PatsyTransform) :]
                arguments = arguments or [
                    k.value for k in call.keywords if k.arg == "x"
                ]
                given = [k.value for k in call.keywords if k.arg == "knots"]
                given += call.args[1:2] * isinstance(transform, Spline)
                if any(np.ndim(expression.value_of(node)) for node in given):
                    continue  # the user's own knots
                for knots, argument in zip(
                    transform.data_knots(), arguments, strict=False
                ):
                    count = partial(_count_holders, expression, argument, knots)
                    if (np.sum(design.visits.collect(count), axis=0) == 1).any():
                        raise ValueError(
                            f"{_REFUSAL} the knots of {expression.name} are single subjects' "
                            "values, and it cannot predict without them. Use ps(), whose knots "
                            "are equally spaced, or list the knots, as in spline(x, "
                            "knots=[...])."
                        )


def _count_holders(
    source: Expression | Variable,
    argument: ast.expr | None,
    wanted: Array,
    visits: Visits,
) -> Array:
    """Count the subjects who have each of some values, in a column or a term's argument."""
    subject = visits.table.subject
    if isinstance(source, Variable):
        values = visits.table.columns[source.name]
    else:
        assert argument is not None
        inputs = Inputs.of_columns(visits.table.columns, len(subject))
        inputs = replace(
            inputs,
            values={**inputs.values, FIRST: visits.to_user_order(visits.position == 0)},
        )
        if source.component == "dependence":
            inputs = Patterns.unshared(visits).inputs(source.variables)
            subject = np.repeat(np.arange(len(visits.sizes)), count_pairs(visits.sizes))
        values = np.ravel(source.value_of(argument, inputs))
    resolution = 1e-9 * np.abs(values).max(initial=0.0)
    holders = (subject[np.abs(values - value) <= resolution] for value in wanted)
    return np.array([len(np.unique(each)) for each in holders], dtype=int)
