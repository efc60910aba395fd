"""The coefficients of several fits, gathered into rows that the fits share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmcm.data.frames import plain_columns
from jmcm.design.components.component import Component
from jmcm.design.multivariate.columns import split_column
from jmcm.formula.transforms.spline import Spline
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.term_tests import term_tests
from jmcm.observations.traits import Feature
from jmcm.reporting.tables.labels import Label, Labeller
from jmcm.structures.wrappers.random_effects import RandomEffects

#: The blocks of parameters that each component brings with it, in the order of a table.
BLOCKS = {
    "mean": ("mean", "threshold"),
    "variance": ("variance",),
    "dependence": ("dependence", "innovations", "random", "cluster", "distribution"),
}


class Coefficient(NamedTuple):
    """One parameter of one fit. Its error is NaN on a boundary, or if it is not estimable."""

    estimate: float
    std_err: float
    pvalue: float
    ci_lower: float
    ci_upper: float
    is_on_boundary: bool


class Smooth(NamedTuple):
    """A spline or a kernel curve of one fit, which may have no test."""

    edf: float
    pvalue: float


#: A row's label, and what each fit that has the row shows in it, by the fit's place.
Row = tuple[str, dict[int, Coefficient | Smooth]]


def gather_rows(
    fits: Sequence[Estimates],
    frames: Sequence[pd.DataFrame],
    block: str,
    labeller: Labeller | None,
) -> list[Row]:
    """List one block's rows, given each fit's table of parameters.

    Without a `labeller`, the rows have the parameters' own names, and splines are left out.
    """
    rows: dict[Label, dict[int, Coefficient | Smooth]] = {}
    owners = _owners(fits, block, labeller) if labeller else {}
    for column, (fit, frame) in enumerate(zip(fits, frames, strict=True)):
        for label, name, entry in _entries(fit, frame, block, labeller):
            if labeller and column in owners and name not in labeller.names:
                label = Label(f"{owners[column]}: {label.text}")
            # Two parameters of one fit never share a row, whatever the user calls them.
            if column in rows.get(label, ()):
                label = Label(f"{label.text} ({name})")
            rows.setdefault(label, {})[column] = entry
    references = {each for label in rows for each in label.references}
    n_references = Counter(variable for variable, _ in references)
    counts = Counter(label.text for label in rows)

    def text(label: Label) -> str:
        is_ambiguous = any(n_references[name] > 1 for name, _ in label.references)
        return label.in_full if is_ambiguous or counts[label.text] > 1 else label.text

    first = Label(labeller.of_variable("Intercept")) if labeller else None
    return [
        (text(label), rows[label]) for label in sorted(rows, key=lambda k: k != first)
    ]


def _owners(
    fits: Sequence[Estimates], block: str, labeller: Labeller
) -> dict[int, str]:
    """Name what has each fit's random effects, if the table has effects of several kinds."""
    owners: dict[str, dict[int, str]] = {"random": {}, "cluster": {}}
    for column, fit in enumerate(fits):
        description = fit.spec.description
        for kind, key in (
            ("random", description.groups),
            ("cluster", description.clusters),
        ):
            if fit.problem.model.widths.get(kind):
                names = map(labeller.of_variable, plain_columns([key]))
                owners[kind][column] = " × ".join(names)
    kinds = {name for each in owners.values() for name in each.values()}
    return owners.get(block, {}) if len(kinds) > 1 else {}


def _entries(
    fit: Estimates, frame: pd.DataFrame, block: str, labeller: Labeller | None
) -> list[tuple[Label, str, Coefficient | Smooth]]:
    if block not in fit.problem.model.widths:
        return []
    learnt, part = fit.spec.components.get(block), fit.parametrization.slice_of(block)
    names = fit.parametrization.names[part]
    responses = fit.spec.description.responses
    labeller = labeller and replace(labeller, responses=responses)
    labels = (
        [Label(name) for name in names]
        if labeller is None
        else _labels(fit, block, labeller)
    )
    numbers = frame[list(Coefficient._fields[:-1])].to_numpy()[part]
    smooth_terms = learnt.smooth_terms if learnt else []
    if learnt is not None and labeller is not None:
        smooth_terms = list(dict.fromkeys(smooth_terms + _crossed_with_splines(learnt)))
    found: list[tuple[Label, str, Coefficient | Smooth]] = []
    for place, (name, label) in enumerate(zip(names, labels, strict=True)):
        if learnt is None or learnt.terms[place] not in smooth_terms:
            own = labeller and labeller.names.get(name)
            entry = Coefficient._make([*numbers[place], fit.on_boundary[part][place]])
            found.append((Label(own) if own else label, name, entry))
    if labeller is None or learnt is None:
        return found
    # Each response's rows stand together.
    places = {label: place for place, label in enumerate(fit.spec.labels)}
    found.sort(
        key=lambda row: places.get(
            split_column(row[1].partition(".")[2], responses)[0], len(places)
        )
    )
    tests = term_tests(fit, [f"{block}.{term}" for term in smooth_terms])
    curves = [fit.kernel_name(block)] if block in fit.solution.curves else []
    for term in [*smooth_terms, *curves]:
        name = f"{block}.{term}"
        text = labeller.names.get(name) or labeller.of_smooth(learnt, term)
        pvalue = tests[name].pvalue if name in tests else np.nan
        found.append((Label(text), name, Smooth(fit.edf_by_term[name], pvalue)))
    return found


def _crossed_with_splines(component: Component) -> list[str]:
    expressions = component.formula.expressions
    return [
        ":".join(term)
        for term in component.formula.terms
        if ":".join(term) in component.terms
        and any(expressions[name].kind is Spline for name in term)
    ]


def _labels(fit: Estimates, block: str, labeller: Labeller) -> list[Label]:
    if block in fit.spec.components:
        return labeller.of_columns(fit.spec.components[block])
    effects = fit.problem.model.blocks[block]
    if not isinstance(effects, RandomEffects):
        kind = (
            "Residual correlation" if fit.describes_residuals(block) else "Correlation"
        )
        kind = "Innovation correlation" if block == "innovations" else kind
        return [
            Label(labeller.of_parameter(name, kind)) for name in effects.param_names
        ]
    learnt = fit.spec.random if block == "random" else fit.spec.cluster_random
    known, description = {}, fit.spec.description
    groupings = description.random.by if description.random else ()
    if learnt is not None:
        texts = (label.text for label in labeller.of_columns(learnt))
        known = dict(zip(learnt.names, texts, strict=True))
    names = [known.get(name, name) for name in effects.names]
    for k, term in enumerate(learnt.terms if learnt else []):
        # An intercept of one group would otherwise bear only that name.
        if term in groupings and not names[k].endswith("Intercept"):
            names[k] = f"Intercept ({names[k]})"
        elif any(term.startswith(f"{by}:") for by in groupings):
            group, _, effect = names[k].partition(" × ")
            names[k] = f"{effect or 'Intercept'} ({group})"
    pairs = zip(*effects.below, strict=True)
    spread = "Scale" if Feature.T in fit.problem.features else "SD"
    return [
        *(Label(f"{spread} of {name}") for name in names),
        *(Label(f"Correlation of {_both(names[k], names[j])}") for j, k in pairs),
    ]


def _both(one: str, other: str) -> str:
    """Join the names of two effects, saying only once which group they belong to."""
    effect, bracket, group = one.rpartition(" (")
    is_shared = bracket and ": " in group and other.endswith(bracket + group)
    return f"{effect if is_shared else one} and {other}"
