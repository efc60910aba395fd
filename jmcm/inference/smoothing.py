"""The smoothing parameters and difference orders of a penalized fit, by name."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np
import pandas as pd

from jmcm.arguments import check_count, listing, unknown
from jmcm.design.design import Design
from jmcm.design.spec import Orders
from jmcm.exceptions import FitError
from jmcm.formula.parsing import spelling
from jmcm.formula.transforms.smooth import NULL_SPACE
from jmcm.inference.estimates import Estimates
from jmcm.typing import Array, Params


def smoothing_names(design: Design) -> list[str]:
    """Name each penalty, with its component."""
    components = design.spec.components.items()
    return [
        f"{name}.{p.name}"
        for name, component in components
        for p in component.penalties
    ]


def held_smoothing(estimates: Estimates) -> list[str]:
    """Name the penalties that are held above the criterion's choice."""
    is_held = estimates.solution.ending.is_held
    if is_held is None:
        return []
    return list(compress(smoothing_names(estimates.design), is_held))


def read_smoothing(given: Params, design: Design) -> Array:
    """List a value for each penalty, NaN for one that is to be chosen."""
    names = smoothing_names(design)
    if isinstance(given, Mapping | pd.Series):
        values = np.full(len(names), np.nan)
        # The shorter keys come first, so that a penalty's own overrules its term's.
        for key, value in sorted(given.items(), key=lambda item: len(str(item[0]))):
            stem = spelling(str(key))
            matches = [
                full == stem or full.startswith((f"{stem}.", f"{stem}["))
                for full in map(spelling, names)
            ]
            if not any(matches):
                raise unknown("smoothing parameter", key, names)
            values[matches] = value
    else:
        values = np.array(given, dtype=float)
        values = np.full(len(names), values) if values.ndim == 0 else values
    if values.shape != (len(names),) or (values < 0).any():
        raise FitError(
            f"smoothing must be one number, a dict, or {len(names)} numbers for "
            f"{listing(names, 20)}. None may be negative."
        )
    return values


def without_shrinkage(estimates: Estimates, component: str, term: str) -> Estimates:
    """Return the estimates with the standard errors that a term has without ``shrink=True``.

    A term that is shrunk to nothing would otherwise have a band of no width.
    """
    solution = estimates.solution
    penalty = solution.penalty.copy()
    on_component = penalty[estimates.parametrization.slice_of(component)]
    for each in estimates.spec.components[component].penalties:
        if each.name.endswith(f"[{NULL_SPACE}]") and spelling(each.term) == spelling(
            term
        ):
            on_component[each.weights > 0] = 0.0
    if np.array_equal(penalty, solution.penalty):
        return estimates
    unshrunk = replace(solution, penalty=penalty)
    uncertainty = estimates.estimator.uncertainty(
        unshrunk,
        estimates.design,
        estimates.uncertainty.is_observed,
    )
    return replace(estimates, uncertainty=uncertainty)


def tune_orders(
    written: Orders, candidates: Sequence[int], fit: Callable[[Orders], Estimates]
) -> Estimates:
    """Try each order in each direction of each P-spline in turn, and keep the least AIC.

    REML cannot choose here: its likelihoods are not comparable between null spaces.
    """
    if np.ndim(candidates) != 1 or not len(candidates) or not written:
        raise FitError(
            "orders must be a list such as [1, 2, 3], and needs a ps() term."
        )
    candidates = [check_count("Each of orders", order, 0) for order in candidates]

    @cache
    def fitted(orders: tuple[tuple[int, ...], ...]) -> Estimates:
        return fit(dict(zip(written, orders, strict=True)))

    def badness(orders: tuple[tuple[int, ...], ...]) -> tuple[bool, float]:
        return not fitted(orders).converged, fitted(orders).pseudo_aic

    best = [
        [o if o in candidates else candidates[0] for o in term]
        for term in written.values()
    ]
    for term in best:
        for axis in range(len(term)):
            scores = {}
            for order in candidates:
                term[axis] = order
                scores[order] = badness(tuple(map(tuple, best)))
            term[axis] = min(scores, key=scores.__getitem__)
    return fitted(tuple(map(tuple, best)))
