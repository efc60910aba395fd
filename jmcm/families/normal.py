"""The multivariate normal distribution."""

import numpy as np

from jmcm.families.base import Family
from jmcm.typing import Array

LOG_2PI = float(np.log(2 * np.pi))


class Normal(Family):
    """The multivariate normal with covariance Σ."""

    name = "normal"

    def log_density(self, distance: Array, sizes: Array, params: Array) -> Array:
        return -(distance + sizes * LOG_2PI) / 2

    def draw(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        return rng.standard_normal((count, sizes.sum()))
