"""The choice of an envelope for each term with ``decay=True``."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from jmcm.core.ragged import list_pairs
from jmcm.design.compiler import with_orders
from jmcm.design.design import Design
from jmcm.formula.transforms.envelope import Envelope
from jmcm.inference.estimates import Estimates
from jmcm.model.compiled import CompiledModel
from jmcm.solvers.penalized.evidence import working_evidence
from jmcm.typing import Array

# The gain in −2 log marginal likelihood that an envelope needs. Of bands many are tried.
_WORTH = {"none": 0.0, "exponential": 2.0, "power": 2.0, "band": 6.0}
_POWERS = (1.0, 2.0, 4.0)
_HALVINGS = (1 / 4, 1 / 12, 1 / 36)  # as shares of the range of the lags
_MOST_BANDS, _FIRST_BANDS = 40, 4


def fit_with_decay(
    model: CompiledModel, fit: Callable[[CompiledModel], Estimates]
) -> Estimates:
    """Fit without envelopes, choose them on that fit's working model, and fit again."""
    if not model.design.spec.envelopes:
        return fit(model)
    pilot, spec = fit(model), model.design.spec
    chosen, lags = dict(spec.envelopes), _lags(model.design)

    def compiled(envelopes: dict[str, Envelope]) -> CompiledModel:
        design = with_orders(model.design, spec.difference_orders, envelopes)
        return CompiledModel.of(model.parts._replace(design=design))

    def evidence(term: str, envelope: Envelope) -> float:
        other = compiled(chosen | {term: envelope}).problem
        return working_evidence(pilot.solution, other) + _WORTH[envelope.kind]

    for term in chosen if pilot.converged else ():
        chosen[term] = _best(lags, cache(partial(evidence, term)))
    if chosen == spec.envelopes:
        return pilot
    final = fit(compiled(chosen))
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
