"""Whether one model is a special case of another."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from jmcm.core.panel import Covariates, Panel
from jmcm.design.components.random_effects import list_effects
from jmcm.formula.expression import Expression
from jmcm.formula.scope import Variable
from jmcm.formula.transforms.polynomial import Polynomial
from jmcm.inference.estimates import Estimates
from jmcm.observations.margins.links import is_same_link
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.arma11 import ARMA11
from jmcm.structures.correlation.base import Correlation
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.visits.antedependence import Antedependence
from jmcm.structures.visits.ar import AR
from jmcm.structures.visits.base import VisitCorrelation
from jmcm.structures.visits.separable import Separable
from jmcm.structures.visits.toeplitz import Toeplitz
from jmcm.structures.visits.unstructured import Unstructured
from jmcm.structures.wrappers.random_effects import SCALE
from jmcm.typing import Array

# (restricted, full): the restriction puts one parameter at an end of its range.
_ON_BOUNDARY = {(AR1, ARMA11), (Exchangeable, ARMA11), (Independence, AR1)}
_INSIDE = {
    *((Independence, outer) for outer in (Exchangeable, AR, Toeplitz, Antedependence)),
    (Exchangeable, Toeplitz),
    (AR, Toeplitz),
    (AR, Antedependence),
    (AR1, Antedependence),
}
_MOST_SUBJECTS = 2000  # whose covariances are decomposed
_TOLERANCE = 1e-5


def is_on_boundary(full: Estimates, restricted: Estimates) -> bool:
    """Return True if the restricted model puts a parameter of the full one at a bound."""
    large, small = full.problem.model, restricted.problem.model
    n_effects = [
        sum(len(set(_across_levels(fit, block)[0])) for block in ("random", "cluster"))
        for fit in (full, restricted)
    ]
    is_normal = not restricted.predictor.own.size and np.isinf(restricted.predictor.nu)
    return (
        (
            (type(restricted.structure.plain), type(full.structure.plain))
            in _ON_BOUNDARY
            and not full.spec.groups
        )
        or n_effects[0] > n_effects[1]
        or large.observation.dispersion != small.observation.dispersion
        or bool(full.predictor.own.size and is_normal)
    )


def are_stacked_alike(one: Estimates, other: Estimates) -> bool:
    """Return True if two fits of the same values have the same responses, in one order."""
    if one.spec.scales is None or other.spec.scales is None:
        return one.spec.labels == other.spec.labels
    if set(one.spec.labels) == set(other.spec.labels):
        return one.spec.labels == other.spec.labels
    # Wide and long data may call one response by two names.
    return one.spec.n_responses == other.spec.n_responses and np.allclose(
        one.spec.scales, other.spec.scales, rtol=1e-9
    )


def is_nested(full: Estimates, restricted: Estimates) -> bool:
    """Return True if the full model can reproduce the restricted one."""
    if not are_stacked_alike(full, restricted):
        return False
    if not is_same_link(full.problem.model.link, restricted.problem.model.link):
        return False
    if not spans(full, restricted, "mean") or not _have_same_weights(full, restricted):
        return False
    if not _has_distribution(full, restricted):
        return False
    if (
        _has_structure(full, restricted)
        and spans(full, restricted, "variance")
        and _has_effects(full, restricted, "random", "random")
        and _has_effects(full, restricted, "cluster", "cluster_random")
    ):
        return True
    if restricted.spec.cluster_random is not None and not _has_effects(
        full, restricted, "cluster", "cluster_random"
    ):
        return False
    if restricted.spec.description.random_scale is not None or full.is_latent:
        # No covariance reproduces a mixture, and a latent one has only correlations.
        is_free = isinstance(full.structure.plain, Unstructured) and spans(
            full, restricted, "variance"
        )
        is_common = restricted.design.is_marginal and not (
            restricted.design.all_known.unknown or restricted.design.all_known.constant
        )
        return is_free and is_common and not restricted.spec.description.has_effects
    is_weighted = full.spec.description.weights is not None
    if full.spec.random is not None or (
        restricted.spec.random is not None and is_weighted
    ):
        return False
    has_gaps = full.spec.schedule is not None and full.design.n_skipping
    if full.structure.has_formula and _are_local(full, restricted) and not has_gaps:
        return _reproduces(full, restricted)
    return _is_saturated(full, restricted)


def spans(outer: Estimates, inner: Estimates, component: str) -> bool:
    """Return True if one fit's design spans the columns of another's."""
    if not _are_local(outer, inner):
        reaches = {fit.spec.description.most_steps for fit in (outer, inner)}
        if component == "dependence" and len(reaches) > 1:
            return False
        return _has_terms(outer, inner, component)
    large, small = (
        panel.on_pairs() if component == "dependence" else getattr(panel, component)
        for panel in (_panels if component == "mean" else _distinct)(outer, inner)
    )
    # The thresholds hold a constant.
    if component == "mean" and outer.observation.is_ordinal:
        large = replace(
            large, linear=np.pad(large.linear, [(0, 0), (0, 1)], constant_values=1)
        )
    return _holds(large, small.predict(np.zeros(small.linear.shape[1])), small.linear)


def _has_structure(full: Estimates, restricted: Estimates) -> bool:
    inner, outer = restricted.structure.plain, full.structure.plain
    if type(inner) is Independence and outer.has_formula and not restricted.spec.groups:
        return (
            outer.neutral == 0
            or "Intercept" in full.spec.components["dependence"].terms
        )
    if restricted.spec.groups and restricted.spec.groups != full.spec.groups:
        return False
    # With groups, several parameters would be on the boundary.
    kinds = type(inner), type(outer)
    if kinds not in _ON_BOUNDARY or full.spec.groups:
        is_same = inner.is_same(outer) or (
            isinstance(inner, VisitCorrelation) and type(inner) is type(outer)
        )
        is_stationary = isinstance(inner, Correlation) and type(outer) is Toeplitz
        if not (is_same or kinds in _INSIDE or (is_stationary and _is_even(full))):
            return False
    if isinstance(inner, Independence | Exchangeable):
        return True
    if inner.has_formula:
        return _count_alike(full, restricted) and spans(full, restricted, "dependence")
    if inner.pair_variable == outer.pair_variable == "step":
        return _count_alike(full, restricted)
    return outer.pair_variable == "cell" or _have_same_lags(full, restricted)


def _has_distribution(full: Estimates, restricted: Estimates) -> bool:
    if not (full.problem.model.is_direct and restricted.problem.model.is_direct):
        return full.observation.contains(restricted.observation)
    if full.predictor.own.size or restricted.predictor.own.size:
        return bool(full.predictor.own.size)
    return full.predictor.nu == restricted.predictor.nu


def _has_effects(
    full: Estimates, restricted: Estimates, block: str, design: str
) -> bool:
    """Return True if each block of the restricted G lies within a block of the full one."""
    outer, inner = (getattr(fit.problem.model, block) for fit in (full, restricted))
    if inner is None or outer is None:
        return inner is None
    if block == "cluster" and not _have_same_clusters(full, restricted):
        return False
    plain_names, blocks = _across_levels(full, block)
    if _are_local(full, restricted):
        # The effect in the variance has no column of its own, so one more row marks it.
        large, small = (
            np.vstack([getattr(panel, design), np.equal(each.names, SCALE)])
            for panel, each in zip(
                _panels(full, restricted), (outer, inner), strict=True
            )
        )
    else:
        names = list(dict.fromkeys(outer.names + inner.names))
        large, small = (
            np.equal.outer(names, each.names) * 1.0 for each in (outer, inner)
        )
        # An effect that is common to the levels is the sum of the levels' own columns.
        is_part = np.equal.outer(plain_names, inner.names)
        small = np.where(is_part.any(axis=0), large @ is_part, small)
    return all(
        any(
            _holds(
                Covariates.of(large[:, blocks == k]),
                0 * small[:, 0],
                small[:, own],
            )
            for k in np.unique(blocks)
        )
        for own in inner.blocks == np.unique(inner.blocks)[:, None]
    )


def _across_levels(fit: Estimates, block: str) -> tuple[list[str], Array]:
    """Return the effects' names and blocks, without regard to the levels of any ``by``.

    No subject has two levels, so effects that are alike in all of them are a special case.
    """
    terms, component = fit.spec.description.random, fit.spec.random
    if block == "random" and terms and component and terms.by:
        listed = list_effects(terms, component)
        return [each.name for each in listed], np.array([each.block for each in listed])
    effects = getattr(fit.problem.model, block)
    return (effects.names, effects.blocks) if effects else ([], np.empty(0))


def _have_same_clusters(one: Estimates, other: Estimates) -> bool:
    if not _are_local(one, other):
        return one.spec.description.clusters == other.spec.description.clusters
    panels = _panels(one, other)
    n_pairs = np.unique([panel.units for panel in panels], axis=1).shape[1]
    return all(panel.n_units == n_pairs for panel in panels)


def _have_same_weights(one: Estimates, other: Estimates) -> bool:
    names = [fit.spec.description.weights for fit in (one, other)]
    if None in names or not _are_local(one, other):
        return names[0] == names[1]
    weights = [np.asarray(panel.weights) for panel in _panels(one, other)]
    return np.allclose(weights[0], weights[1], rtol=1e-9, atol=0)


def _is_even(fit: Estimates) -> bool:
    assert fit.spec.schedule is not None
    gaps = np.diff(fit.spec.schedule.times)
    return bool(np.allclose(gaps, gaps[0]))


def _count_alike(one: Estimates, other: Estimates) -> bool:
    """Return True if two models count the same missed visits between attended ones."""
    between = [
        (len(fit.spec.schedule.times), fit.design.n_skipping)
        if fit.spec.schedule is not None and fit.design.n_skipping
        else None
        for fit in (one, other)
    ]
    return between[0] == between[1]


def _have_same_lags(one: Estimates, other: Estimates) -> bool:
    if not _are_local(one, other):
        return one.spec.description.time == other.spec.description.time
    lags = [p.time - np.repeat(p.time[p.starts], p.sizes) for p in _panels(one, other)]
    return np.allclose(lags[0] / lags[0].max(), lags[1] / lags[1].max())


def _reproduces(full: Estimates, restricted: Estimates) -> bool:
    """Return True if the full model's formulas can reproduce the restricted covariances."""
    large, small = _distinct(full, restricted)
    n_responses, usable = full.spec.n_responses, _with_every_response(restricted, large)
    if not len(usable):
        return False
    chosen = usable[
        np.unique(np.linspace(0, len(usable) - 1, _MOST_SUBJECTS).astype(int))
    ]
    large, small = (
        large.take(chosen),
        replace(small.take(chosen).given_clusters(), weights=None),
    )
    on_rows: dict[int, Array] = {}
    on_pairs: dict[int, Array] = {}
    at_first: list[Array] = []
    at_later: list[Array] = []
    for batch, cholesky in restricted.solution.predictor.block_cholesky(small):
        for subjects, root in zip(batch.subjects, cholesky.root, strict=True):
            size = small.sizes[subjects[0]]
            unmixed, mixing = _without_mixing(root[:size, :size], n_responses)
            at_first.append(mixing[0])
            at_later.extend(mixing[1:])
            log_variance, values = full.structure.decompose(unmixed @ unmixed.T)
            on_rows |= dict.fromkeys(subjects, log_variance)
            on_pairs |= dict.fromkeys(subjects, values[np.tril_indices(size, -1)])
    # The innovations have one correlation at the first visit, and one at all the others.
    if any(
        np.ptp(each, axis=0).max() > _TOLERANCE for each in (at_first, at_later) if each
    ):
        return False
    return all(
        _holds(design, np.concatenate([values[k] for k in sorted(values)]))
        for design, values in ((large.variance, on_rows), (large.on_pairs(), on_pairs))
    )


def _with_every_response(restricted: Estimates, panel: Panel) -> Array:
    """List the subjects who lack no response at a visit, if they can stand for all."""
    design, size = restricted.design, restricted.spec.n_responses
    if size == 1:
        return np.arange(len(panel.sizes))
    opens_visit = np.append(True, np.diff(panel.time) != 0)
    opens_visit[panel.starts] = True
    n_visits = np.add.reduceat(opens_visit.astype(int), panel.starts)
    complete = np.flatnonzero(panel.sizes == size * n_visits)
    known = design.all_known
    are_typical = (
        design.grid is not None
        and not (design.n_skipping or known.unknown or known.constant)
        and n_visits[complete].max(initial=0) == len(design.grid.times)
    )
    return complete if are_typical or len(complete) == len(n_visits) else complete[:0]


def _without_mixing(root: Array, size: int) -> tuple[Array, Array]:
    """Split a factor C into C₀L. Return C₀, and L's blocks of `size` responses."""
    visits = np.arange(len(root) // size)
    blocks = root.reshape(len(visits), size, len(visits), size)[visits, :, visits]
    mixing = blocks / np.linalg.norm(blocks, axis=2, keepdims=True)
    return root @ block_diag(*np.linalg.inv(mixing)), mixing


def _is_saturated(full: Estimates, restricted: Estimates) -> bool:
    """Return True if the full covariance is unrestricted, given the other's covariates."""
    known, components = restricted.design.all_known, full.spec.components
    if not (full.design.is_marginal and restricted.design.is_marginal) or known.unknown:
        return False
    if full.structure.plain.owns_variances:
        groups = {variable.name for variable in full.spec.groups}
        if restricted.spec.groups.keys() - full.spec.groups.keys():
            return False
        if isinstance(full.structure.plain, Separable):
            is_product = (
                not (
                    restricted.structure.has_formula
                    or restricted.spec.random is not None
                )
                and type(restricted.structure.plain) is not Unstructured
            )
            return is_product and spans(full, restricted, "variance")
        if set(known.constant) <= groups:
            return True
    if (
        full.spec.labels
    ):  # whose innovations have the same correlation at all later visits
        return False
    has_pairs = "dependence" in components and "pair" in components["dependence"].terms
    expressions, time = components["variance"].formula.expressions, full.spec.scale.name
    by_visit = [
        name
        for name, levels in components["variance"].layout.coding.levels.items()
        if name in components["variance"].terms
        and full.design.grid is not None
        and len(levels) == len(full.design.grid.times)
        and set(expressions[name].variables)
        <= {Variable(column) for column in (time, *full.design.known.by_visit)}
    ]
    return has_pairs and bool(by_visit) and not known.constant


def _are_local(one: Estimates, other: Estimates) -> bool:
    return one.design.panels.is_local and other.design.panels.is_local


def _panels(one: Estimates, other: Estimates) -> list[Panel]:
    """Return both panels, with their subjects in the same order."""
    (visits, panel), (other_visits, other_panel) = (
        fit.rows("Comparison") for fit in (one, other)
    )
    index, other_index = visits.table.index, other_visits.table.index
    # Subjects that are named within their clusters are sorted by cluster first.
    if not visits.table.labels.equals(other_visits.table.labels):
        rows = visits.order[visits.starts]
        if other_index.is_unique and not index.equals(other_index):
            rows = other_index.get_indexer(index[rows])
        matched = other_panel.take(other_visits.table.subject[rows])
        if _have_same_responses(panel, matched):
            return [panel, matched]
    if not _have_same_responses(panel, other_panel):
        raise ValueError(
            "The two fits label their subjects or order their visits differently, so "
            "their designs cannot be compared. Fit both to the same frame."
        )
    return [panel, other_panel]


def _have_same_responses(one: Panel, other: Panel) -> bool:
    return np.array_equal(one.sizes, other.sizes) and np.allclose(
        one.response, other.response, rtol=1e-9, atol=0
    )


def _distinct(one: Estimates, other: Estimates) -> list[Panel]:
    """Reduce both panels to one subject for each combination of their patterns."""
    panels = _panels(one, other)
    chosen = np.unique([panel.pattern for panel in panels], axis=1, return_index=True)[
        1
    ]
    return [panel.take(chosen) for panel in panels]


def _holds(design: Covariates, values: Array, columns: Array | None = None) -> bool:
    """Return True if a predictor can equal `values` plus any combination of `columns`."""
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
    """Identify a polynomial by its argument, since it contains those of lower degree."""
    if expression.kind is Polynomial or not expression.arguments:
        return (expression.arguments or [expression.name])[0]
    return expression.name
