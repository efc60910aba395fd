"""The sample covariance of longitudinal data, on their own times or in bins."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jmcm.arguments import check_count
from jmcm.core.symmetric import is_singular
from jmcm.structures.base import Structure
from jmcm.typing import Array

_MOST_TIMES = 30  # unbalanced data with more are binned
_DEFAULT_BINS = 8
_FEWEST_TOGETHER = 3
_NOTABLE_BIAS = 0.25
_EM_STEPS, _REFINEMENTS = 500, 3


@dataclass(frozen=True)
class SampleCovariance:
    """An unstructured estimate at some times.

    Attributes
    ----------
    times : ndarray
    matrix : ndarray
    counts : ndarray
        How many subjects were seen at both of each two times.
    is_exact : bool
        Whether the data are balanced, so that this is the usual sample covariance.
    """

    times: Array
    matrix: Array
    counts: Array
    is_exact: bool

    @classmethod
    def of(
        cls, subject: Array, time: Array, values: Array, bins: int | None = None
    ) -> Self:
        n_subjects = subject.max() + 1
        times, cell = np.unique(time, return_inverse=True)
        is_balanced = (
            len(time)
            == n_subjects * len(times)
            == len(np.unique(subject * len(times) + cell))
        )
        if is_balanced and bins is None and n_subjects > len(times):
            wide = np.empty((n_subjects, len(times)))
            wide[subject, cell] = values
            matrix = np.atleast_2d(np.cov(wide, rowvar=False))
            return cls(times, matrix, np.full(matrix.shape, n_subjects), True).checked()

        if bins is None and len(times) > min(_MOST_TIMES, n_subjects / 2):
            bins = int(np.clip(n_subjects // 4, 2, _DEFAULT_BINS))
        if bins is not None:
            times, cell = bin_values(time, check_count("bins", bins, 2))
        means = np.bincount(cell, values) / np.bincount(cell)
        resid = values - np.interp(time, times, means)
        # Of a subject's visits in one bin, the nearest to its centre stands for it: an
        # average of them would have too small a variance.
        order = np.lexsort((resid, np.abs(time - times[cell])))
        chosen = order[
            np.unique((subject * len(times) + cell)[order], return_index=True)[1]
        ]
        wide = np.full((n_subjects, len(times)), np.nan)
        wide[subject[chosen], cell[chosen]] = resid[chosen]
        is_seen = (~np.isnan(wide)).astype(int)
        return cls(times, _complete(wide), is_seen.T @ is_seen, False).checked()

    def checked(self) -> Self:
        """Return the estimate, or refuse it if it is singular."""
        if is_singular(self.matrix):
            raise _singular()
        return self


def sample_values(
    sample: SampleCovariance, structure: Structure
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tabulate a sample covariance's log variances and dependence values."""
    log_variance, values = structure.decompose(sample.matrix)
    later, earlier = np.nonzero(np.tril(sample.counts >= _FEWEST_TOGETHER, -1))
    times = sample.times
    on_rows = {
        "time": times,
        "log_variance": log_variance,
        "n": sample.counts.diagonal(),
    }
    on_pairs = {
        "later": times[later],
        "earlier": times[earlier],
        "lag": times[later] - times[earlier],
        "mid": (times[later] + times[earlier]) / 2,
        "value": values[later, earlier],
        "n": sample.counts[later, earlier],
    }
    return pd.DataFrame(on_rows), pd.DataFrame(on_pairs)


def has_low_innovations(on_rows: pd.DataFrame, structure: Structure) -> bool:
    """Return True if the regressions on earlier times take much of the sample's variance.

    With k earlier times and n subjects, they take about k / n of an innovation's.
    """
    shares = np.arange(len(on_rows)) / on_rows["n"].to_numpy()
    return structure.has_innovations and bool(shares.max() > _NOTABLE_BIAS)


def bin_values(values: Array, n_bins: int) -> tuple[Array, Array]:
    """Cut at quantiles. Returns the mean of each bin, and each value's bin."""
    distinct, cell = np.unique(values, return_inverse=True)
    if len(distinct) > n_bins:
        edges = np.quantile(values, np.arange(1, n_bins) / n_bins)
        cell = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    return np.bincount(cell, values) / np.bincount(cell), cell


def centred(values: Array, cell: Array) -> Array:
    """Subtract from each value the mean of its cell."""
    return values - (np.bincount(cell, values) / np.maximum(np.bincount(cell), 1))[cell]


def _complete(wide: Array) -> Array:
    """Estimate a covariance from incomplete rows.

    One imaginary subject with uncorrelated visits keeps it positive definite. Its variances
    are those of each visit given the others, since the visits' own would swamp the innovations
    of a high correlation. They come from a cruder estimate, which starts from the visits' own.
    """
    variances = np.nanvar(wide, axis=0)
    if not variances.all():
        raise _singular()
    covariance = np.diag(variances)
    for _ in range(_REFINEMENTS):
        covariance = _by_em(wide, covariance)
    return covariance


def _by_em(wide: Array, covariance: Array) -> Array:
    """Run EM from a covariance, whose conditional variances the imaginary subject has."""
    n_subjects, mean = len(wide), np.nanmean(wide, axis=0)
    prior = np.diag(1 / np.linalg.inv(covariance).diagonal())
    is_seen = ~np.isnan(wide)
    masks, pattern, counts = np.unique(
        is_seen, axis=0, return_inverse=True, return_counts=True
    )
    both = masks[:, :, None] & masks[:, None, :]
    for _ in range(_EM_STEPS):
        inverse = np.linalg.inv(np.where(both, covariance, prior)) * both
        regression = covariance @ inverse
        resid = np.where(is_seen, wide - mean, 0.0)
        filled = np.einsum("ijk,ik->ij", regression[pattern.ravel()], resid)
        unseen = np.tensordot(counts, covariance - regression @ covariance, axes=1)
        mean = mean + filled.mean(axis=0)
        filled -= filled.mean(axis=0)
        previous, covariance = (
            covariance,
            (filled.T @ filled + unseen + prior) / n_subjects,
        )
        if np.abs(covariance - previous).max() < 1e-6 * prior.max():
            break
    return covariance


def _singular() -> ValueError:
    return ValueError(
        "The sample covariance is singular: some time has too few subjects, or no "
        "variation. Pass bins= to pool neighbouring times."
    )
