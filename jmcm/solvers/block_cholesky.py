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
            try:
                cholesky = self.model.cholesky(batch, self.params)
                if np.isnan(cholesky.log_sd).any():
                    raise np.linalg.LinAlgError
            except np.linalg.LinAlgError as error:
                raise ValueError(
                    f"The {self.model.structure.name} correlation is not positive definite "
                    f"for these visits (a subject with {batch.rows.shape[1]} rows, or tied "
                    "times), or is unknown for two that no fitted subject had together. "
                    "Check its parameters, or use fewer visits."
                ) from error
            yield batch, cholesky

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
