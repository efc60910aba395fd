"""Stacks of lower-triangular systems, which NumPy has no routine for."""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dtbtrs, dtrtri, dtrtrs

from jmcm.typing import Array

# A system with more values to solve for, or more rows to invert, gets its own LAPACK call.
_FEW_VALUES, _FEW_ROWS = 200, 16


def solve_lower(lower: Array, values: Array, *, transposed: bool = False) -> Array:
    """Solve Lx = b, or L'x = b, for L of shape (P, m, m) and b of (P, m, S)."""
    n_systems, size, width = values.shape
    if n_systems > 2 and values.size and size * (width + 2) <= _FEW_VALUES:
        solution = _as_one_band(lower, values, transposed)
        if solution is not None:
            return solution
    solution = np.empty(values.shape)
    for place, (matrix, right) in enumerate(zip(lower, values, strict=True)):
        # The transpose of a C-ordered array is the Fortran array that LAPACK wants.
        solved, is_singular = dtrtrs(matrix.T, right, lower=0, trans=not transposed)
        solution[place] = np.nan if is_singular else solved
    return solution


def invert_lower(lower: Array) -> Array:
    """Invert each of a stack of lower triangles."""
    n_systems, size, _ = lower.shape
    if not size:
        return lower
    if size <= _FEW_ROWS and n_systems > 4 * size:
        return _invert_together(lower)
    inverse = np.empty(lower.shape)
    for place, matrix in enumerate(lower):
        inverted, is_singular = dtrtri(matrix.T)
        inverse[place] = np.nan if is_singular else inverted.T
    return inverse


def diagonal(matrices: Array) -> Array:
    """View the diagonals of a stack of matrices. The view can be written to."""
    view = matrices.diagonal(0, -2, -1)
    view.setflags(write=matrices.flags.writeable)
    return view


def embed_diagonal(values: Array) -> Array:
    """Make diagonal matrices."""
    matrices = np.zeros((*values.shape, values.shape[-1]))
    diagonal(matrices)[...] = values
    return matrices


@lru_cache(maxsize=8)
def below_diagonal(size: int) -> Array:
    """Mark the cells below the diagonal with ones. The result is shared."""
    return np.tri(size, k=-1)


@lru_cache(maxsize=8)
def identity(size: int) -> Array:
    """Return an identity matrix. The result is shared."""
    return np.eye(size)


def _as_one_band(lower: Array, values: Array, transposed: bool) -> Array | None:
    """Solve all the systems as one banded system. Return None if any is singular."""
    n_systems, size, width = values.shape
    # With a row of zeros above each matrix, all the diagonal entries are m + 1 apart, and
    # each follows zeros and then the rest of its row. That is LAPACK's band storage of L'.
    cells = np.zeros((n_systems, size + 1, size))
    cells[:, 1:] = lower
    band, right = cells.reshape(-1, size + 1).T, values.reshape(-1, width)
    solution, is_singular = dtbtrs(band, right, "U", "N" if transposed else "T")
    if is_singular or not np.isfinite(solution).all():
        return None
    return solution.reshape(values.shape)


def _invert_together(lower: Array) -> Array:
    """Substitute row by row, with the systems on the last axis so that they are contiguous."""
    size, pivots = lower.shape[1], 1 / diagonal(lower).T
    rows = np.multiply(lower.transpose(1, 2, 0), -pivots[:, None], order="C")
    inverse = np.zeros(rows.shape)
    inverse.reshape(size * size, -1)[:: size + 1] = pivots
    for j in range(1, size):
        np.einsum("kp,kcp->cp", rows[j, :j], inverse[:j, :j], out=inverse[j, :j])
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))
