"""The distribution of a subject's responses about their mean."""

import numpy as np

from jmcm.structures.parameters import ParameterBlock
from jmcm.typing import Array

LOG_2PI = float(np.log(2 * np.pi))


class Normal(ParameterBlock):
    """The multivariate normal, as a function of the squared distance r'Σ⁻¹r."""

    def log_density(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Give each subject's log density, but for −½ log |Σ|."""
        return -(distance + sizes * LOG_2PI) / 2

    def draw(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        """Draw `count` sets of whitened residuals for subjects of these sizes."""
        return rng.standard_normal((count, sizes.sum()))
