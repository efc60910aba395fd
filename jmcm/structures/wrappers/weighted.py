"""Precision weights: a row's residual is that of the structure, over √w."""

from functools import cached_property

import numpy as np

from jmcm.structures.cholesky import Cholesky
from jmcm.structures.tangents import Tangents
from jmcm.typing import Array


class Weighted(Cholesky):
    """Σᵢ = W^-½ Σ W^-½. Whitening undoes the weights, so the tangents do not change."""

    def __init__(self, unweighted: Cholesky, weights: Array) -> None:
        self.unweighted, self.scale = unweighted, np.sqrt(weights)[:, :, None]
        self.log_sd = unweighted.log_sd - np.log(weights) / 2

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        return self.unweighted.root / self.scale

    @cached_property
    def whitener(self) -> Array:
        return self.unweighted.whitener * self.scale.mT

    def whiten(self, values: Array) -> Array:
        return self.unweighted.whiten(values * self.scale)

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        dual, in_params = self.unweighted.gradient(resid * self.scale, whitened)
        return dual * self.scale, in_params

    def tangents(self) -> Tangents:
        return self.unweighted.tangents()
