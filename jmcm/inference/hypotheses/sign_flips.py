"""The distribution of ‖Σ ±uᵢ‖² under random signs, from sums over the subjects."""

import numpy as np
from scipy import special

from jmcm.typing import Array


def flip_sums(scores: Array) -> tuple[Array, Array, Array, Array]:
    """Sum uu', ‖u‖²uu', ‖u‖⁴ and ‖u‖⁶ over the columns u."""
    squares = np.sum(scores**2, axis=0)
    return (
        scores @ scores.T,
        scores * squares @ scores.T,
        np.sum(squares**2),
        np.sum(squares**3),
    )


def flip_cumulants(meat: Array, weighted: Array, fourth: Array, sixth: Array) -> Array:
    """Return three cumulants of ‖Σ ±uᵢ‖², from `flip_sums`."""
    triangles = np.sum(meat @ meat * meat) - 3 * np.sum(meat * weighted) + 2 * sixth
    return np.array([np.trace(meat), 2 * (np.sum(meat**2) - fourth), 8 * triangles])


def upper_tail(statistic: float, mean: float, variance: float, third: float) -> float:
    """Return the p-value from the shifted and scaled chi-squared with these cumulants."""
    if not variance > 1e-12 * mean**2:  # one subject holds all the information
        return np.nan
    # No less skew than a chi-squared that starts at zero, which errs on the safe side.
    scale = max(third / (4 * variance), variance / (2 * mean))
    df = variance / (2 * scale**2)
    return float(special.chdtrc(df, max(df + (statistic - mean) / scale, 0.0)))
