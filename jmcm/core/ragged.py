"""Index arithmetic for subjects whose rows lie end to end in one array."""

import numpy as np

from jmcm.typing import Array


def count_pairs(sizes: Array) -> Array:
    """Count the pairs of rows of subjects of these sizes."""
    return sizes * (sizes - 1) // 2


def ranges(starts: Array, lengths: Array) -> Array:
    """Join ``arange(start, start + length)`` for each start and length."""
    ends = np.cumsum(lengths)
    return np.arange(lengths.sum()) + np.repeat(starts - ends + lengths, lengths)


def members_of(owner: Array, chosen: Array) -> Array:
    """List the members of each chosen group in turn, given each member's group."""
    counts = np.bincount(owner)
    starts = np.cumsum(counts) - counts
    return np.argsort(owner, kind="stable")[ranges(starts[chosen], counts[chosen])]


def list_pairs(starts: Array, sizes: Array) -> tuple[Array, Array]:
    """List the later and the earlier row of each pair of some subjects."""
    rows, first = ranges(starts, sizes), np.repeat(starts, sizes)
    return np.repeat(rows, rows - first), ranges(first, rows - first)


def cell_of(later: Array, earlier: Array) -> Array:
    """Find each pair's place in a strict lower triangle that is listed by rows."""
    return count_pairs(later) + earlier


def visits_of_cells(cells: Array) -> tuple[Array, Array]:
    """Invert `cell_of`."""
    later = ((1 + np.sqrt(1 + 8 * cells)) // 2).astype(int)
    return later, cells.astype(int) - count_pairs(later)
