"""The choice of an envelope for each term with ``decay=True``."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from jmcm.core.ragged import list_pairs
from jmcm.design.compiler import with_orders
from jmcm.design.design import Design
from jmcm.design.spec import Orders
from jmcm.exceptions import FitError
from jmcm.formula.transforms.envelope import Envelope
from jmcm.inference.estimates import Estimates
from jmcm.model.compiled import CompiledModel
from jmcm.solvers.equations import Equations
from jmcm.solvers.methods import single_threaded
from jmcm.solvers.penalized.criteria import RidgeRegression, regression_rows
from jmcm.solvers.penalized.tuning import landmarks, minimize_criterion
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

# The gain in −2 log marginal likelihood that an envelope needs. Of bands many are tried.
_WORTH = {"none": 0.0, "exponential": 2.0, "power": 2.0, "band": 6.0}
_POWERS = (1.0, 2.0, 4.0)
_HALVINGS = (1 / 4, 1 / 12, 1 / 36)  # as shares of the range of the lags
_MOST_BANDS, _FIRST_BANDS = 40, 4


def fit_with_decay(
    model: CompiledModel,
    fit: Callable[[CompiledModel], Estimates],
    *,
    keeps_orders: bool,
) -> Estimates:
    """Fit without envelopes, choose them on that fit's working model, and fit again.

    The order of the penalty in the lag is chosen too, unless the user has set or is tuning it.
    """
    if not model.problem.model.is_direct:
        raise FitError(
            "decay=True chooses its envelope on a working linear model, and there is none for "
            f"{model.problem.model.observation.title}. Leave decay=True out."
        )
    spec, lags = model.design.spec, _lags(model.design)
    expressions = spec.components["dependence"].formula.expressions
    # A fit's own model holds its choices, and must lead to them again from the same start.
    envelopes = dict.fromkeys(spec.envelopes, Envelope())
    free = {
        (component, term): (2, *order[1:])
        for (component, term), order in spec.difference_orders.items()
        if term in envelopes
        and not (keeps_orders or expressions[term].has_keyword("order"))
    }
    orders = spec.difference_orders | free
    first = dict(envelopes), orders

    def compiled(envelopes: dict[str, Envelope], orders: Orders) -> CompiledModel:
        design = with_orders(model.design, orders, envelopes)
        return CompiledModel.of(model.parts._replace(design=design))

    def evidence(term: str, orders: Orders, envelope: Envelope) -> float:
        other = compiled(envelopes | {term: envelope}, orders).problem
        return _working_evidence(pilot.solution, other) + _WORTH[envelope.kind]

    is_fresh = first == (spec.envelopes, spec.difference_orders)
    pilot = fit(model if is_fresh else compiled(*first))
    with single_threaded():
        for term in envelopes if pilot.converged else ():
            score, key = cache(partial(evidence, term, orders)), ("dependence", term)
            envelopes[term] = best = _best(lags, score)
            if key in free:
                flatter = orders | {key: (1, *orders[key][1:])}
                if evidence(term, flatter, best) < score(best):
                    orders = flatter
    if (envelopes, orders) == first:
        return pilot
    final = fit(compiled(envelopes, orders))
    return final if final.converged else pilot


def _best(lags: Array, score: Callable[[Envelope], float]) -> Envelope:
    """Try a few of each kind. A band is refined, since its exact edge matters."""
    shortest, span = float(lags[0]), float(np.ptp(lags))
    bands = [Envelope("band", float(lag)) for lag in lags[:-1]]
    places = np.unique(
        (np.linspace(0, 1, _FIRST_BANDS + 1)[:-1] ** 1.5 * len(bands)).astype(int)
    )
    tried = set(places.tolist() if bands else ())
    while tried:
        best, ranked = (
            min(tried, key=lambda k: score(bands[k])),
            [-1, *sorted(tried), len(bands)],
        )
        below, above = (ranked[ranked.index(best) + side] for side in (-1, 1))
        fresh = {(below + best + 1) // 2, (best + above) // 2} - tried
        if not fresh:
            break
        tried |= fresh
    smooth = [Envelope("power", power, shortest) for power in _POWERS]
    smooth += [
        Envelope("exponential", share * span, shortest) for share in _HALVINGS if span
    ]
    return min([Envelope(), *smooth, *(bands[k] for k in sorted(tried))], key=score)


def _lags(design: Design) -> Array:
    """List the distinct positive lags or, if they are many, some of their quantiles."""
    if design.spec.schedule is not None:
        lags = np.subtract.outer(*[design.spec.schedule.times] * 2).ravel()
    else:
        panel = design.panels.only("decay=True").distinct()
        later, earlier = list_pairs(panel.starts, panel.sizes)
        lags = panel.time[later] - panel.time[earlier]
    lags = np.sort(lags[lags > 0])
    distinct = lags[np.append(np.diff(lags) > 1e-9 * lags[-1], True)]
    if len(distinct) <= _MOST_BANDS:
        return distinct
    return np.unique(
        np.quantile(lags, np.arange(1, _MOST_BANDS + 1) / _MOST_BANDS, method="lower")
    )


def _working_evidence(solution: Solution, other: Problem) -> float:
    """Return −2 × the log marginal likelihood of a problem that differs in its dependence.

    All designs are judged on one working linear model, that of the solution, so their values
    compare. The mean and the variance are held. Under ``"mcd"`` that model is exact.
    """
    panel, own = (each.panels.only("decay=True") for each in (solution.problem, other))
    part, design = other.model.slices["dependence"], own.dependence
    fitted = panel.dependence.predict(solution.predictor.block("dependence"))
    # One more column carries the fitted values, which the working response includes.
    wide = np.column_stack(
        [design.linear, fitted - design.predict(np.zeros(part.stop - part.start))]
    )
    panel = replace(panel, dependence=replace(design, linear=wide, offset=fitted))
    model = replace(
        other.model, widths=other.model.widths | {"dependence": wide.shape[1]}
    )
    rest = solution.params[solution.problem.model.slices["dependence"].stop :]
    params = np.hstack([solution.params[: part.start], np.zeros(wide.shape[1]), rest])
    rows = [
        regression_rows(batch, Equations(model).linearize(batch, params))
        for batch in panel.batches
    ]
    rows = [(columns, resid + columns[..., part.stop]) for columns, resid in rows]
    regression = RidgeRegression.of(rows, params, np.arange(part.start, part.stop))
    weights = other.penalties[other.penalties[:, part].any(axis=1), part]
    low, light, _, high = landmarks(weights, regression.information)
    best = minimize_criterion(
        regression.reml, weights, 0 * weights[0], [light], low, high
    )
    return regression.reml(np.exp(best) @ weights)[0]
