"""Checks of the covariance model, on the normalized residuals.

The checks of variance use ranks, and those of correlation use ratios within subjects, so that
subjects with a large spread do not rule them. Their standard errors come from the spread
between subjects.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jmcm.core.panel import Panel
from jmcm.data.frames import RowOrder
from jmcm.data.visits import Visits
from jmcm.design.compiler import rebuild
from jmcm.formula.scope import FIRST, Variable
from jmcm.inference.diagnostics.advice import Advice, LatentAdvice, advice_for
from jmcm.inference.diagnostics.each_response import (
    ResponseRows,
    each_response,
    given_earlier_visits,
)
from jmcm.inference.diagnostics.leaving import is_biased_by_dropout, leaving_test
from jmcm.inference.diagnostics.margin_scores import excess_zeros, slopes_by_threshold
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.sign_flips import flip_cumulants, flip_sums, upper_tail
from jmcm.typing import Array

_LEVEL = 0.03  # for all the checks together, with room for their approximations
_USUAL_LEVEL = 0.05  # below which a reader expects a flag
_GROSS_LEVEL, _CONFIRMING = 1e-3, 0.01
# Sizes beyond which a failure is gross: a ratio of variances, a correlation, a kurtosis.
_GROSS_RATIO, _GROSS_CORRELATION, _GROSS_KURTOSIS = 2.5, 0.2, 6.0
_GROSS_DISPERSION = 1.3
_MISLEADING_KURTOSIS = (
    4.0  # at which a 5% likelihood-ratio test of a variance has size 11%
)
_GROSS_ZEROS = 0.05  # the share of the rows that are zeros in excess
_LEAST_DF = 3
_MOST_LEVELS = 12
#: The name of the check of dropout, which is no check of the covariance.
DROPOUT = "dropout"
OUTLIERS = "outlying subjects"
_ZEROS, _BY_MEAN = "excess zeros", "variance by fitted mean"
_ON_DRAWN_RESIDUALS = (
    "For a discrete response this test has little power. Look at plot_covariance()."
)
_SMALL_COUNT = 5
_ON_SMALL_COUNTS = (
    "With small counts this test has little power. Compare the fit with a negative "
    "binomial one."
)


class Check(NamedTuple):
    """One test, with a function that says what to try if it fails."""

    statistic: float
    pvalue: float
    is_large: bool
    advise: Callable[[], str] = str
    #: False if the fit is valid whatever the test finds.
    matters: bool = True
    #: Why the check was not made, or does not matter.
    note: str = ""
    #: Why a large p-value says little.
    on_power: str = ""

    @property
    def is_marked(self) -> bool:
        """Whether the departure is both large and certain."""
        return self.is_large and self.pvalue < _GROSS_LEVEL

    @property
    def is_gross(self) -> bool:
        return self.matters and self.is_marked


def _not_made(reason: str) -> Check:
    return Check(np.nan, np.nan, False, note=f"Not made: {reason}.")


_TOO_FEW = _not_made("the data are too few")


def check_table(estimates: Estimates) -> pd.DataFrame:
    """Tabulate the checks, and flag those that fail after allowing for their number."""
    checks = check_covariance(estimates)
    uncounted = {DROPOUT} if estimates.is_latent else {DROPOUT, _ZEROS}
    counted = [name for name in checks if kind_of(name) not in uncounted]
    level, rows = _LEVEL / len(counted), []
    for check in checks.values():
        flagged, note = bool(check.matters and check.pvalue < level), check.note
        if np.isnan(check.pvalue):
            note = note or _TOO_FEW.note
        elif flagged or check.pvalue >= _USUAL_LEVEL:
            note = "" if flagged else check.on_power
        elif check.matters:
            note = f"Not flagged: with this many checks, p must be below {level:.2g}."
        advice = check.advise() if flagged else ""
        rows.append((check.statistic, check.pvalue, flagged, advice, note))
    columns = ["statistic", "pvalue", "flagged", "advice", "note"]
    return pd.DataFrame(rows, pd.Index(checks, name="check"), columns)


def kind_of(name: str) -> str:
    """Return a check's name without the response that it is for."""
    return name.rpartition(": ")[2]


def check_covariance(estimates: Estimates) -> dict[str, Check]:
    """Make every check that the fit allows, for each of its responses."""
    estimates = _in_neutral_order(estimates)
    resid, hat = _residuals(estimates)
    parts = each_response(estimates, "check()")
    checks = {
        name if own.label is None else f"{own.label}: {name}": check
        for own in parts
        for name, check in _of_response(
            estimates, own, resid[own.rows], hat[:, own.rows]
        ).items()
    }
    scale = estimates.spec.scale
    for earlier, later in permutations(parts, 2):
        if scale.name != RowOrder() and scale.is_ordered:
            name = f"{earlier.label} -> {later.label}: correlation of neighbours"
            found = _cross_lagged(estimates, earlier.rows, later.rows, resid, hat)
            checks[name] = found._replace(
                advise=advice_for(estimates, later).neighbours
            )
    return checks


def _of_response(
    estimates: Estimates, own: ResponseRows, resid: Array, hat: Array
) -> dict[str, Check]:
    visits, panel, spec = own.visits, own.panel, estimates.spec
    with_neighbour = np.append(0, np.sum(hat[:, 1:] * hat[:, :-1], axis=0))
    advice = advice_for(estimates, own)
    has_order = spec.description.time != RowOrder() and spec.scale.is_ordered
    # Only the first two moments of a family's residuals are known, so those are what is tested.
    is_normal = estimates.observation.is_continuous
    spread = (
        special.ndtri((average_ranks(np.abs(resid)) - 0.5) / len(resid))
        if is_normal
        else resid**2
    )
    checks = {
        name: _variance(
            panel, resid, spread, columns, np.median if is_normal else np.mean
        )._replace(advise=advise)
        for name, columns, advise in _variance_trends(estimates, advice, has_order)
        if not estimates.is_latent
    }
    if _BY_MEAN in checks and is_normal and _falls_with_mean(estimates, panel, spread):
        # A logarithm or a square root would make that worse.
        checks[_BY_MEAN] = checks[_BY_MEAN]._replace(advise=advice.by_covariates)
    if has_order:
        found = _neighbours(visits, panel, resid, with_neighbour, is_normal)
        checks["correlation of neighbours"] = found._replace(advise=advice.neighbours)
    found = _at_large(panel, resid) if is_normal else _all_pairs(panel, resid)
    checks["correlation within subjects"] = found._replace(advise=advice.at_large)
    if has_order and (leaving := leaving_test(estimates, own)):
        checks[DROPOUT] = Check(
            *leaving,
            True,
            advice.dropout,
            is_biased_by_dropout(estimates),
            "Not flagged: this fit allows for leaving that depends on observed responses.",
        )
    if estimates.is_latent:
        for name in [name for name in checks if name.startswith("correlation")]:
            checks[name] = checks[name]._replace(on_power=_ON_DRAWN_RESIDUALS)
        return checks | _of_margin(estimates, resid, LatentAdvice(estimates, own))
    if estimates.observation.name == "poisson":
        checks[_ZEROS] = _not_made("GEE gives a count of 0 no probability")
    if not is_normal:
        return checks
    checks["heavy tails"] = _tails(resid)._replace(advise=advice.tails)
    if checks["heavy tails"].pvalue < _CONFIRMING:
        plain = {"correlation within subjects": _all_pairs(panel, resid)}
        if has_order:
            found = _neighbours(visits, panel, resid, with_neighbour, is_normal=False)
            plain["correlation of neighbours"] = found
        checks |= {name: _confirmed(checks[name], each) for name, each in plain.items()}
    found, worst = _outliers(panel, resid)
    advise = partial(advice.outlier, visits.table.labels[worst])
    checks[OUTLIERS] = found._replace(advise=advise)
    return checks


def _falls_with_mean(estimates: Estimates, panel: Panel, spread: Array) -> bool:
    ranks = average_ranks(estimates.predictor.mean(panel).astype("f4"))
    return bool((ranks - ranks.mean()) @ spread < 0)


def heavy_kurtosis(estimates: Estimates) -> float | None:
    """Return the residuals' kurtosis, if it is enough to mislead tests of the covariance."""
    resid = _residuals(estimates)[0]
    if not _tails(resid).pvalue < _GROSS_LEVEL:
        return None
    return kurtosis if (kurtosis := _kurtosis(resid)) > _MISLEADING_KURTOSIS else None


def _kurtosis(resid: Array) -> float:
    centred = resid - resid.mean()
    return float(np.mean(centred**4) / np.mean(centred**2) ** 2)


def _confirmed(check: Check, plain: Check) -> Check:
    """Let a test of ratios stand only if that of the plain products agrees.

    Ratios within subjects respond to skewed or heavy-tailed noise too, and products do not.
    """
    if not (check.pvalue < _USUAL_LEVEL and plain.pvalue > _CONFIRMING):
        return check
    return check._replace(
        matters=False,
        note="Not flagged: heavy tails can set off this test. One of the residuals' plain "
        f"products, which they do not, has p = {plain.pvalue:.2g}.",
    )


def _in_neutral_order(estimates: Estimates) -> Estimates:
    """Without a time, put each subject's rows in an order that owes nothing to the frame's.

    Each row is normalized given the rows before it, so a frame that is sorted by the response
    would fail the checks. The rows are sorted by their values, and then shuffled with a seed.
    """
    (visits, panel), spec = estimates.rows("check()"), estimates.spec
    if spec.scale.name != RowOrder() or FIRST in spec.description.variance.variables:
        return estimates
    first = np.flatnonzero(visits.opens_visit)
    subject = visits.subject[first]
    by_value = np.lexsort(
        [*panel.mean.linear[first].T.round(8), panel.response[first], subject]
    )
    shuffle = np.lexsort([np.random.default_rng(0).random(len(first)), subject])
    numbers = np.empty(len(first))
    numbers[by_value[shuffle]] = visits.position[first] + 1.0
    times = visits.to_user_order(numbers[np.cumsum(visits.opens_visit) - 1])
    table = replace(visits.table, columns=visits.table.columns | {RowOrder(): times})
    return replace(estimates, design=rebuild(spec, table, 0))


def _of_margin(
    estimates: Estimates, resid: Array, advice: LatentAdvice
) -> dict[str, Check]:
    """Test what a discrete family assumes of each row."""
    panel, observation = estimates.rows("check()")[1], estimates.observation
    if len(observation.classes) > 2:
        found = Check(*_test(slopes_by_threshold(estimates, panel)), False)
        return {"proportional odds": found._replace(advise=advice.proportional_odds)}
    if observation.is_ordinal or (observation.is_binomial and panel.weights is None):
        return {}
    is_large = bool(np.mean(resid**2) > _GROSS_DISPERSION)
    is_weak = observation.name == "poisson" and bool(
        np.median(panel.response) < _SMALL_COUNT
    )
    checks = {
        "overdispersion": Check(
            *_one_sided(panel.sum_by_unit(resid**2 - 1)),
            is_large,
            advice.overdispersion,
            on_power=_ON_SMALL_COUNTS * is_weak,
        )
    }
    if observation.name in ("poisson", "negative_binomial"):
        checks[_ZEROS] = _zeros(estimates, panel)._replace(advise=advice.zeros)
    return checks


def _zeros(estimates: Estimates, panel: Panel) -> Check:
    """Test whether more counts are 0 than the fit expects."""
    if panel.response.all():
        return _not_made("no count is 0")
    excess, sd, df = excess_zeros(estimates, panel)
    if df < _LEAST_DF or not sd:
        return _not_made(
            f"the {estimates.design.unit}s are too few for the parameters. It needs "
            "several more of them than parameters, so check a smaller model"
        )
    t, is_large = excess / sd, bool(excess > _GROSS_ZEROS * len(panel.time))
    return Check(t, special.stdtr(df, -t), is_large)


def _variance_trends(
    estimates: Estimates, advice: Advice, has_order: bool
) -> Iterator[tuple[str, Array, Callable[[], str]]]:
    """Yield what the variance might follow: a name, some columns, and the advice."""
    visits, panel, design = advice.visits, advice.panel, estimates.design
    if has_order:
        is_first = (visits.position == 0)[:, None]
        yield (
            "variance at the first visit",
            is_first,
            partial(advice.variance, "first", is_first),
        )
        times = average_ranks(panel.time) / len(panel.time) - 0.5
        yield (
            "variance by time",
            np.column_stack([times, times**2]),
            advice.variance_in_time,
        )
    means = average_ranks(estimates.predictor.mean(panel).astype("f4"))
    yield _BY_MEAN, means[:, None], advice.by_mean
    description = design.spec.description
    for name in dict.fromkeys(description.without_labels(description.mean.columns)):
        codes, levels = pd.factorize(visits.table.columns[name][visits.order])
        if name == design.spec.description.time or len(levels) > _MOST_LEVELS:
            continue
        if len(levels) == 2 or design.is_category("mean", Variable(name)):
            indicators = np.eye(len(levels))[codes]
            yield (
                f"variance by {name}",
                indicators,
                partial(advice.by_category, name, indicators),
            )


def _residuals(estimates: Estimates) -> tuple[Array, Array]:
    """Return standardized residuals, and a root of the covariance that fitting removes."""
    panel, predictor = estimates.rows("check()")[1], estimates.solution.predictor
    model, linear = predictor.model, predictor.linear("mean", panel.mean)
    if not model.is_direct:
        resid = given_earlier_visits(estimates, predictor.normalized_residuals(panel))
        return resid, np.zeros((0, len(linear)))
    resid, slopes = model.standardize(panel.response, linear)
    root = estimates.uncertainty.model_root[model.slices["mean"]]
    columns = (panel.mean.linear @ root[:, root.any(axis=0)]).T * (
        1.0 if slopes is None else slopes
    )
    whitened = predictor.block_cholesky(panel).whiten(np.vstack([resid, columns]))
    resid, hat = whitened[0], whitened[1:]
    nu = predictor.nu
    if np.isfinite(nu):
        # Give each subject the distance that has the same tail area under the normal.
        distance = np.maximum(np.add.reduceat(resid**2, panel.starts), 1e-100)
        beyond = np.maximum(
            special.fdtrc(panel.sizes, nu, distance / panel.sizes), 1e-300
        )
        resid = resid * np.sqrt(special.chdtri(panel.sizes, beyond) / distance).repeat(
            panel.sizes
        )
    resid, hat = (given_earlier_visits(estimates, each) for each in (resid, hat))
    kept = np.maximum(1 - np.sum(hat**2, axis=0), 0.05)
    return resid / np.sqrt(kept), hat


def _variance(
    panel: Panel,
    resid: Array,
    spread: Array,
    columns: Array,
    typical: Callable[[Array], np.floating],
) -> Check:
    """Test the ranks of the absolute residuals against columns that the variance lacks."""
    columns = columns - columns.mean(axis=0)
    modelled = np.column_stack([np.ones(len(resid)), panel.variance.linear])
    rest = columns - modelled @ np.linalg.lstsq(modelled, columns, rcond=None)[0]
    basis, lengths, _ = np.linalg.svd(rest, full_matrices=False)
    basis = basis[:, lengths > 1e-6 * np.linalg.norm(columns)]
    if not columns.any():
        return _not_made("it is the same in every row")
    if not basis.shape[1]:
        return _not_made("the variance formula already allows for it")
    if panel.n_units < 3:
        return _TOO_FEW
    spread = spread - modelled @ np.linalg.lstsq(modelled, spread, rcond=None)[0]
    scores = panel.sum_by_unit(basis.T * spread)
    trend = basis @ scores.sum(axis=1)
    low, high = (
        typical(resid[x >= np.quantile(x, 0.9) - 1e-9] ** 2) for x in (-trend, trend)
    )
    return Check(*_test(scores), bool(high > _GROSS_RATIO * low))


def _neighbours(
    visits: Visits, panel: Panel, resid: Array, absorbed: Array, is_normal: bool
) -> Check:
    """Test the products of neighbouring residuals, relative to the subject's own spread."""
    later, subject = visits.follows, visits.subject
    units = np.unique(panel.units[subject[later]], return_inverse=True)[1]
    if units.max(initial=0) < 2:
        return _TOO_FEW
    size = np.maximum(np.bincount(subject, resid**2) / visits.sizes, 1e-100)
    products = (
        resid[later] * resid[later - 1] / (size[subject[later]] if is_normal else 1.0)
    )
    products += absorbed[later]
    scores = np.bincount(units, products)
    return Check(*_test(scores[None]), bool(abs(products.mean()) > _GROSS_CORRELATION))


def _cross_lagged(
    estimates: Estimates, earlier: Array, later: Array, resid: Array, hat: Array
) -> Check:
    """Test the products of one response's residuals with another's at the next visit."""
    visits, panel = estimates.rows("check()")
    visit = np.cumsum(visits.opens_visit)
    _, one, other = np.intersect1d(
        visit[earlier] + 1, visit[later], return_indices=True
    )
    is_own = visits.subject[earlier[one]] == visits.subject[later[other]]
    earlier, later = earlier[one[is_own]], later[other[is_own]]
    units = np.unique(panel.units[visits.subject[later]], return_inverse=True)[1]
    if units.max(initial=0) < 2:
        return _TOO_FEW
    products = resid[earlier] * resid[later] + np.sum(
        hat[:, earlier] * hat[:, later], axis=0
    )
    scores = np.bincount(units, products)
    return Check(*_test(scores[None]), bool(abs(products.mean()) > _GROSS_CORRELATION))


def _at_large(panel: Panel, resid: Array) -> Check:
    """Test whether subjects' mean residuals are large relative to their own spread."""
    sums, squares = (np.add.reduceat(x, panel.starts) for x in (resid, resid**2))
    is_used = (panel.sizes > 1) & (squares > 0)
    if not is_used.any():
        return _TOO_FEW
    sizes, shares = (
        panel.sizes[is_used],
        (sums**2)[is_used] / (panel.sizes * squares)[is_used],
    )
    below = special.betainc(0.5, (sizes - 1) / 2, np.minimum(shares, 1))
    each = special.ndtri(np.clip(below, 1e-3, 1 - 1e-6))
    is_large = bool(np.sum(sizes * shares - 1) / np.sum(sizes - 1) > _GROSS_CORRELATION)
    if panel.cluster is not None:
        return Check(*_one_sided(np.bincount(panel.cluster[is_used], each)), is_large)
    z = each.sum() / np.sqrt(len(sizes))
    return Check(z, special.ndtr(-z), is_large)


def _all_pairs(panel: Panel, resid: Array) -> Check:
    """Test the products of a subject's residuals, whatever their distribution."""
    sums, squares = (np.add.reduceat(x, panel.starts) for x in (resid, resid**2))
    products, n_pairs = sums**2 - squares, np.sum(panel.sizes * (panel.sizes - 1))
    if not n_pairs:
        return _TOO_FEW
    is_large = bool(products.sum() / n_pairs > _GROSS_CORRELATION)
    return Check(*_one_sided(np.bincount(panel.units, products)), is_large)


def _one_sided(scores: Array) -> tuple[float, float]:
    t, pvalue = _test(scores[None])
    return t, pvalue / 2 if t > 0 else 1 - pvalue / 2


def _tails(resid: Array) -> Check:
    """Test for excess kurtosis, by the transformation of Anscombe and Glynn (1983)."""
    n = len(resid)
    if n < 20 or not np.ptp(resid):
        return _TOO_FEW
    kurtosis = _kurtosis(resid)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standardized = (kurtosis - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    df = 6 + 8 / skewness * (2 / skewness + np.sqrt(1 + 4 / skewness**2))
    ratio = (1 - 2 / df) / max(1 + standardized * np.sqrt(2 / (df - 4)), 1e-3)
    z = (1 - 2 / (9 * df) - np.cbrt(ratio)) / np.sqrt(2 / (9 * df))
    return Check(z, special.ndtr(-z), bool(kurtosis > _GROSS_KURTOSIS))


def _outliers(panel: Panel, resid: Array) -> tuple[Check, int]:
    distances = np.add.reduceat(resid**2, panel.starts)
    each = special.chdtrc(panel.sizes, distances)
    worst = int(each.argmin())
    pvalue = min(len(each) * each[worst], 1.0)
    return Check(distances[worst], pvalue, bool(pvalue < 1e-8)), worst


def _test(scores: Array) -> tuple[float, float]:
    """Test that the subjects' (q, n) scores have mean zero: by t, or by random signs."""
    q, n = scores.shape
    if not np.ptp(scores, axis=1).any():
        return np.nan, np.nan
    if q == 1:
        t = scores.mean() / scores.std(ddof=1) * np.sqrt(n)
        return t, 2 * special.stdtr(n - 1, -abs(t))
    cumulants = flip_cumulants(*flip_sums(scores)) * (n / (n - 1)) ** np.arange(1, 4)
    statistic = float(np.sum(scores.sum(axis=1) ** 2))
    return q * statistic / cumulants[0], float(upper_tail(statistic, *cumulants))


def average_ranks(values: Array) -> Array:
    """Rank values from 1, giving tied ones the mean of their ranks.

    scipy.stats has this too, but takes a second to import.
    """
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[inverse]
