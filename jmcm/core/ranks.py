"""Ranks, without the second that importing scipy.stats takes."""

import numpy as np

from jmcm.typing import Array


def average_ranks(values: Array) -> Array:
    """Rank values from 1, giving tied ones the mean of their ranks."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[inverse]
