"""Covariance estimators for balanced data, and losses to compare estimates by.

The estimators take a matrix with a row for each subject and a column for each time,
and return a matrix. Only the sample covariance is sure to be positive semidefinite.
See Blake (2018), §2.2 and §5.1.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh

from jmcm.arguments import check_count
from jmcm.typing import Array, Seed

__all__ = [
    "banded",
    "entropy_loss",
    "kl_loss",
    "quadratic_loss",
    "sample",
    "soft_thresholded",
    "tapered",
]

_N_THRESHOLDS = 50


def sample(data: ArrayLike) -> Array:
    """Compute the sample covariance, with divisor n − 1.

    Parameters
    ----------
    data : (n, p) array_like

    Returns
    -------
    (p, p) ndarray
    """
    return np.atleast_2d(np.cov(_as_data(data), rowvar=False))


def banded(
    data: ArrayLike, k: int | None = None, *, folds: int = 10, rng: Seed = 0
) -> Array:
    """Keep the sample covariance within `k` of the diagonal (Bickel and Levina, 2008).

    Parameters
    ----------
    data : (n, p) array_like
    k : int, optional
        By default the one with the least cross-validated Frobenius error.
    folds : int, default 10
        Lowered if need be, so that each fold has two rows.
    rng : int or numpy.random.Generator, default 0
        Assigns the rows to folds.

    Returns
    -------
    (p, p) ndarray
    """
    data = _as_data(data)
    candidates = range(data.shape[1]) if k is None else [check_count("k", k, 0)]
    return _tuned(data, _band, candidates, folds, rng)


def tapered(
    data: ArrayLike, k: int | None = None, *, folds: int = 10, rng: Seed = 0
) -> Array:
    """Fade the sample covariance from k/2 off the diagonal to nothing at `k`.

    This is the estimator of Cai, Zhang and Zhou (2010).

    Parameters
    ----------
    data, k, folds, rng
        As in `banded`.

    Returns
    -------
    (p, p) ndarray
    """
    data = _as_data(data)
    candidates = range(1, 2 * data.shape[1]) if k is None else [check_count("k", k, 1)]
    return _tuned(data, _taper, candidates, folds, rng)


def soft_thresholded(
    data: ArrayLike, threshold: float | None = None, *, folds: int = 10, rng: Seed = 0
) -> Array:
    """Move each covariance towards zero by `threshold`, leaving the variances alone.

    This is the estimator of Rothman, Levina and Zhu (2009).

    Parameters
    ----------
    data, folds, rng
        As in `banded`.
    threshold : float, optional
        By default the one with the least cross-validated Frobenius error.

    Returns
    -------
    (p, p) ndarray
    """
    data = _as_data(data)
    if threshold is not None and not threshold >= 0:
        raise ValueError(f"threshold cannot be negative; got {threshold}.")
    largest = np.abs(np.tril(sample(data), -1)).max()
    grid = np.linspace(largest, 0, _N_THRESHOLDS).tolist()
    return _tuned(data, _shrink, grid if threshold is None else [threshold], folds, rng)


def entropy_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Compute tr(Σ⁻¹S) − log |Σ⁻¹S| − p, also known as Stein's loss.

    Parameters
    ----------
    truth, estimate : (p, p) array_like
        Σ, which must be positive definite, and S.

    Returns
    -------
    float
        Infinite if the estimate is not positive definite.
    """
    return _divergence(_relative_eigenvalues(truth, estimate), 1)


def kl_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Compute tr(S⁻¹Σ) − log |S⁻¹Σ| − p.

    That is twice the Kullback-Leibler divergence of N(0, S) from the true N(0, Σ), and
    is `entropy_loss` with its arguments exchanged.

    Parameters
    ----------
    truth, estimate : (p, p) array_like
        Σ, which must be positive definite, and S.

    Returns
    -------
    float
        Infinite if the estimate is not positive definite.
    """
    return _divergence(_relative_eigenvalues(truth, estimate), -1)


def quadratic_loss(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Compute tr((Σ⁻¹S − I)²).

    Parameters
    ----------
    truth, estimate : (p, p) array_like
        Σ, which must be positive definite, and S.

    Returns
    -------
    float
    """
    return float(np.sum((_relative_eigenvalues(truth, estimate) - 1) ** 2))


def _distance(matrix: Array) -> Array:
    return np.abs(np.subtract.outer(np.arange(len(matrix)), np.arange(len(matrix))))


def _band(matrix: Array, k: int) -> Array:
    return matrix * (_distance(matrix) <= k)


def _taper(matrix: Array, k: int) -> Array:
    return matrix * np.clip(2 - 2 * _distance(matrix) / k, 0, 1)


def _shrink(matrix: Array, threshold: float) -> Array:
    shrunk = np.sign(matrix) * np.maximum(np.abs(matrix) - threshold, 0)
    return np.where(_distance(matrix) == 0, matrix, shrunk)


def _tuned(
    data: Array,
    regularize: Callable[[Array, Any], Array],
    candidates: Sequence[Any],
    folds: int,
    rng: Seed,
) -> Array:
    errors = np.zeros(len(candidates))
    if len(candidates) > 1:
        folds = min(check_count("folds", folds, 2), len(data) // 2)
        if folds < 2:
            raise ValueError(
                "Cross-validation needs four rows or more. Give the tuning value."
            )
        fold = np.random.default_rng(rng).permutation(len(data)) % folds
        for number in range(folds):
            train, test = sample(data[fold != number]), sample(data[fold == number])
            errors += [
                np.sum((regularize(train, value) - test) ** 2) for value in candidates
            ]
    return regularize(sample(data), candidates[int(errors.argmin())])


def _as_data(data: ArrayLike) -> Array:
    matrix = np.asarray(data, dtype=float)
    if matrix.ndim != 2 or len(matrix) < 2 or not np.isfinite(matrix).all():
        raise ValueError(
            "data must be a matrix with a row for each of two or more subjects, a column "
            "for each time, and no missing or infinite values. For unbalanced data use "
            "joint_model."
        )
    return matrix


def _relative_eigenvalues(truth: ArrayLike, estimate: ArrayLike) -> Array:
    matrices = [np.asarray(matrix, dtype=float) for matrix in (estimate, truth)]
    for matrix in matrices:
        is_square = matrix.shape == (len(np.atleast_1d(matrices[0])),) * 2
        if not is_square or not np.allclose(
            matrix, matrix.T, atol=1e-10 * np.abs(matrix).max()
        ):
            raise ValueError(
                "truth and estimate must be symmetric matrices of one size."
            )
    try:
        return eigvalsh(*matrices)
    except np.linalg.LinAlgError:
        raise ValueError("truth must be positive definite.") from None


def _divergence(eigenvalues: Array, power: int) -> float:
    if eigenvalues[0] <= 1e-14 * eigenvalues[-1]:
        return np.inf
    return float(np.sum(eigenvalues**power - power * np.log(eigenvalues) - 1))
