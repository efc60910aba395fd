"""First-order autoregression in visits."""

from jmcm.exceptions import FitError
from jmcm.structures.visits.base import VisitCorrelation
from jmcm.typing import Array


class AR(VisitCorrelation):
    """Correlation ρ^steps between visits of the schedule. ρ may be negative."""

    name = "ar"
    title = "AR(1) in visits"
    dependence_meaning = "correlation rho^steps"
    param_names = ("rho",)
    pair_variable = "step"
    starts = (0.3, 0.8, -0.5)

    def at_pairs(self, pairs: Array, params: Array) -> tuple[Array, Array]:
        steps = pairs[0]
        if (steps % 1 != 0).any() or (steps < 1).any():
            raise FitError("step counts visits, so it must be 1, 2, 3 and so on.")
        return params[0] ** steps, (steps * params[0] ** (steps - 1))[None]
