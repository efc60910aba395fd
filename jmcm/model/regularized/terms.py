"""The terms that a selection may remove, and the models that are left without them."""

from collections.abc import Collection, Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jmcm.arguments import unknown
from jmcm.core.panel import Panel
from jmcm.core.qr import pool, triangle
from jmcm.design.compiler import relearn
from jmcm.formula.parsing import Term, spelling
from jmcm.model.compiled import CompiledModel
from jmcm.typing import Array

_EXACT = 1e-8  # the relative residual of a constant that some columns reproduce


class Candidate(NamedTuple):
    """A term of one formula that is penalized."""

    component: str
    factors: Term

    @property
    def name(self) -> str:
        return f"{self.component}.{':'.join(self.factors)}"


def list_candidates(model: CompiledModel, keep: str | Iterable[str]) -> list[Candidate]:
    """List the penalized terms, refusing a model that has none."""
    spec, places = model.design.spec, model.parametrization.terms
    by_spelling = {_in_any_order(name): name for name in places}
    kept = set()
    for name in [keep] if isinstance(keep, str) else keep:
        if _in_any_order(name) not in by_spelling:
            raise unknown("term in keep", name, list(places))
        kept.add(by_spelling[_in_any_order(name)])

    found = []
    for component, learnt in spec.components.items():
        if component == "variance" and spec.requirements.owns_variances:
            continue
        fixed = kept | _in_place_of_intercept(model, component)
        for factors in filter(None, learnt.formula.terms):
            name = Candidate(component, factors).name
            if (
                name in places.keys() - fixed
                and not model.problem.penalties[:, places[name]].any()
            ):
                found.append(Candidate(component, factors))
    if not found:
        raise ValueError(
            "There is nothing to penalize. Intercepts, thresholds, offsets, random effects, "
            "ps() and ss() terms, a parametric correlation and the terms in keep always stay. "
            "Add the candidate terms to the formulas, or use fit()."
        )
    return sorted(found, key=lambda each: places[each.name][0])


def _in_any_order(name: str) -> tuple[str, frozenset[str]]:
    """Identify a term by its formula and its factors, so that a:b is b:a."""
    component, _, term = spelling(name).partition(".")
    return component, frozenset(term.split(":"))


def has_interactions(model: CompiledModel, candidates: Sequence[Candidate]) -> bool:
    """Return True if a penalized term is part of an interaction."""
    components = model.design.spec.components
    return any(
        set(each.factors) < set(wider)
        for each in candidates
        for wider in components[each.component].formula.terms
    )


def with_main_effects(
    model: CompiledModel, candidates: Sequence[Candidate], is_selected: Array
) -> tuple[Candidate, ...]:
    """Add to the selected terms those that an interaction which stays contains."""
    removed = {
        each for each, stays in zip(candidates, is_selected, strict=True) if not stays
    }
    interactions = [
        Candidate(component, factors)
        for component, learnt in model.design.spec.components.items()
        for factors in learnt.formula.terms
        if len(factors) > 1 and Candidate(component, factors) not in removed
    ]
    return tuple(
        each
        for each in candidates
        if each not in removed
        or any(
            each.component == wider.component and set(each.factors) < set(wider.factors)
            for wider in interactions
        )
    )


def without_terms(
    model: CompiledModel, removed: Collection[Candidate]
) -> CompiledModel:
    """Compile the model without some terms, on the same rows."""
    spec = model.design.spec
    formulas = {
        component: learnt.formula.without(terms)
        for component, learnt in spec.components.items()
        if (terms := [each.factors for each in removed if each.component == component])
    }
    description = deepcopy(replace(spec.description, **formulas))  # type: ignore[arg-type]
    design = relearn(model.design, description, spec.requirements)
    return CompiledModel.of(model.parts._replace(design=design))


def _in_place_of_intercept(model: CompiledModel, component: str) -> set[str]:
    """Name any term that stands for the intercept, as ``arm`` does in ``0 + arm``."""
    learnt = model.design.spec.components[component]
    if () in learnt.formula.terms or learnt.layout.has_thresholds or not learnt.names:
        return set()
    square = pool(model.design.panels.collect(partial(_with_constant, component)))
    columns, constant = (
        square[:, :-1] @ np.linalg.inv(learnt.conditioner),
        square[:, -1],
    )
    found = set()
    for term in dict.fromkeys(learnt.terms):
        basis = np.linalg.qr(columns[:, learnt.columns_of(term)]).Q
        residual = constant - basis @ (basis.T @ constant)
        if np.linalg.norm(residual) < _EXACT * np.linalg.norm(constant):
            found.add(f"{component}.{term}")
    return found


def _with_constant(component: str, panel: Panel) -> Array:
    design = getattr(panel, component).linear
    return triangle(np.column_stack([design, np.ones(len(design))]))
