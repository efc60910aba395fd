"""Covariance estimators for balanced data, and losses to compare estimates by.

The estimators take a matrix with a row for each subject and a column for each time,
and return a matrix. Only `sample` and `ledoit_wolf` are sure to be positive
semidefinite; `positive_definite` repairs the others.
See Blake (2018), §2.2 and §5.1.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, ldl

from jmcm.arguments import check_count
from jmcm.typing import Array, Seed

__all__ = [
    "banded",
    "entropy_loss",
    "kl_loss",
    "ledoit_wolf",
    "positive_definite",
    "quadratic_loss",
    "sample",
    "soft_thresholded",
    "tapered",
]

_N_THRESHOLDS = 50
_Tuning = TypeVar("_Tuning", int, float)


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

    Notes
    -----
    The entry (j, l) is that of the sample covariance if |j − l| ≤ k, and otherwise 0.

    References
    ----------
    Bickel and Levina (2008). Regularized estimation of large covariance matrices. Annals of
    Statistics 36, 199–227.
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

    Notes
    -----
    The entry (j, l) of the sample covariance is multiplied by 2 − 2|j − l|/k, kept between
    0 and 1.

    References
    ----------
    Cai, Zhang and Zhou (2010). Optimal rates of convergence for covariance matrix
    estimation. Annals of Statistics 38, 2118–2144.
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

    Notes
    -----
    An entry s off the diagonal becomes sign(s) max(|s| − threshold, 0).

    References
    ----------
    Rothman, Levina and Zhu (2009). Generalized thresholding of large covariance matrices.
    Journal of the American Statistical Association 104, 177–186.
    """
    data = _as_data(data)
    if threshold is not None and not threshold >= 0:
        raise ValueError(f"threshold cannot be negative; got {threshold}.")
    largest = np.abs(np.tril(sample(data), -1)).max()
    grid = np.linspace(largest, 0, _N_THRESHOLDS).tolist()
    return _tuned(data, _shrink, grid if threshold is None else [threshold], folds, rng)


def ledoit_wolf(data: ArrayLike) -> Array:
    """Shrink the sample covariance towards a multiple of the identity (Ledoit and Wolf, 2004).

    The weight minimizes an estimate of the Frobenius risk. As in their paper, the sample
    covariance has the divisor n.

    Parameters
    ----------
    data : (n, p) array_like

    Returns
    -------
    (p, p) ndarray

    Notes
    -----
    The estimate is (1 − w)S + w (tr S / p) I, where S is the sample covariance.

    References
    ----------
    Ledoit and Wolf (2004). A well-conditioned estimator for large-dimensional covariance
    matrices. Journal of Multivariate Analysis.
    """
    data = _as_data(data)
    centred = data - data.mean(axis=0)
    n, p = centred.shape
    matrix = centred.T @ centred / n
    target = np.trace(matrix) / p * np.eye(p)
    distance = np.sum((matrix - target) ** 2)
    noise = (np.mean(np.sum(centred**2, axis=1) ** 2) - np.sum(matrix**2)) / n
    weight = np.clip(noise / distance, 0, 1) if distance else 0.0
    return (1 - weight) * matrix + weight * target


def positive_definite(estimate: ArrayLike, floor: float | None = None) -> Array:
    """Repair an estimate by the modified Cholesky method of Cheng and Higham (1998).

    The matrix is factored as LDL' with pivoting, and the eigenvalues of the block
    diagonal D are raised to `floor`. One that is safely positive definite is unchanged.

    Parameters
    ----------
    estimate : (p, p) array_like
    floor : float, optional
        By default 1.5e-8 times the largest row sum of absolute values. The repaired
        matrix is then close to singular, so its entropy loss is finite but large.

    Returns
    -------
    (p, p) ndarray

    References
    ----------
    Cheng and Higham (1998). A modified Cholesky algorithm based on a symmetric indefinite
    factorization. SIAM Journal on Matrix Analysis and Applications 19, 1097–1110.
    """
    matrix = np.array(estimate, dtype=float)
    if not _is_symmetric(matrix):
        raise ValueError("estimate must be a symmetric matrix of finite numbers.")
    if floor is None:
        floor = np.finfo(float).eps ** 0.5 * float(
            np.linalg.norm(matrix, np.inf) or 1.0
        )
    if not floor > 0:
        raise ValueError(f"floor must be positive; got {floor}.")
    lower, blocks, _ = ldl(matrix)
    values, vectors = np.linalg.eigh(blocks)
    lift = lower @ vectors * np.sqrt(np.maximum(floor - values, 0.0))
    return matrix + lift @ lift.T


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
    regularize: Callable[[Array, _Tuning], Array],
    candidates: Sequence[_Tuning],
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


def _is_symmetric(matrix: Array) -> bool:
    is_square = matrix.shape == (len(np.atleast_1d(matrix)),) * 2
    if not is_square or not np.isfinite(matrix).all():
        return False
    return np.allclose(matrix, matrix.T, atol=1e-10 * np.abs(matrix).max())


def _relative_eigenvalues(truth: ArrayLike, estimate: ArrayLike) -> Array:
    matrices = [np.asarray(matrix, dtype=float) for matrix in (estimate, truth)]
    if matrices[0].shape != matrices[1].shape or not all(map(_is_symmetric, matrices)):
        raise ValueError("truth and estimate must be symmetric matrices of one size.")
    try:
        return eigvalsh(*matrices)
    except np.linalg.LinAlgError:
        raise ValueError("truth must be positive definite.") from None


def _divergence(eigenvalues: Array, power: int) -> float:
    if eigenvalues[0] <= 1e-14 * eigenvalues[-1]:
        return np.inf
    return float(np.sum(eigenvalues**power - power * np.log(eigenvalues) - 1))
