"""The responses' own units, and the checks that their values can be modelled together."""

from dataclasses import replace
from functools import partial
from itertools import combinations, compress
from operator import methodcaller

import numpy as np

from jmcm.arguments import listing
from jmcm.core.panel import Covariates
from jmcm.core.partitions import Partitions
from jmcm.core.qr import independent, pool, triangle
from jmcm.data.model_frame import WHICH
from jmcm.data.visits import Visits
from jmcm.design.components.component import Component
from jmcm.design.multivariate.stacking import VALUE, Responses
from jmcm.design.pairs import Patterns
from jmcm.exceptions import FitError
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import RESPONSE_PAIR, Variable
from jmcm.typing import Array

_ROUNDING = 1e-13
_COLLINEAR = (
    1e-7  # what is left of a response after the others, as a share of its spread
)


def learn_scales(responses: Responses, visits: Partitions[Visits]) -> Array:
    """Return each response's standard deviation, as a multiple of their pooled one.

    Responses whose covariance could not be estimated are refused.
    """
    wide = visits.map(partial(_by_visit, len(responses.labels)))
    counts, sums = np.sum(wide.collect(_counts_and_sums), axis=0)
    if empty := list(compress(responses.labels, counts == 0)):
        raise FitError(
            f"The response {listing(empty)} has no values in the rows that are used. Check how "
            "it was read, or leave it out."
        )
    means = sums / counts
    centred = wide.map(partial(_less, means))
    squares = np.sum(centred.collect(_squares), axis=0)
    sd = np.sqrt(squares / counts)
    if constant := list(compress(responses.labels, sd <= _ROUNDING * np.abs(means))):
        raise FitError(f"The response {listing(constant)} never varies. Leave it out.")
    _check_together(responses, centred)
    return sd / np.sqrt(squares.sum() / counts.sum())


def effects_in_units(
    component: Component, scales: Array, rows: Partitions[Inputs]
) -> Component:
    """Fit each response's random effects as multiples of its own scale."""
    return _in_units(
        component, rows.map(component.evaluate), rows.map(partial(_of_rows, scales))
    )


def dependence_in_units(
    component: Component, scales: Array, patterns: Partitions[Patterns]
) -> Component:
    """Fit the coefficients from one response to another as multiples of their scales' ratio."""
    pairs = patterns.map(
        methodcaller("inputs", [*component.formula.variables, RESPONSE_PAIR])
    )
    units = pairs.map(partial(_of_pairs, scales))
    return _in_units(component, pairs.map(component.evaluate), units)


def _of_rows(scales: Array, rows: Inputs) -> Array:
    return scales[rows.values[Variable(WHICH)].astype(int)]


def _of_pairs(scales: Array, pairs: Inputs) -> Array:
    return (scales / scales[:, None]).take(pairs.values[RESPONSE_PAIR].codes)


def _in_units(component: Component, raw: Partitions, units: Partitions) -> Component:
    """Rescale a component's basis, so that its parameters do not depend on the units.

    For each row of the design `raw`, `units` has the size of a typical linear predictor.
    """
    plain, scaled = np.sum(
        raw.collect(partial(_column_squares, component), units), axis=0
    )
    factors = np.sqrt(
        np.divide(plain, scaled, out=np.ones(len(plain)), where=scaled > 0)
    )
    for penalty in component.penalties:  # which are diagonal in the columns as they are
        factors[penalty.weights > 0] = 1.0
    return replace(component, conditioner=component.conditioner * factors)


def _by_visit(size: int, visits: Visits) -> Array:
    """Lay out the values with a row for each visit, and NaN for a missing response."""
    visit = np.cumsum(visits.opens_visit) - 1
    values = np.full((visit[-1] + 1, size), np.nan)
    values[visit, visits.which] = visits.table.columns[VALUE][visits.order]
    return values


def _counts_and_sums(values: Array) -> Array:
    return np.array([np.isfinite(values).sum(axis=0), np.nansum(values, axis=0)])


def _less(means: Array, values: Array) -> Array:
    return values - means


def _squares(values: Array) -> Array:
    return np.nansum(values**2, axis=0)


def _check_together(responses: Responses, values: Partitions[Array]) -> None:
    """Refuse responses that are never seen at one visit, or that determine each other."""
    size = len(responses.labels)
    for chosen in [*combinations(range(size), 2), tuple(range(size))]:
        counts, squares = zip(*values.collect(partial(_complete, chosen)), strict=True)
        names = listing([responses.labels[k] for k in chosen], None)
        if len(chosen) == 2 and not sum(counts):
            raise FitError(
                f"The responses {names} are never seen at one visit, so their correlation "
                "cannot be estimated. Check that the rows of a visit have the same time."
            )
        columns = np.arange(len(chosen) + 1)
        is_enough = sum(counts) > len(columns)
        if is_enough and len(
            independent(pool(list(squares)), columns, _COLLINEAR)
        ) < len(columns):
            raise FitError(
                f"The responses {names} are exactly collinear, so their covariance is "
                "singular. Leave out one that the others determine."
            )


def _complete(chosen: tuple[int, ...], values: Array) -> tuple[int, Array]:
    """Count and summarize the visits at which some responses are all seen."""
    rows = values[:, chosen][np.isfinite(values[:, chosen]).all(axis=1)]
    design = np.column_stack([np.ones(len(rows)), rows])
    return len(rows), triangle(np.vstack([design, np.zeros((design.shape[1],) * 2)]))


def _column_squares(component: Component, raw: Covariates, units: Array) -> Array:
    squares = component.condition(raw).linear ** 2
    return np.array([squares.sum(axis=0), units**-2.0 @ squares])
