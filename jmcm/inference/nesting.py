"""Whether one model is a special case of another."""

from collections import Counter
from collections.abc import Hashable

import numpy as np

from jmcm.core.panel import Covariates, Panel
from jmcm.formula.expression import Expression
from jmcm.formula.transforms.polynomial import Polynomial
from jmcm.inference.estimates import Estimates
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.arma11 import ARMA11
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.independence import Independence
from jmcm.typing import Array

# (restricted, full): the restriction puts one parameter at an end of its range.
_ON_BOUNDARY = {(AR1, ARMA11), (Exchangeable, ARMA11), (Independence, AR1)}
_INSIDE = {(Independence, Exchangeable)}
_MOST_SUBJECTS = 2000  # whose covariances are decomposed
_TOLERANCE = 1e-5


def is_on_boundary(full: Estimates, restricted: Estimates) -> bool:
    """Tell whether a nested model has one of the other's parameters at a bound."""
    return (type(restricted.structure), type(full.structure)) in _ON_BOUNDARY


def is_nested(full: Estimates, restricted: Estimates) -> bool:
    """Tell whether the full model can reproduce the restricted one."""
    links = [fit.problem.model.link for fit in (full, restricted)]
    if len({(type(link), getattr(link, "power", None)) for link in links}) > 1:
        return False
    if not spans(full, restricted, "mean"):
        return False
    if _has_structure(full, restricted) and spans(full, restricted, "variance"):
        return True
    if full.structure.has_formula and _are_local(full, restricted):
        return _reproduces(full, restricted)
    return _is_saturated(full, restricted)


def spans(outer: Estimates, inner: Estimates, component: str) -> bool:
    """Tell whether one fit's columns can reproduce another's."""
    if not _are_local(outer, inner):
        return _has_terms(outer, inner, component)
    large, small = (
        panel.on_pairs() if component == "dependence" else getattr(panel, component)
        for panel in _panels(outer, inner)
    )
    return _holds(large, small.predict(np.zeros(small.linear.shape[1])), small.linear)


def _has_structure(full: Estimates, restricted: Estimates) -> bool:
    inner, outer = restricted.structure, full.structure
    kinds = type(inner), type(outer)
    if type(inner) is Independence and outer.has_formula:
        return (
            outer.neutral == 0
            or "Intercept" in full.spec.components["dependence"].terms
        )
    if not (inner.is_same(outer) or kinds in _ON_BOUNDARY | _INSIDE):
        return False
    # Parametric correlations differ too, if they measure time differently.
    return isinstance(inner, Independence | Exchangeable) or spans(
        full, restricted, "dependence"
    )


def _reproduces(full: Estimates, restricted: Estimates) -> bool:
    """Decompose the restricted fit's covariances as the full model would."""
    large, small = _panels(full, restricted)
    chosen = np.unique(np.linspace(0, len(large.sizes) - 1, _MOST_SUBJECTS).astype(int))
    large, small = large.take(chosen), small.take(chosen)
    on_rows: dict[int, Array] = {}
    on_pairs: dict[int, Array] = {}
    for batch, cholesky in restricted.solution.predictor.block_cholesky(small):
        for subjects, root in zip(batch.subjects, cholesky.root, strict=True):
            size = small.sizes[subjects[0]]
            log_variance, values = full.structure.decompose(
                (root @ root.T)[:size, :size]
            )
            on_rows |= dict.fromkeys(subjects, log_variance)
            on_pairs |= dict.fromkeys(subjects, values[np.tril_indices(size, -1)])
    return all(
        _holds(design, np.concatenate([values[k] for k in sorted(values)]))
        for design, values in ((large.variance, on_rows), (large.on_pairs(), on_pairs))
    )


def _is_saturated(full: Estimates, restricted: Estimates) -> bool:
    """Tell whether the full model has any covariance that depends on time alone."""
    description = restricted.spec.description
    columns = {name for formula in description.formulas[1:] for name in formula.columns}
    dependence = full.spec.components.get("dependence")
    return (
        columns <= {description.time}
        and dependence is not None
        and "pair" in dependence.terms
        and full.problem.model.widths["variance"] >= full.design.stats.most_rows
        and not full.design.skips_visits
    )


def _are_local(one: Estimates, other: Estimates) -> bool:
    return one.design.panels.is_local and other.design.panels.is_local


def _panels(one: Estimates, other: Estimates) -> list[Panel]:
    panels = [fit.rows("Comparison")[1] for fit in (one, other)]
    if not np.allclose(panels[0].response, panels[1].response, rtol=1e-9, atol=0):
        raise ValueError(
            "The two fits label their subjects or order their visits differently, so "
            "their designs cannot be compared. Fit both to the same frame."
        )
    return panels


def _holds(design: Covariates, values: Array, columns: Array | None = None) -> bool:
    """Tell whether a predictor can equal `values` plus any combination of `columns`."""
    wanted = (values - design.predict(np.zeros(design.linear.shape[1])))[:, None]
    if columns is not None:
        wanted = np.column_stack([wanted, columns])
    rest = (
        wanted - design.linear @ np.linalg.lstsq(design.linear, wanted, rcond=None)[0]
    )
    scale = np.maximum(np.abs(wanted).max(axis=0, initial=0.0), 1.0)
    return bool((np.abs(rest) < _TOLERANCE * scale).all())


def _has_terms(outer: Estimates, inner: Estimates, component: str) -> bool:
    """Without the rows, match terms by their functions, variables and widths."""
    if component not in inner.spec.components:
        return outer.spec.description.time == inner.spec.description.time
    widths = []
    for fit in (outer, inner):
        learnt = fit.spec.components[component]
        expressions = learnt.formula.expressions
        widths.append(
            Counter(
                frozenset(_family(expressions[name]) for name in term)
                for term in learnt.layout.coding.terms
            )
        )
    return widths[1] <= widths[0]


def _family(expression: Expression) -> Hashable:
    """Name a polynomial by its argument alone, as one holds those of lower degree."""
    if expression.kind is Polynomial or not expression.arguments:
        return (expression.arguments or [expression.name])[0]
    return expression.name
