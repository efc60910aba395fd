"""Checks of the covariance model, on the normalized residuals.

Those of variance and correlation use ranks or ratios within subjects, so that heavy tails
do not set them off, and get their errors from the spread between subjects.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from jmcm.core.panel import Panel
from jmcm.data.frames import RowOrder
from jmcm.data.visits import Visits
from jmcm.formula.scope import FIRST, Variable
from jmcm.inference.advice import Advice
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.sign_flips import flip_cumulants, flip_sums, upper_tail
from jmcm.typing import Array

_LEVEL = 0.03  # for all the checks together, with room for their approximations
_GROSS_LEVEL = 1e-3
# Sizes beyond which a failure is gross: a ratio of variances, a correlation, a kurtosis.
_GROSS_RATIO, _GROSS_CORRELATION, _GROSS_KURTOSIS = 2.5, 0.2, 6.0
_MOST_LEVELS = 12


class Check(NamedTuple):
    """One test, with what to try if it fails."""

    statistic: float
    pvalue: float
    is_large: bool
    advice: str = ""

    @property
    def is_gross(self) -> bool:
        return self.is_large and self.pvalue < _GROSS_LEVEL


_NOTHING = Check(0.0, 1.0, False)  # where the model, or the data, leave nothing to test


def check_table(estimates: Estimates) -> pd.DataFrame:
    """Tabulate the checks, and flag those that fail when taken together."""
    checks = check_covariance(estimates)
    table = pd.DataFrame(checks.values(), pd.Index(checks, name="check"))
    table["flagged"] = table["pvalue"] < _LEVEL / len(table)
    return table[["statistic", "pvalue", "flagged", "advice"]]


def check_covariance(estimates: Estimates) -> dict[str, Check]:
    """Make every check."""
    (visits, panel), spec = estimates.rows("check()"), estimates.spec
    resid, with_neighbour = _residuals(estimates)
    advice, time = Advice(estimates), spec.description.time

    times = stats.rankdata(panel.time) / len(resid) - 0.5
    is_first = visits.position == 0
    mean = estimates.solution.predictor.mean(panel)
    against = {
        "variance at the first visit": (is_first[:, None], advice.variance(FIRST.name)),
        "variance by time": (
            np.column_stack([times, times**2]),
            advice.variance_in_time(),
        ),
        "variance by fitted mean": (
            stats.rankdata(mean.astype("f4"))[:, None],
            advice.by_mean(),
        ),
    }
    for name in dict.fromkeys(spec.description.mean.columns):
        codes, levels = pd.factorize(visits.table.columns[name][visits.order])
        is_category = (
            levels.dtype.kind != "f"
            or len(levels) == 2
            or any(
                spec.description.mean.expressions[code].variables == [Variable(name)]
                for code in spec.components["mean"].layout.coding.levels
            )
        )
        if name != time and is_category and len(levels) <= _MOST_LEVELS:
            against[f"variance by {name}"] = (
                np.eye(len(levels))[codes],
                advice.by_category(name),
            )

    spread = special.ndtri((stats.rankdata(np.abs(resid)) - 0.5) / len(resid))
    checks = {
        name: _variance(panel, resid, spread, columns)._replace(advice=text)
        for name, (columns, text) in against.items()
    }
    outliers, worst = _outliers(panel, resid)
    rest = {
        "correlation of neighbours": (
            _neighbours(visits, resid, with_neighbour),
            advice.neighbours(),
        ),
        "correlation within subjects": (_at_large(panel, resid), advice.at_large()),
        "heavy tails": (_tails(resid), advice.tails()),
        "outlying subjects": (outliers, advice.outlier(visits.table.labels[worst])),
    }
    checks |= {
        name: check._replace(advice=text) for name, (check, text) in rest.items()
    }
    in_time = (
        "variance at the first visit",
        "variance by time",
        "correlation of neighbours",
    )
    has_order = time != RowOrder() and spec.scale.is_ordered
    return {
        name: check
        for name, check in checks.items()
        if has_order or name not in in_time
    }


def _residuals(estimates: Estimates) -> tuple[Array, Array]:
    """Return standard normal residuals, and what the fit took from neighbours' products."""
    panel, predictor = estimates.rows("check()")[1], estimates.solution.predictor
    model, linear = predictor.model, predictor.linear("mean", panel.mean)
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
    kept = np.maximum(1 - np.sum(hat**2, axis=0), 0.05)
    return resid / np.sqrt(kept), np.append(0, np.sum(hat[:, 1:] * hat[:, :-1], axis=0))


def _variance(panel: Panel, resid: Array, spread: Array, columns: Array) -> Check:
    """Test the ranks of the residuals' sizes against what the variance formula lacks."""
    columns = columns - columns.mean(axis=0)
    modelled = np.column_stack([np.ones(len(resid)), panel.variance.linear])
    rest = columns - modelled @ np.linalg.lstsq(modelled, columns, rcond=None)[0]
    basis, lengths, _ = np.linalg.svd(rest, full_matrices=False)
    basis = basis[:, lengths > 1e-6 * np.linalg.norm(columns)]
    if not basis.shape[1] or len(panel.sizes) < 3:
        return _NOTHING
    spread = spread - modelled @ np.linalg.lstsq(modelled, spread, rcond=None)[0]
    scores = np.add.reduceat(basis * spread[:, None], panel.starts).T
    trend = basis @ scores.sum(axis=1)
    low, high = (
        np.median(resid[x >= np.quantile(x, 0.9) - 1e-9] ** 2) for x in (-trend, trend)
    )
    return Check(*_test(scores), bool(high > _GROSS_RATIO * low))


def _neighbours(visits: Visits, resid: Array, absorbed: Array) -> Check:
    later, subject = visits.follows, visits.subject
    if np.count_nonzero(visits.sizes > 1) < 3:
        return _NOTHING
    size = np.maximum(np.bincount(subject, resid**2) / visits.sizes, 1e-100)
    products = resid[later] * resid[later - 1] / size[subject[later]] + absorbed[later]
    scores = np.bincount(subject[later], products, len(size))[visits.sizes > 1]
    return Check(*_test(scores[None]), bool(abs(products.mean()) > _GROSS_CORRELATION))


def _at_large(panel: Panel, resid: Array) -> Check:
    """Ask whether subjects' means are large beside their own spread."""
    sums, squares = (np.add.reduceat(x, panel.starts) for x in (resid, resid**2))
    is_used = (panel.sizes > 1) & (squares > 0)
    if not is_used.any():
        return _NOTHING
    sizes, shares = (
        panel.sizes[is_used],
        (sums**2)[is_used] / (panel.sizes * squares)[is_used],
    )
    below = special.betainc(0.5, (sizes - 1) / 2, np.minimum(shares, 1))
    z = special.ndtri(np.clip(below, 1e-3, 1 - 1e-6)).sum() / np.sqrt(len(sizes))
    correlation = np.sum(sizes * shares - 1) / np.sum(sizes - 1)
    return Check(z, special.ndtr(-z), bool(correlation > _GROSS_CORRELATION))


def _tails(resid: Array) -> Check:
    if len(resid) < 20:
        return _NOTHING
    z, pvalue = stats.kurtosistest(resid, alternative="greater")
    return Check(z, pvalue, bool(stats.kurtosis(resid, fisher=False) > _GROSS_KURTOSIS))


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
        return 0.0, 1.0
    if q == 1:
        t = scores.mean() / scores.std(ddof=1) * np.sqrt(n)
        return t, 2 * special.stdtr(n - 1, -abs(t))
    cumulants = flip_cumulants(*flip_sums(scores)) * (n / (n - 1)) ** np.arange(1, 4)
    statistic = float(np.sum(scores.sum(axis=1) ** 2))
    return q * statistic / cumulants[0], np.nan_to_num(
        upper_tail(statistic, *cumulants), nan=1
    )
