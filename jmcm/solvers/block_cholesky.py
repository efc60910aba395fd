"""The covariances of a panel's subjects, as one block-diagonal operator on its rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jmcm.core.batch import Array, Batch
from jmcm.core.panel import Panel
from jmcm.solvers.equations import multiply
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import Cholesky


@dataclass(frozen=True)
class BlockCholesky:
    """Σ = CC' for a panel. Its methods take arrays whose last axis is the rows."""

    panel: Panel
    structure: Structure
    log_variance: Array
    params: Array

    def __iter__(self) -> Iterator[tuple[Batch, Cholesky]]:
        for batch in self.panel.batches:
            log_variance = batch.gather(self.log_variance)[:, :, 0]
            try:
                cholesky = self.structure.cholesky(batch, log_variance, self.params)
            except np.linalg.LinAlgError as error:
                raise ValueError(
                    f"The {self.structure.name} correlation is not positive definite for "
                    f"these visits (a subject with {batch.rows.shape[1]} rows, or tied "
                    "times). Check its parameters, or use fewer visits."
                ) from error
            yield batch, cholesky

    def whiten(self, values: Array) -> Array:
        """Multiply by C⁻¹."""
        return self.apply(lambda cholesky: cholesky.whitener, values)

    def colour(self, values: Array) -> Array:
        """Multiply by C."""
        return self.apply(lambda cholesky: cholesky.root, values)

    def solve(self, values: Array) -> Array:
        """Multiply by Σ⁻¹."""
        return self.apply(
            lambda cholesky: cholesky.whitener.mT @ cholesky.whitener, values
        )

    def apply(self, matrices: Callable[[Cholesky], Array], values: Array) -> Array:
        stack = np.atleast_2d(values)
        products = np.empty(stack.shape)
        for batch, cholesky in self:
            batch.scatter(multiply(matrices(cholesky), batch.gather(stack)), products)
        return products.reshape(values.shape)

    def log_sd(self) -> Array:
        """Give each row's log standard deviation, given its subject's earlier rows."""
        values = np.empty(len(self.log_variance))
        for batch, cholesky in self:
            batch.scatter(
                np.broadcast_to(cholesky.log_sd[..., None], batch.rows.shape), values
            )
        return values
