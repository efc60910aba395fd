"""The null hypothesis of a term, as contrasts in the basis of the fit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from patsy import ContrastMatrix
from scipy.linalg import orth

from jmcm.core.symmetric import inverse_root
from jmcm.data.levels import Categories
from jmcm.data.model_frame import RESPONSE
from jmcm.design.components.component import Component
from jmcm.formula.coding import Values, code_terms
from jmcm.formula.parsing import Term
from jmcm.formula.scope import RESPONSE_PAIR, Variable
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array


class _LessTheFirst:
    """A sum-to-zero coding whose coefficients are differences from the first level."""

    def code_with_intercept(self, levels: Sequence[Hashable]) -> ContrastMatrix:
        return ContrastMatrix(
            np.eye(len(levels)), [f"[{k}]" for k in range(len(levels))]
        )

    def code_without_intercept(self, levels: Sequence[Hashable]) -> ContrastMatrix:
        full = self.code_with_intercept(levels)
        return ContrastMatrix(
            full.matrix[:, 1:] - 1 / len(levels), full.column_suffixes[1:]
        )


def term_contrasts(estimates: Estimates, term: str, typ: int | None = None) -> Array:
    """Return the contrasts that test a term, or none if the term is not estimable.

    Without `typ` they are its coefficients, and otherwise its Type II or III hypothesis.
    """
    name, _, label = term.partition(".")
    component, part = (
        estimates.spec.components[name],
        estimates.parametrization.slice_of(name),
    )
    terms = component.layout.coding.terms
    own = [each for each in terms if (":".join(each) or "Intercept") == label]
    if name == "variance" and (rows := _equal_at_visits(estimates, label)) is not None:
        rows = rows @ component.conditioner
    elif label in component.smooth_terms or not own:
        rows = component.conditioner[component.columns_of(label)]
    elif typ == 2:
        root = estimates.uncertainty.model_root[part]
        rows = _after_the_others(component, own[0], root @ root.T)
    else:
        rows = _estimable(component, own[0], typ) @ component.conditioner
    contrasts = np.zeros((len(rows), len(estimates.values)))
    contrasts[:, part] = rows
    return contrasts


def _equal_at_visits(estimates: Estimates, term: str) -> Array | None:
    """Contrast the visits, if a term holds an unstructured covariance's log variances.

    That the coefficients are zero would mean that every variance is 1.
    """
    spec, learnt = estimates.spec, estimates.spec.components["variance"]
    if not spec.requirements.owns_variances or len(learnt.formula.terms) > 1:
        return None
    (visit,) = (
        code
        for code, each in learnt.formula.expressions.items()
        if each.variables == [Variable(spec.scale.name)]
    )
    labels = [f"{visit}[{level}]" for level in learnt.layout.coding.levels[visit]]
    first: dict[str, int] = {}
    identity, rows = np.eye(len(learnt.names)), []
    for column in learnt.columns_of(term):
        name = learnt.names[column]
        # Each group and each response has its own variance under the hypothesis.
        owner = name.replace(max((x for x in labels if x in name), key=len), "")
        if first.setdefault(owner, column) != column:
            rows.append(identity[column] - identity[first[owner]])
    return np.reshape(rows, (-1, len(identity)))


def cross_lag_contrasts(estimates: Estimates) -> dict[str, tuple[Array, Array]]:
    """For each ``a -> b``, state that an earlier a has no coefficient for a later b.

    Each hypothesis is the places of the parameters that it involves, and its contrasts.
    There are none if the formula has the pair of responses inside an expression.
    """
    component = estimates.spec.components.get("dependence")
    if component is None or not estimates.spec.labels:
        return {}
    pairs = [f"{a} -> {b}" for a, b in product(estimates.spec.labels, repeat=2)]
    by_pair = [
        name
        for name, expression in component.formula.expressions.items()
        if RESPONSE_PAIR in expression.variables
    ]
    if any(
        name != RESPONSE and not name.endswith(f"by={RESPONSE})") for name in by_pair
    ):
        return {}
    coding, ordinary = component.layout.coding, _ordinary_terms(component)
    values, n_rows, _ = _made_up_rows(component)
    part, found = estimates.parametrization.slice_of("dependence"), {}
    for pair in pairs:
        own = {**values, RESPONSE: Categories(pd.Index([pair] * n_rows))}
        is_known = pair in coding.levels.get(RESPONSE, pairs)
        rows = np.zeros((n_rows, len(component.aliases.null)))
        if is_known:
            rows[:, : len(coding.terms)] = coding.matrix(own, n_rows) * [
                term in ordinary for term in coding.terms
            ]
        in_smooths = [
            term in component.smooth_terms
            and (term not in by_pair or f"[{pair}]" in name)
            for term, name in zip(component.terms, component.parts, strict=True)
        ]
        rows = np.vstack(
            [rows[:, component.kept], np.eye(len(component.kept))[in_smooths]]
        )
        if rows.any():
            basis = orth(rows.T, 1e-9).T
            contrasts = np.zeros((len(basis), len(estimates.values)))
            contrasts[:, part] = basis @ component.conditioner
            places = part.start + np.flatnonzero(rows.any(axis=0))
            found[f"dependence.{RESPONSE}[{pair}]"] = places, contrasts
    return found


def _estimable(component: Component, term: Term, typ: int | None) -> Array:
    """Return the estimable contrasts of a term, in the user's coding or a sum-to-zero one."""
    terms, null = component.layout.coding.terms, component.aliases.null
    rows = np.eye(len(null))[: len(terms)]
    if typ == 3:
        terms, recoded = _recode(component)
        rows = recoded @ rows
    rows = rows[[each == term for each in terms]]
    if not component.aliases.are_estimable(rows).all():
        if any(set(term) < set(other) for other in terms):
            return np.zeros((0, len(component.kept)))
        # An interaction with an empty cell is tested on the cells that there are.
        changes = rows @ (null / np.linalg.norm(null, axis=0))
        left, singular, _ = np.linalg.svd(changes)
        rows = left[:, np.sum(singular > 1e-9) :].T @ rows
    return rows[:, component.kept]


def _recode(component: Component) -> tuple[list[Term], Array]:
    """Return the term of each sum-to-zero column, and the map from the user's coefficients."""
    coding = component.layout.coding
    shapes = {
        name: replace(s, contrast=_LessTheFirst()) for name, s in coding.shapes.items()
    }
    averaging = code_terms(_ordinary_terms(component), shapes)

    values, n_rows, users = _made_up_rows(component)
    recoded = np.linalg.lstsq(averaging.matrix(values, n_rows), users, rcond=None)[0]
    return averaging.terms, np.where(np.abs(recoded) < 1e-12, 0.0, recoded)


def _ordinary_terms(component: Component) -> list[Term]:
    terms = dict.fromkeys(component.layout.coding.terms)
    return [term for term in terms if ":".join(term) not in component.smooth_terms]


def _full_columns(component: Component, terms: list[Term]) -> Array:
    """Write the columns of some terms, with an indicator for every cell, in the layout's."""
    (values, n_rows, users), shapes = (
        _made_up_rows(component),
        component.layout.coding.shapes,
    )
    full = [code_terms([term], shapes).matrix(values, n_rows) for term in terms]
    found = np.linalg.lstsq(users, np.hstack([users[:, :0], *full]), rcond=None)[0]
    return np.where(np.abs(found) < 1e-10, 0.0, found)


def _made_up_rows(component: Component) -> tuple[Values, int, Array]:
    """Make rows with every cell of every term. Return them, their number and their design."""
    coding, terms = component.layout.coding, _ordinary_terms(component)
    shapes = coding.shapes
    rng, sizes = np.random.default_rng(0), {name: shapes[name].width for name in shapes}
    cells = [
        np.indices([sizes[name] for name in term]).reshape(len(term), -1)
        for term in terms
        if term
    ]
    edges = np.cumsum([0, *(3 * each.shape[1] for each in cells)])
    n_rows = edges[-1] + 5
    codes = {
        name: rng.integers(max(size, 1), size=n_rows) for name, size in sizes.items()
    }
    for term, each, start in zip(filter(None, terms), cells, edges, strict=False):
        for name, along in zip(term, each, strict=True):
            codes[name][start : start + 3 * len(along)] = np.tile(along, 3)
    values: dict[str, Array | Categories] = {
        name: rng.standard_normal((n_rows, shape.width))
        if shape.levels is None
        else Categories(pd.Index(shape.levels, tupleize_cols=False)[codes[name]])
        for name, shape in shapes.items()
    }
    users = coding.matrix(values, n_rows) * [term in terms for term in coding.terms]
    return values, n_rows, users


def _after_the_others(component: Component, term: Term, covariance: Array) -> Array:
    """Return the Type II contrasts: the term, adjusted for all that do not contain it."""
    null, terms = component.aliases.null, component.layout.coding.terms
    # Each column of the layout as a combination of those that are fitted.
    columns = np.eye(len(null))[component.kept]
    for dropped, relation in zip(component.aliases.places, null.T, strict=True):
        columns[:, dropped] = -relation[component.kept] / relation[dropped]
    is_held = covariance.diagonal() == 0
    whitener = np.zeros((np.sum(~is_held), len(is_held)))
    whitener[:, ~is_held] = inverse_root(covariance[np.ix_(~is_held, ~is_held)]).T
    columns = whitener @ np.linalg.solve(component.conditioner, columns)
    # Without an intercept a factor's own columns may lack the constant, which it spans too.
    adjusted_for = [
        each for each in _ordinary_terms(component) if not set(term) <= set(each)
    ]
    if () not in terms:
        columns = np.hstack(
            [columns, columns[:, : len(terms)] @ _full_columns(component, adjusted_for)]
        )
    lengths = np.linalg.norm(columns, axis=0)
    columns /= np.where(lengths > 0, lengths, 1.0)

    is_own, is_other = (
        np.zeros(len(lengths), dtype=bool),
        np.ones(len(lengths), dtype=bool),
    )
    is_own[: len(terms)] = [each == term for each in terms]
    is_other[: len(terms)] = [not set(term) <= set(each) for each in terms]
    others = orth(columns[:, is_other], 1e-9) if is_other.any() else columns[:, :0]
    rest = columns[:, is_own] - others @ (others.T @ columns[:, is_own])
    left, singular, right = np.linalg.svd(rest, full_matrices=False)
    is_new = singular > 1e-9
    rows = (left[:, is_new] / singular[is_new]).T @ whitener
    # The column of an empty cell has no length.
    if is_new.all() and lengths[is_own].all():
        return right.T @ rows / lengths[is_own, None]
    return rows
