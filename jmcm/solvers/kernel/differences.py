"""The difference-based estimate of the linear part (Fan and Wu, 2008, §2.1)."""

import numpy as np

from jmcm.core.stacks import row_products
from jmcm.solvers.kernel.smoother import orthonormalizer
from jmcm.typing import Array


def difference_estimate(kernel: Array, design: Array, response: Array) -> Array:
    """Estimate β with the varying columns projected out of short runs of rows.

    A run begins at each distinct value of the smoothing variable, and takes whole
    ties until it has more rows than there are varying columns. Without ties that
    projection is the paper's difference, and with them it ignores row order.
    """
    if not design.shape[1]:
        return np.zeros(0)
    order = np.argsort(kernel[:, 0], kind="stable")
    varying = kernel[order, 1:] @ orthonormalizer(kernel[:, 1:])
    width = varying.shape[1]
    both = np.column_stack([design, response])[order]
    # Taking out a global fit changes no projection, and spares the sums cancellation.
    both -= varying @ (varying.T @ both) / len(both)

    starts = np.flatnonzero(np.diff(kernel[order, 0], prepend=-np.inf))
    edges = np.append(starts, len(order))
    ends = np.searchsorted(edges, starts + width + 1)  # one past each run's last tie
    runs = np.flatnonzero(ends < len(edges))
    lengths = ends[runs] - runs

    products = row_products(varying, np.column_stack([varying, both]))
    of_ties = np.add.reduceat(products, starts)
    sums, times_used = np.zeros((len(runs), of_ties.shape[1])), np.zeros(len(starts))
    for ahead in range(lengths.max(initial=0)):
        reaching = lengths > ahead
        sums[reaching] += of_ties[runs[reaching] + ahead]
        times_used[runs[reaching] + ahead] += 1
    blocks = sums.reshape(len(runs), width, width + both.shape[1])
    grams, crossed = blocks[:, :, :width], blocks[:, :, width:]
    explained = np.linalg.pinv(grams, rcond=1e-12, hermitian=True) @ crossed
    moments = (both.T * np.repeat(times_used, np.diff(edges))) @ both
    moments -= np.tensordot(crossed, explained, axes=([0, 1], [0, 1]))

    if np.linalg.eigvalsh(moments[:-1, :-1])[0] < 1e-10 * len(order):
        raise ValueError(
            "A linear term of the mean is aliased with the kernel curves: it does not "
            "vary among neighbouring rows. Drop that term."
        )
    return np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])
