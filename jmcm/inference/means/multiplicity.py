"""P-values and critical values that allow for a family of contrasts."""

from functools import cache

import numpy as np
from scipy import optimize, special, stats
from statsmodels.stats.multitest import multipletests, multitest_alias

from jmcm.arguments import check_choice
from jmcm.inference.estimates import critical_value
from jmcm.typing import Array

_NEARLY_NORMAL = 1e7  # SciPy's multivariate t takes no infinite degrees of freedom
_N_POINTS = 20_000  # for each dimension of the integral, whose error is then under 1e-3


# Pairwise contrasts are linearly dependent, and SciPy's integral is wrong for a singular shape.
_RIDGE = 1e-6


def check_adjustment(adjust: str | None) -> None:
    """Refuse an unknown adjustment."""
    if adjust is not None:
        check_choice("adjustment", adjust, ["mvt", *multitest_alias])


def adjusted_pvalues(
    adjust: str | None, statistics: Array, df: Array, root: Array
) -> Array:
    """Return two-sided p-values. `root` is that of the family's covariance."""
    alone = 2 * special.stdtr(df, -np.abs(statistics))
    if adjust is None or len(alone) < 2:
        return alone
    if adjust != "mvt":
        return multipletests(alone, method=adjust)[1]
    each = zip(np.abs(statistics), df, strict=True)
    found = [1 - _all_within(limit, degrees, root) for limit, degrees in each]
    return np.clip(found, alone, np.minimum(len(alone) * alone, 1))


def adjusted_quantiles(
    adjust: str | None, alpha: float, df: Array, root: Array
) -> Array:
    """Return the multiples of their errors that hold the family's truths together.

    Stepwise methods and false discovery rates have no intervals, and get Bonferroni's.
    """
    alone = critical_value(alpha, df)
    if adjust is None or len(df) < 2:
        return alone
    if multitest_alias.get(adjust) == "s":
        return critical_value(1 - (1 - alpha) ** (1 / len(df)), df)
    bonferroni = critical_value(alpha / len(df), df)
    if adjust != "mvt":
        return bonferroni

    @cache
    def quantile(degrees: float, low: float, high: float) -> float:
        def excess(limit: float) -> float:
            return _all_within(limit, degrees, root) - (1 - alpha)

        return optimize.brentq(excess, 0.9 * low, 1.2 * high, xtol=1e-4)

    each = np.round([df, alone, bonferroni], 6).T
    return np.clip([quantile(*row) for row in each], alone, bonferroni)


def _all_within(limit: float, df: float, root: Array) -> float:
    unit = root / np.linalg.norm(root, axis=1, keepdims=True)
    limits = np.full(len(root), limit)
    return stats.multivariate_t.cdf(
        limits,
        shape=unit @ unit.T + _RIDGE * np.eye(len(root)),
        df=min(df, _NEARLY_NORMAL),
        lower_limit=-limits,
        maxpts=_N_POINTS * len(root),
        random_state=0,
    )
