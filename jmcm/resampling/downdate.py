"""Refits without one unit, from sums by pattern and the whole fit's observed information."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jmcm.core.symmetric import inverse_root
from jmcm.resampling.refit import Refitter
from jmcm.solvers.likelihood.optimize import maximize
from jmcm.solvers.likelihood.pattern_sums import PatternSums
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.methods import METHODS
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array

_STEP = 1e-4  # of a difference, in standard errors
_MOST_STEPS = 25
# A unit is left to the usual refit if it may alone determine a parameter.
_FEW_TOGETHER, _MOST_LEVERAGE = 4, 0.99


@dataclass(frozen=True)
class Downdate:
    """A fit on a schedule, ready to lose one unit at a time."""

    sums: PatternSums
    units: Array
    params: Array
    bounds: tuple[Array, Array]
    information: Array
    tol: float
    #: Marks the units without which every parameter is still well determined.
    is_spare: Array

    @classmethod
    def of(cls, refitter: Refitter, predictor: Predictor) -> Self | None:
        """Prepare a fit, or return None if it has no sums by pattern or no regular maximum."""
        problem, procedure = refitter.problem, refitter.procedure
        sums = PatternSums.of(
            problem, predictor.params, METHODS[procedure.method].is_restricted
        )
        if sums is None:
            return None
        box, n_mean = Start.of(problem).searches(problem)[-1], len(sums.mean)
        params, lower, upper = (
            each[n_mean:] for each in (predictor.params, box.lower, box.upper)
        )
        if not ((lower < params) & (params < upper)).all():
            return None
        root, gradient = inverse_root(sums.curvature(params)), sums.evaluate(params)[1]
        changes = np.array(
            [gradient - sums.evaluate(params + _STEP * step)[1] for step in root.T]
        )
        information = np.linalg.solve(root.T, changes / _STEP)
        information = (information + information.T) / 2
        if not np.linalg.eigvalsh(root.T @ information @ root)[0] > 0.01:
            return None
        units = refitter.panel.units
        return cls(
            replace(sums, large_gain=np.inf),
            units,
            params,
            (lower, upper),
            information,
            procedure.controls.tol,
            _are_spare(sums, units),
        )

    def __call__(self, unit: int) -> Predictor | None:
        """Fit without a unit, or return None to leave that to the usual refit."""
        if not self.is_spare[unit]:
            return None
        sums = self.sums.without(np.flatnonzero(self.units == unit))
        found = maximize(
            sums,
            self.params,
            *self.bounds,
            maxiter=_MOST_STEPS,
            tol=self.tol,
            curvature=self.information,
            rough=True,
        )
        if found.status != "converged":
            return None
        return Predictor(sums.model, sums.with_best_mean(found.params))


def _are_spare(sums: PatternSums, units: Array) -> Array:
    rows, pattern = sums.subjects
    design = rows[..., :-1]
    flat = design.reshape(-1, design.shape[2]) if design.size else np.zeros((0, 0))
    leverage = np.sum((design @ inverse_root(flat.T @ flat)) ** 2, axis=(1, 2))
    together = np.zeros(sums.grid.shape)
    np.add.at(together, sums.source, sums.counts[:, None, None] * sums.is_cell)
    fewest = np.where(sums.is_cell, together[sums.source], np.inf).min(axis=(1, 2))
    is_scarce = fewest[pattern] - np.bincount(units)[units] < _FEW_TOGETHER
    return (np.bincount(units, leverage) < _MOST_LEVERAGE) & (
        np.bincount(units, is_scarce) == 0
    )
