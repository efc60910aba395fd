"""The basis in which an ordinal response is fitted, whose thresholds stand for the intercept.

Without an intercept the conditioned columns are not centred, and a covariate that is far from
zero is nearly collinear with the thresholds. So the solver sees centred columns, and its
solution is converted to the basis that everything else reads.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.qr import conditioner, independent, pool, triangle
from jmcm.observations.integration.base import Integrated
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution
from jmcm.typing import Array


@dataclass(frozen=True)
class Centring:
    """A problem with centred columns, if it needs them, and the way back.

    Attributes
    ----------
    problem : Problem
    change : ndarray or None
        The matrix that turns its parameters into those of the conditioned basis.
    """

    problem: Problem
    change: Array | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        model = problem.model
        if not (model.observation.is_ordinal and model.widths["mean"]):
            return cls(problem)
        mean, square = model.slices["mean"], pool(problem.panels.collect(_triangle))
        is_free = np.append(True, ~problem.penalties[:, mean].any(axis=0))
        # A resample can lose a column, whose rounding error must not be scaled up.
        if len(independent(square, np.flatnonzero(is_free))) < is_free.sum():
            return cls(problem)
        centring = conditioner(square, is_free, problem.stats.n_rows)[:, 1:]
        change = np.eye(model.n_params)
        change[mean, mean], change[model.own.start, mean] = centring[1:], -centring[0]
        return cls(replace(problem, model=replace(model, centring=centring)), change)

    def enter(self, controls: Controls) -> Controls:
        """Convert any starting values."""
        if self.change is None or controls.start is None:
            return controls
        return replace(controls, start=np.linalg.solve(self.change, controls.start))

    def leave(self, columns: Array) -> Array:
        """Convert parameters, or directions that are given as columns."""
        return columns if self.change is None else self.change @ columns

    def leave_mean(self, direction: Array) -> Array:
        """Convert a direction of the mean's parameters alone."""
        centring = self.problem.model.centring
        return direction if centring is None else centring[1:] @ direction

    def restore(self, solution: Solution) -> Solution:
        """Convert a solution of the centred problem."""
        if self.change is None:
            return solution
        model = replace(solution.problem.model, centring=None)
        if isinstance(rule := model.observation, Integrated) and rule.resolution:
            anchor = None if rule.anchor is None else self.leave(rule.anchor)
            model = replace(model, observation=rule.tuned(rule.resolution, anchor))
        problem, params = (
            replace(solution.problem, model=model),
            self.leave(solution.params),
        )
        equations, inverse = (
            replace(solution.equations, model=model),
            np.linalg.inv(self.change),
        )
        sums = equations.score_sums(problem, params)._replace(
            information=inverse.T @ solution.score_sums.information @ inverse
        )
        moved = {
            name: self.leave(value)
            for name in ("anchor", "flat")
            if (value := getattr(solution.ending, name)) is not None
        }
        return replace(
            solution,
            problem=problem,
            equations=equations,
            params=params,
            score_sums=sums,
        ).ended(**moved)


def _triangle(panel: Panel) -> Array:
    return triangle(np.pad(panel.mean.linear, [(0, 0), (1, 0)], constant_values=1))
