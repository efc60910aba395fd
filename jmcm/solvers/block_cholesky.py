"""The covariances of a panel's subjects, as one block-diagonal operator on its rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.panel import Panel
from jmcm.core.stacks import one_by_one, side_by_side
from jmcm.observations.model import ResponseModel
from jmcm.structures.cholesky import Cholesky
from jmcm.typing import Array


@dataclass(frozen=True)
class BlockCholesky:
    """Σ = CC' for a panel. Its methods take arrays whose last axis is the rows."""

    panel: Panel
    model: ResponseModel
    params: Array

    def __iter__(self) -> Iterator[tuple[Batch, Cholesky]]:
        for batch in self.panel.blocks:
            yield batch, self.model.checked_cholesky(batch, self.params)

    def whiten(self, values: Array) -> Array:
        """Multiply by C⁻¹."""
        return self.apply(lambda cholesky, x: cholesky.whiten(x), values)

    def colour(self, values: Array) -> Array:
        """Multiply by C."""
        return self.apply(lambda cholesky, x: cholesky.colour(x), values)

    def solve(self, values: Array) -> Array:
        """Multiply by Σ⁻¹."""
        return self.apply(
            lambda cholesky, x: cholesky.whiten_transposed(cholesky.whiten(x)), values
        )

    def apply(
        self, operation: Callable[[Cholesky, Array], Array], values: Array
    ) -> Array:
        stack = np.atleast_2d(values)
        products = np.empty(stack.shape)
        for batch, cholesky in self:
            own = batch.gather(stack)
            batch.scatter(
                one_by_one(operation(cholesky, side_by_side(own)), own.shape), products
            )
        return products.reshape(values.shape)
