"""One formula, learnt from the rows of a fit: its columns, basis and penalties."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from jmcm.arguments import check_choice
from jmcm.core.memory import Demand, check_memory
from jmcm.core.panel import Covariates
from jmcm.core.partitions import Partitions
from jmcm.core.qr import check_not_aliased, conditioner, independent, pool, triangle
from jmcm.data.levels import Levels
from jmcm.design.components.aliasing import Aliases, explain
from jmcm.design.components.kernel_terms import KernelTerms
from jmcm.design.components.penalties import (
    Penalty,
    decay_penalties,
    list_penalties,
    name_parts,
)
from jmcm.exceptions import UnidentifiedError
from jmcm.formula.coding import (
    Coding,
    Values,
    as_numbers,
    code_terms,
    merge_shapes,
    observe_shape,
)
from jmcm.formula.expression import Inputs
from jmcm.formula.parsing import Formula, spelling
from jmcm.formula.scope import Variable
from jmcm.formula.transforms.kernel import Kernel
from jmcm.formula.transforms.smooth import Smooth
from jmcm.formula.transforms.spline import Spline
from jmcm.typing import Array

#: Keywords that overrule those of a term's call, by the term's name.
Settings = Mapping[str, Mapping[str, object]]


@dataclass(frozen=True)
class Layout:
    """All the columns of a formula, before any aliased ones are dropped.

    Attributes
    ----------
    formula : Formula
    coding : Coding
    kernel_terms : KernelTerms or None
    n_constants : int
        Columns of ones after the coded columns: one for a spline with no intercept.
    collective : list of str
        The factors in which a row's value depends on other rows.
    has_thresholds : bool
        Whether an ordinal response's thresholds take the intercept's place.
    """

    formula: Formula
    coding: Coding
    kernel_terms: KernelTerms | None
    n_constants: int
    collective: list[str]
    has_thresholds: bool = False

    @property
    def loses_intercept(self) -> bool:
        """Whether something else stands for the first column, which is then not fitted."""
        return self.has_thresholds or bool(
            self.kernel_terms and self.kernel_terms.has_intercept
        )

    def matrices(self, inputs: Inputs, values: Values) -> Covariates:
        matrix = self.coding.matrix(values, inputs.n_rows)
        if self.n_constants:
            matrix = np.column_stack([matrix, np.ones(inputs.n_rows)])
        kernel = np.empty((inputs.n_rows, 0))
        if self.kernel_terms is not None:
            kernel = self.kernel_terms.matrix(values)
        offsets = [as_numbers(values[name], name) for name in self.formula.offsets]
        return Covariates(
            matrix, kernel, np.hstack(offsets).sum(1) if offsets else None
        )


@dataclass(frozen=True)
class Component:
    """The columns of one component that are fitted.

    Attributes
    ----------
    layout : Layout
    kept : ndarray
        Which of the layout's columns these are.
    names, terms, parts : list of str
        Each column's name, its term and, in a penalized term, its ANOVA part.
    smooth_terms : list of str
        The splines, penalized or not, that a summary shows as one line.
    penalties : list of Penalty
    conditioner : ndarray
        T, such that the model is fitted with the design XT.
    triangle : ndarray
        R, such that R'R is the mean of xx' over the fitted rows.
    aliases : Aliases
    """

    layout: Layout
    kept: Array
    names: list[str]
    terms: list[str]
    parts: list[str]
    smooth_terms: list[str]
    penalties: list[Penalty]
    conditioner: Array
    triangle: Array
    aliases: Aliases

    @property
    def formula(self) -> Formula:
        return self.layout.formula

    def columns_of(self, term: str) -> Array:
        return np.flatnonzero([name == term for name in self.terms])

    def parts_of(self, term: str) -> list[str]:
        """List a smooth's ANOVA parts: the main effects in order, and then the interaction."""
        first = self.formula.expressions[term].arguments[0]
        parts = dict.fromkeys(self.parts[column] for column in self.columns_of(term))
        return sorted(parts, key=lambda part: (":" in part, not part.startswith(first)))

    def categorical_terms(self, variable: Variable) -> dict[str, tuple[Hashable, ...]]:
        """Return the levels of each categorical term, or ``by=``, that uses a variable."""
        found = {}
        for name, expression in self.formula.expressions.items():
            if name in self.layout.coding.levels and variable in expression.variables:
                found[name] = self.layout.coding.levels[name]
            levels = getattr(expression.transform, "levels", None)
            if levels and variable in expression.variables_of("by"):
                found[name] = levels
        return found

    def evaluate(self, inputs: Inputs) -> Covariates:
        """Build all the layout's columns."""
        return self.layout.matrices(inputs, evaluate_expressions(self.formula, inputs))

    def evaluate_new(self, inputs: Inputs) -> Covariates:
        """Build all the layout's columns for new rows."""
        if self.layout.collective:
            raise collective_error(self.layout.collective[0], "on new data")
        if not inputs.n_rows:  # some of patsy's transforms fail on an empty column
            terms = self.layout.kernel_terms
            width = len(self.layout.coding.names) + self.layout.n_constants
            return Covariates(
                np.empty((0, width)),
                np.empty((0, len(terms.names) + 1 if terms else 0)),
            )
        return self.evaluate(inputs)

    def covariates(self, inputs: Inputs) -> Covariates:
        """Build new rows' design in the basis of the fit; NaN where it is inestimable."""
        raw = self.evaluate_new(inputs)
        covariates = self.condition(raw)
        covariates.linear[~self.aliases.are_estimable(raw.linear)] = np.nan
        return covariates

    def isolate(
        self, covariates: Covariates, term: str, part: str | None = None
    ) -> Covariates:
        """Set a conditioned design to zero except for one term, or one ANOVA part of it."""
        kernel_terms = self.layout.kernel_terms
        kernel_names = kernel_terms.terms if kernel_terms else []
        choices = list(dict.fromkeys(self.terms + kernel_names))
        by_spelling = {spelling(choice): choice for choice in choices}
        term = by_spelling.get(spelling(term), term)
        check_choice("term", term, choices)
        labels = zip(self.terms, self.parts, strict=True)
        is_kept = np.array(
            [t == term and part in (None, p) for t, p in labels], dtype=bool
        )
        blanking = np.linalg.solve(
            self.conditioner, is_kept[:, None] * self.conditioner
        )
        in_kernel = (
            [True, *(name == term for name in kernel_names)] if kernel_terms else []
        )
        return Covariates(covariates.linear @ blanking, covariates.kernel * in_kernel)

    def condition(self, raw: Covariates) -> Covariates:
        """Transform the layout's columns to the conditioned basis of the fit."""
        change = np.zeros((raw.linear.shape[1], len(self.kept)))
        change[self.kept] = self.conditioner
        return replace(raw, linear=raw.linear @ change)


def evaluate_expressions(formula: Formula, inputs: Inputs) -> Values:
    """Evaluate each factor of a learnt formula."""
    return {
        name: expression.evaluate(inputs)
        for name, expression in formula.expressions.items()
    }


def collective_error(name: str, where: str) -> ValueError:
    """Make the error for a term that would change its meaning with the rows."""
    return ValueError(
        f"In the term {name} a row's value depends on the other rows, so it would "
        f"mean something else {where}. Compute it as a column beforehand, or use "
        "center() or standardize(), which remember the fitted values."
    )


def learn_layout(
    formula: Formula,
    inputs: Partitions,
    settings: Settings,
    has_thresholds: bool = False,
) -> tuple[Layout, Partitions]:
    """Learn knots, polynomials and levels. Also return the factors' values."""
    for name, expression in formula.expressions.items():
        expression.learn(inputs, settings.get(name, {}))
    values = inputs.map(partial(evaluate_expressions, formula))
    seen = inputs.collect(partial(_observe, formula), values)
    collective = [
        n for n in formula.expressions if not all(part[n][1] for part in seen)
    ]
    if collective and not inputs.is_local:
        raise collective_error(collective[0], "in each partition")

    kernel_terms = KernelTerms.of(formula)
    kernels = {name for name, f in formula.expressions.items() if f.kind is Kernel}
    terms = [term for term in formula.terms if not kernels.intersection(term)]
    if (
        has_thresholds or (kernel_terms and kernel_terms.has_intercept)
    ) and () not in terms:
        terms.insert(0, ())  # so that categories are coded against it
    shapes = {
        name: merge_shapes([part[name][0] for part in seen], name)
        for name in formula.expressions
        if name not in kernels and name not in formula.offsets
    }
    for name in formula.offsets:
        if any(part[name][0] != 1 for part in seen):
            raise ValueError(f"The term {name} must be one numeric column.")
    n_constants = int(() not in terms and bool(_alone(formula, Spline)))
    layout = Layout(
        formula,
        code_terms(terms, shapes),
        kernel_terms,
        n_constants,
        collective,
        has_thresholds,
    )
    width = len(layout.coding.names)
    check_memory(
        inputs.collect(partial(_demand, width)),
        f"the {width:,} columns of {formula.text!r}",
        "Use fewer columns: a category with very many levels is often the cause.",
    )
    return layout, values


def learn_basis(
    layout: Layout,
    inputs: Partitions,
    values: Partitions,
    component: str,
    drop: bool = False,
) -> tuple[Component, Partitions]:
    """Resolve aliasing and condition. Also return the layout's own matrices."""
    raw = inputs.map(layout.matrices, values)
    pooled = inputs.collect(_triangle, raw)
    n_rows = sum(count for count, _ in pooled)
    square = pool([part for _, part in pooled])

    formula = layout.formula
    splines, smooths = _alone(formula, Spline), _alone(formula, Smooth)
    names = list(layout.coding.names)
    terms = [":".join(term) or "Intercept" for term in layout.coding.terms]
    if layout.n_constants:
        names.append(f"{splines[0]}[constant]")
        terms.append(splines[0])
    parts = np.full(len(names), "", dtype=object)
    penalties = []
    for name in smooths:
        columns = np.flatnonzero([term == name for term in terms])
        penalties += list_penalties(formula.expressions[name], columns, len(names))
        parts[columns] = name_parts(formula.expressions[name], columns)

    # You may write time + spline(time): the spline's redundant linear part is removed.
    penalties += decay_penalties(formula, terms, component)
    is_free = np.ones(len(names), dtype=bool)
    for penalty in penalties:
        is_free &= penalty.weights == 0
    is_smooth = np.array([term in splines + smooths for term in terms], dtype=bool)
    ordinary = np.flatnonzero(~is_smooth)
    try:
        check_not_aliased(square, ordinary[:0] if drop else ordinary, names, component)
    except UnidentifiedError as error:
        raise explain(error, layout.coding, values, component) from None
    distinct = independent(square, ordinary) if drop else ordinary
    aliases = Aliases.of(square / np.sqrt(n_rows), ordinary, distinct, names)
    is_kept = ~is_free
    is_kept[distinct] = True
    if is_smooth.any():
        order = np.concatenate([ordinary, np.flatnonzero(is_smooth & is_free)])
        is_kept[independent(square, order)] = True
    if layout.loses_intercept:
        is_kept[0] = False

    kept = np.flatnonzero(is_kept)
    square = square[:, kept]
    learnt = Component(
        layout=layout,
        kept=kept,
        names=[names[column] for column in kept],
        terms=[terms[column] for column in kept],
        parts=list(parts[kept]),
        smooth_terms=[t for t in dict.fromkeys(terms) if t in splines + smooths],
        penalties=[replace(p, weights=p.weights[kept]) for p in penalties],
        conditioner=conditioner(square, is_free[kept], n_rows),
        triangle=square / np.sqrt(n_rows),
        aliases=aliases,
    )
    if layout.kernel_terms:
        _check_varying(
            layout.kernel_terms, raw.map(attrgetter("kernel")).only("kernel()")
        )
    return learnt, raw


def _alone(formula: Formula, kind: type) -> list[str]:
    """List the terms that consist of a single call of this kind of transform."""
    names = [term[0] for term in formula.terms if len(term) == 1]
    return [n for n in names if isinstance(formula.expressions[n].transform, kind)]


def _observe(
    formula: Formula, inputs: Inputs, values: Values
) -> dict[str, tuple[Levels | int, bool]]:
    return {
        name: (observe_shape(values[name]), expression.is_rowwise(inputs, values[name]))
        for name, expression in formula.expressions.items()
    }


def _demand(n_columns: int, inputs: Inputs) -> Demand:
    return Demand.of_design(inputs.n_rows, n_columns)


def _triangle(inputs: Inputs, raw: Covariates) -> tuple[float, Array]:
    count = inputs.n_rows if inputs.weights is None else inputs.weights.sum()
    return count, triangle(raw.linear, inputs.weights)


def _check_varying(kernel_terms: KernelTerms, matrix: Array) -> None:
    square = triangle(matrix[:, 1:])
    check_not_aliased(square, np.arange(len(square)), kernel_terms.names, "kernel")
