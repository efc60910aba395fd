"""Any correlation matrix of some responses."""

from collections.abc import Hashable, Sequence

import numpy as np

from jmcm.core.stats import PanelStats
from jmcm.exceptions import FitError
from jmcm.structures.parameters import IntervalScale, LogitScale, ParameterBlock, Search
from jmcm.typing import Array


class FreeCorrelation(ParameterBlock):
    """R = LL', where L is a unit lower triangle whose rows are then scaled to length 1.

    The entries of that triangle have no bounds. Users see the correlations.
    """

    def __init__(self, labels: Sequence[Hashable], name: str = "corr") -> None:
        self.size, self._below = len(labels), np.tril_indices(len(labels), -1)
        self.param_names = tuple(
            f"{name}({labels[k]}, {labels[j]})" for j, k in np.transpose(self._below)
        )

    def root(self, params: Array) -> tuple[Array, Array]:
        """Return L, and its derivative in each parameter."""
        unit, (j, k) = np.eye(self.size), self._below
        unit[j, k] = params
        lengths = np.linalg.norm(unit, axis=1, keepdims=True)
        root, slopes = unit / lengths, np.zeros((len(params), self.size, self.size))
        moves = np.eye(self.size)[k] - root[j] * root[j, k, None]
        slopes[np.arange(len(params)), j] = moves / lengths[j]
        return root, slopes

    def matrix(self, params: Array) -> tuple[Array, Array]:
        """Return R, and its derivative in each parameter."""
        root, slopes = self.root(params)
        half = slopes @ root.T
        return root @ root.T, half + half.mT

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        unbounded = np.full(len(self.param_names), np.inf)
        return [Search([np.zeros(len(unbounded))], -unbounded, unbounded)]

    def report(self, params: Array) -> tuple[Array, Array]:
        (matrix, slopes), (j, k) = self.matrix(params), self._below
        return matrix[j, k], slopes[:, j, k].T

    def unreport(self, reported: Array) -> Array:
        matrix = np.eye(self.size)
        matrix[self._below] = reported
        try:
            root = np.linalg.cholesky(matrix)  # which reads only the lower triangle
        except np.linalg.LinAlgError:
            raise FitError(
                "The correlations of the responses must make a positive definite matrix."
            ) from None
        return (root / root.diagonal()[:, None])[self._below]

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        return [LogitScale(-1.0, 1.0)] * len(self.param_names)
