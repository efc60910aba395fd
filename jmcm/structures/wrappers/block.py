"""The block Cholesky decomposition: several responses, whose innovations are correlated."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from jmcm.core.stacks import outer
from jmcm.core.triangular import diagonal, invert_lower
from jmcm.structures.cholesky import GridCholesky
from jmcm.structures.composite import Composite
from jmcm.structures.free_correlation import FreeCorrelation
from jmcm.structures.tangents import Tangents
from jmcm.typing import Array


class Innovations(Composite):
    """The correlations of the responses' innovations, at the first visit and at later ones."""

    def __init__(self, labels: Sequence[Hashable]) -> None:
        self.members = [FreeCorrelation(labels, "first_corr"), FreeCorrelation(labels)]
        self.param_names = self.members[0].param_names + self.members[1].param_names

    def root(self, params: Array, size: int) -> tuple[Array, Array]:
        """Return the block diagonal L of `size` rows, and its derivative in each parameter."""
        width, count = self.members[0].size, len(params) // 2
        n_visits = size // width
        # The first matrix is L, and each later one a derivative.
        blocks = np.zeros((1 + len(params), n_visits, width, n_visits, width))
        blocks[0, 0, :, 0], blocks[1 : 1 + count, 0, :, 0] = self.members[0].root(
            params[:count]
        )
        root, slopes = self.members[1].root(params[count:])
        for visit in range(1, n_visits):
            blocks[0, visit, :, visit], blocks[1 + count :, visit, :, visit] = (
                root,
                slopes,
            )
        matrices = blocks.reshape(-1, size, size)
        return matrices[0], matrices[1:]


class BlockCorrelated(GridCholesky):
    """C = C₀L, where C₀ links only different visits and LL' correlates a visit's innovations.

    The grid must have every response at every visit. A tangent B₀ of C₀ becomes L⁻¹B₀L, and the
    correlations add L⁻¹∂L.
    """

    def __init__(
        self, inner: GridCholesky, innovations: Innovations, params: Array
    ) -> None:
        self.inner, self.grid = inner, inner.grid
        self.mixing, slopes = innovations.root(params, self.grid.shape[1])
        self.unmixing = invert_lower(self.mixing[None])[0]
        self.own_tangents = self.unmixing @ slopes
        self.log_sd = inner.log_sd + np.log(diagonal(self.mixing))

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        return self.inner.root @ self.mixing

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        expected = self.grid.n_sharing * np.eye(self.grid.shape[1])
        excess = outer(whitened, whitened) - expected
        return self.whiten_transposed(whitened), self.against_tangents(excess)

    def against_tangents(self, excess: Array) -> Array:
        # A tangent is lower triangular, so only that part of these products matters.
        lower = np.tril(self.unmixing.T @ excess @ self.mixing.T)
        in_inner = self.inner.against_tangents(lower + np.tril(lower, -1).mT)
        return np.append(in_inner, np.tensordot(self.own_tangents, excess.sum(axis=0)))

    def tangents(self) -> Tangents:
        moved = self.unmixing @ self.inner.tangents().lower @ self.mixing
        own = np.broadcast_to(
            self.own_tangents[:, None], (len(self.own_tangents), *moved.shape[1:])
        )
        return Tangents(np.concatenate([moved, own]))

    def dependence_tangents(self) -> Array:
        return self.tangents().lower[len(self.grid.variance) :]
