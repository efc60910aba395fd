"""Penalties on the sizes of terms."""

from dataclasses import dataclass

import numpy as np

from jmcm.typing import Array

_SCAD_A = 3.7


@dataclass(frozen=True)
class Lasso:
    """α times the size. `full_sizes` are the terms' sizes in the fit without a penalty."""

    alpha: float
    full_sizes: Array
    title = "lasso"

    def values(self, sizes: Array) -> Array:
        return self.slopes(sizes) * sizes

    def slopes(self, sizes: Array) -> Array:
        return np.full(len(sizes), self.alpha)

    @classmethod
    def alpha_that_removes(cls, full_sizes: Array, pulls: Array) -> Array:
        """Return the α that holds each term at zero against a gradient of some length."""
        return pulls


class AdaptiveLasso(Lasso):
    """The lasso with each size divided by that in the full fit (Zou, 2006)."""

    title = "adaptive lasso"

    def slopes(self, sizes: Array) -> Array:
        return self.alpha / np.maximum(self.full_sizes, np.finfo(float).eps)

    @classmethod
    def alpha_that_removes(cls, full_sizes: Array, pulls: Array) -> Array:
        return pulls * full_sizes


class SCAD(Lasso):
    """The lasso for small terms, which levels off for large ones (Fan and Li, 2001)."""

    title = "SCAD"

    def values(self, sizes: Array) -> Array:
        capped = np.minimum(sizes, _SCAD_A * self.alpha)
        beyond = np.maximum(capped - self.alpha, 0)
        return self.alpha * capped - beyond**2 / (2 * (_SCAD_A - 1))

    def slopes(self, sizes: Array) -> Array:
        return np.clip((_SCAD_A * self.alpha - sizes) / (_SCAD_A - 1), 0, self.alpha)

    @classmethod
    def alpha_that_removes(cls, full_sizes: Array, pulls: Array) -> Array:
        return np.maximum(pulls, full_sizes)


PENALTIES: dict[str, type[Lasso]] = {
    "adaptive_lasso": AdaptiveLasso,
    "scad": SCAD,
    "lasso": Lasso,
}
