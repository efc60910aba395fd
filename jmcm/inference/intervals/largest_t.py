"""The distribution of the largest of several correlated |t| statistics.

Write the statistics as T = ρAu, where u is a uniform direction in r dimensions and ρ²/r has
the F distribution. Given u, the chance that max |T| exceeds c is a tail area of F. So one
set of quasi-random directions serves every critical value and p-value of a family.
"""

from functools import lru_cache

import numpy as np
import scipy
from scipy import special

from jmcm.arguments import check_alpha
from jmcm.core.memory import check_limit
from jmcm.typing import Array

_LOG2_DIRECTIONS = 16
_N_BINS = 400
_CHUNK_CELLS = 2**22
_MOST_PRODUCTS = 5 * 10**10


def critical_value(alpha: float, degrees: Array | float) -> Array:
    """Return the two-sided quantile of t, or of the normal at infinite degrees."""
    check_alpha(alpha)
    finite = np.where(np.isinf(degrees), 1.0, degrees)
    return np.where(
        np.isinf(degrees),
        -special.ndtri(alpha / 2),
        -special.stdtrit(finite, alpha / 2),
    )


class LargestT:
    """The maximum of the absolute values of a multivariate t.

    Parameters
    ----------
    root : ndarray
        G, such that GG' is proportional to the covariance of the estimates.
    """

    def __init__(self, root: Array) -> None:
        unit = root / np.linalg.norm(root, axis=1, keepdims=True)
        left, singular, _ = np.linalg.svd(unit, full_matrices=False)
        loadings = (left * singular)[:, singular > 1e-4 * singular[0]]
        self.rank = loadings.shape[1]
        check_limit(
            len(loadings),
            _MOST_PRODUCTS // (max(self.rank, 10) << _LOG2_DIRECTIONS),
            f"A simultaneous interval was asked for {len(loadings):,} rows",
            "Use a coarser grid.",
        )
        directions = _directions(self.rank)
        n_chunks = -(-len(directions) * len(loadings) // _CHUNK_CELLS)
        largest = np.concatenate(
            [
                np.abs(loadings @ chunk.T).max(axis=0)
                for chunk in np.array_split(directions, n_chunks)
            ]
        )
        # Narrow bins stand for the directions, which makes each probability cheap.
        bins = (largest * _N_BINS).astype(int)
        counts = np.bincount(bins)
        self.reach = np.bincount(bins, largest)[counts > 0] / counts[counts > 0]
        self.shares = counts[counts > 0] / len(largest)

    def tail(self, limit: float, df: float) -> float:
        """Return the probability that some |t| exceeds a limit."""
        squares = (limit / self.reach) ** 2
        if np.isinf(df):
            return float(self.shares @ special.chdtrc(self.rank, squares))
        return float(self.shares @ special.fdtrc(self.rank, df, squares / self.rank))

    def quantiles(self, alpha: float, df: Array) -> Array:
        """Return the critical value for each of some degrees of freedom."""
        distinct, inverse = np.unique(np.log(df).round(3), return_inverse=True)
        return np.array([self._quantile(alpha, np.exp(each)) for each in distinct])[
            inverse
        ]

    def _quantile(self, alpha: float, df: float) -> float:
        high = 2 * float(critical_value(alpha / self.rank, df)) * self.rank**0.5
        if not self.tail(high, df) < alpha:  # with almost no degrees of freedom
            return np.inf
        return scipy.optimize.brentq(
            lambda c: self.tail(c, df) - alpha, 0, high, xtol=1e-6
        )


def simultaneous_quantiles(root: Array, alpha: float, df: Array) -> Array:
    """Return the critical values of intervals that cover all of some estimates at once."""
    alone = critical_value(alpha, df)
    if len(df) < 2:
        return alone
    found = LargestT(np.unique(root, axis=0)).quantiles(alpha, df)
    return np.clip(found, alone, critical_value(alpha / len(df), df))


@lru_cache(maxsize=2)
def _directions(rank: int) -> Array:
    points = scipy.stats.qmc.Sobol(rank, seed=0).random_base2(_LOG2_DIRECTIONS)
    normals = special.ndtri(np.clip(points, 1e-12, 1 - 1e-12))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
