"""Information matrices, whose parameters differ in scale and may be unidentified."""

import numpy as np
from scipy.linalg.lapack import dposv

from jmcm.typing import Array

#: With a unit diagonal, an eigenvalue below this is rounding error.
SINGULAR = 1e-13


def inverse_root(information: Array) -> Array:
    """Return F such that FF' is the inverse. An unidentified direction gets a huge variance."""
    scale, unit = _equilibrated(information)
    values, vectors = np.linalg.eigh(unit)
    return vectors / np.sqrt(np.maximum(values, SINGULAR / 100)) / scale[:, None]


def solve(information: Array, vector: Array) -> Array:
    """Solve a system, with a ridge at the level of rounding in case it is singular."""
    scale, unit = _equilibrated(information)
    unit.flat[:: len(unit) + 1] += SINGULAR
    if len(unit):
        _, solution, is_indefinite = dposv(unit, vector / scale)
        if not is_indefinite:
            return solution / scale
    return np.linalg.solve(unit, vector / scale) / scale


def is_singular(information: Array) -> bool:
    """Return True if an information matrix is numerically singular."""
    if not np.isfinite(information).all():
        return True
    return bool((np.linalg.eigvalsh(_equilibrated(information)[1]) < SINGULAR).any())


def square_root(matrix: Array) -> Array:
    """Return F with FF' equal to a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def absolute_value(matrix: Array) -> Array:
    """Make a symmetric matrix positive semidefinite, by the signs of its eigenvalues."""
    scale = np.sqrt(np.where(matrix.diagonal() == 0, 1.0, np.abs(matrix.diagonal())))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / scale / scale[:, None]))
    return vectors * np.abs(values) @ vectors.T * scale * scale[:, None]


def block_diagonal(first: Array, second: Array) -> Array:
    """Join two square matrices. SciPy's version costs more than a small batch's sums."""
    size = len(first)
    joined = np.zeros((size + len(second),) * 2)
    joined[:size, :size], joined[size:, size:] = first, second
    return joined


def _equilibrated(information: Array) -> tuple[Array, Array]:
    squares = information.diagonal()
    scale = np.sqrt(np.where(squares > 0, squares, 1.0))
    return scale, information / scale / scale[:, None]
