"""Rescaled rows: by precision weights, or to unit variances."""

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


class UnitDiagonal(Cholesky):
    """The correlation matrix of any covariance: each row of C is scaled to unit length."""

    def __init__(self, unscaled: Cholesky, n_sharing: int) -> None:
        self.unscaled, self.n_sharing = unscaled, n_sharing
        self.sd = np.sqrt(unscaled.variances())[:, :, None]
        self.root = unscaled.root / self.sd
        self.log_sd = unscaled.log_sd - np.log(self.sd[:, :, 0])

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        dual = self.whiten_transposed(whitened)
        in_factor = dual @ whitened.mT - self.n_sharing * self.whitener.mT
        return dual, self.gradient_from_factor(in_factor[:, None]).sum(axis=(1, 2))

    def gradient_from_factor(self, in_factor: Array) -> Array:
        root = self.root[:, None]
        along = np.vecdot(in_factor, root)[..., None] * root  # which the scaling undoes
        return self.unscaled.gradient_from_factor(
            (in_factor - along) / self.sd[:, None]
        )

    def tangents(self) -> Tangents:
        lower = self.unscaled.tangents().lower
        in_log_sd = np.vecdot(self.root @ lower, self.root)[..., None]
        return Tangents(lower - self.whitener @ (in_log_sd * self.root))
