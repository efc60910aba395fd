"""A small sample of a large panel, on which a solver can learn cheaply where to go.

The sample gives a start near the solution and the derivatives of the equations there. The
solution itself is always that of the whole panel.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jmcm.core.symmetric import inverse_root
from jmcm.solvers.problem import Problem
from jmcm.typing import Array

_LEAST_UNITS, _SHARE = 30_000, 0.02
_MOST_PARAMS = 50  # each costs a pass over the sample
_DIFFERENCE = 1e-4  # in standard errors
_SEED = 0


class Pilot(NamedTuple):
    """The problem of the sample, and how many times as large the whole panel is."""

    problem: Problem
    scale: float

    @classmethod
    def of(cls, whole: Problem) -> Self | None:
        """Draw the sample, or return None if the problem is too small to gain from one."""
        n_units = whole.stats.n_units
        if n_units < _LEAST_UNITS or whole.model.n_params > _MOST_PARAMS:
            return None
        if not whole.panels.is_local:
            return None
        rng = np.random.default_rng(_SEED)
        sample = whole.take(
            np.sort(rng.choice(n_units, int(_SHARE * n_units), replace=False))
        )
        return cls(sample, whole.stats.n_rows / sample.stats.n_rows)

    def jacobian(
        self, scores: Callable[[Array], Array], params: Array, information: Array
    ) -> Array:
        """Estimate the derivative of the whole panel's scores from the sample's `scores`."""
        steps, here = _DIFFERENCE * inverse_root(information), scores(params)
        changes = np.array([scores(params + step) - here for step in steps.T])
        return self.scale * np.linalg.solve(steps.T, changes).T
