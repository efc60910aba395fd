"""Stacks of lower-triangular systems, which NumPy has no routine for."""

import numpy as np
from scipy.linalg.lapack import dtrtrs

from jmcm.typing import Array


def solve_lower(lower: Array, values: Array, *, transposed: bool = False) -> Array:
    """Solve Lx = b, or L'x = b, for L of shape (P, m, m) and b of (P, m, S)."""
    n_systems, size, width = values.shape
    if n_systems <= size:  # loop over the shorter axis
        return _each_by_lapack(lower, values, transposed)
    solution = values / diagonal(lower)[:, :, None]
    unit = lower.mT if transposed else lower
    unit = unit / diagonal(lower)[:, :, None]
    for row in range(size - 2, -1, -1) if transposed else range(1, size):
        known = slice(row + 1, None) if transposed else slice(row)
        if width == 1:
            solution[:, row, 0] -= np.einsum(
                "pk,pk->p", unit[:, row, known], solution[:, known, 0]
            )
        else:
            solution[:, row] -= (unit[:, row, None, known] @ solution[:, known])[:, 0]
    return solution


def invert_lower(lower: Array) -> Array:
    """Invert each of a stack of lower triangles."""
    return solve_lower(lower, np.broadcast_to(np.eye(lower.shape[-1]), lower.shape))


def diagonal(matrices: Array) -> Array:
    """View the diagonals of a stack of matrices. The view can be written to."""
    return np.einsum("...jj->...j", matrices)


def embed_diagonal(values: Array) -> Array:
    """Make diagonal matrices."""
    matrices = np.zeros((*values.shape, values.shape[-1]))
    diagonal(matrices)[...] = values
    return matrices


def _each_by_lapack(lower: Array, values: Array, transposed: bool) -> Array:
    solution = np.empty(values.shape)
    for place, (matrix, right) in enumerate(zip(lower, values, strict=True)):
        # The transpose of a C-ordered array is the Fortran array that LAPACK wants.
        solved, is_singular = dtrtrs(matrix.T, right, lower=0, trans=not transposed)
        solution[place] = np.nan if is_singular else solved
    return solution
