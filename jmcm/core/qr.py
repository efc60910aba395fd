"""Aliased columns, and the change of basis in which models are fitted.

All of it works on R, the triangle of a design's QR decomposition, which has the
design's inner products and can be pooled over partitions.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtri

from jmcm.arguments import listing
from jmcm.exceptions import UnidentifiedError
from jmcm.typing import Array

# A column with less than this share of its length outside the span of the others
# would leave its coefficient with under five good digits.
_ALIASED = 1e-10
_CHUNK_CELLS = 2**16


def triangle(matrix: Array, weights: Array | None = None) -> Array:
    """Return the square R of a design, working through it in cache-sized pieces."""
    n_rows, width = matrix.shape
    if weights is not None:
        matrix = matrix * np.sqrt(weights)[:, None]
    step = max(_CHUNK_CELLS // max(width, 1), 8 * width)
    if n_rows > step:
        return pool([triangle(matrix[at : at + step]) for at in range(0, n_rows, step)])
    square = np.zeros((width, width))
    if matrix.size:
        factored = dgeqrf(matrix)[0][:width]
        places = np.arange(width)
        np.copyto(square[:n_rows], factored, where=places[:n_rows, None] <= places)
    return square


def pool(triangles: Sequence[Array]) -> Array:
    """Return the R of several designs stacked, from the R of each."""
    return triangles[0] if len(triangles) == 1 else triangle(np.vstack(triangles))


def independent(square: Array, order: Array, threshold: float = _ALIASED) -> Array:
    """Return the columns, taken in `order`, that are not combinations of earlier ones."""
    upper = triangle(square[:, order])
    lengths = np.sqrt(np.vecdot(upper.T, upper.T))
    if (np.abs(upper.diagonal()) > threshold * lengths).all():
        return order
    basis, kept = np.empty((len(square), 0)), []
    for column, length in zip(order, lengths, strict=True):
        rest = square[:, column]
        for _ in range(2):  # twice is enough for orthogonality to rounding
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > threshold * length:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(column)
    return np.array(kept, dtype=int)


def check_not_aliased(
    square: Array, columns: Array, names: Sequence[str], component: str
) -> None:
    """Refuse columns that depend on each other, naming all that are involved."""
    kept = independent(square, columns)
    if len(kept) == len(columns):
        return
    aliased = np.setdiff1d(columns, kept)
    lengths = np.linalg.norm(square, axis=0)
    unit = square / np.where(lengths > 0, lengths, 1.0)
    shares = np.linalg.lstsq(unit[:, kept], unit[:, aliased], rcond=None)[0]
    involved = np.union1d(aliased, kept[(np.abs(shares) > 1e-6).any(axis=1)])
    raise UnidentifiedError(
        f"These columns of the {component} formula are aliased (collinear, or zero "
        f"throughout): {listing([names[column] for column in involved], None)}. Drop "
        "or merge terms. Raw powers of large values, such as years, need centring or "
        "poly()."
    )


def conditioner(square: Array, is_free: Array, n_rows: float) -> Array:
    """Find T such that the unpenalized columns of XT are orthogonal with unit RMS.

    The penalized columns are only made orthogonal to those, which leaves their
    coefficients, and so the penalties, as they were.
    """
    free, penalized = np.flatnonzero(is_free), np.flatnonzero(~is_free)
    change = np.eye(len(is_free))
    if len(free):
        upper = triangle(square[:, np.concatenate([free, penalized])])[: len(free)]
        upper = upper * np.sign(upper.diagonal())[:, None]
        inverse, is_singular = dtrtri(upper[:, : len(free)])
        if is_singular:
            raise np.linalg.LinAlgError("The columns of a design are aliased.")
        change[free[:, None], free] = inverse * np.sqrt(n_rows)
        change[free[:, None], penalized] = -inverse @ upper[:, len(free) :]
    return change
