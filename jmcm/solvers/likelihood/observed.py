"""A likelihood without an expected information, and the one way to make any objective."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jmcm.core.symmetric import absolute_value, inverse_root
from jmcm.solvers.equations import ScoreSums, expected_information
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.optimize import Optimum, maximize
from jmcm.solvers.likelihood.reml import RestrictedEquations, RestrictedLikelihood
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.likelihood.sufficient import sums_of
from jmcm.solvers.likelihood.summed import SummedLikelihood
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution
from jmcm.typing import Array

_DIFFERENCE = 1e-4  # in standard errors
_SHORT = 1e-5  # the same, where the gradient has all its digits
_LONGEST_DIFFERENCE = 1e-3  # relative to a parameter's size, if that is above 1
# A subject's own effect has no score, so the outer products would make its step far too long.
_LONGEST_FIRST_DIFFERENCE = 1e-5
_ASYMMETRY = 1e-3  # the error that further differences are taken to meet
_MOST_PASSES = 3
_RIDGE = 1e-4  # with fewer subjects than parameters, their outer products are singular
_LONG_RUN = 50  # evaluations, beyond those of one observed information
_LONGEST_LOG_STEP = 5.0
_FRESH_GAIN = 1.0  # a step that gains more is followed by new outer products
_SAME_BASIN = 1.0  # a squared distance from a maximum, in standard errors
_VANISHED = 1e-6  # the information in a direction, as a share of that at the start


class ObservedLikelihood(Likelihood):
    """Takes BHHH steps, and ends with the observed information.

    BHHH (Berndt, Hall, Hall and Hausman, 1974) takes the scores' outer products as curvature.
    A run that `is_rough` does without that information. A `coarser` likelihood of the same
    model gives a cheap first curvature. `tick` is called for each evaluation. The parameters
    marked by `at_zero` are held there, and get no information.
    """

    patience, least_gain = 40, 1e-10

    def __init__(
        self,
        problem: Problem,
        start: Start,
        penalty: Array | None = None,
        at_zero: Array | None = None,
        *,
        is_rough: bool = False,
        coarser: "ObservedLikelihood | None" = None,
        tick: Callable[[], object] = object,
    ) -> None:
        super().__init__(problem, start.least_log_sd, penalty)
        self.box = start.searches(problem)[-1]
        if at_zero is not None:
            self.box.lower[at_zero] = self.box.upper[at_zero] = 0.0
        self.is_rough, self.coarser, self.tick = is_rough, coarser, tick
        self._flat: Array | None = None
        self._n_evaluations = 0
        self._usual_gain = self.large_gain
        self._maxima: list[tuple[Optimum, Array]] = []

    def maximize(
        self,
        start: Array,
        lower: Array,
        upper: Array,
        *,
        is_given: bool,
        **options: Any,
    ) -> Optimum:
        """Prune a rough run that is about to end where an earlier start did."""
        if is_given or not self.is_rough:
            return super().maximize(start, lower, upper, is_given=is_given, **options)
        found = maximize(
            self, start, lower, upper, should_prune=self._is_repeated, **options
        )
        is_interior = ((lower < found.params) & (found.params < upper)).all()
        if found.status == "converged" and is_interior:
            self._maxima.append((found, self.curvature(found.params)))
        return found

    def _is_repeated(self, params: Array, value: float) -> bool:
        return any(
            value < end.value
            and (params - end.params) @ curvature @ (params - end.params) < _SAME_BASIN
            for end, curvature in self._maxima
        )

    def evaluate(self, params: Array) -> tuple[float, Array]:
        self.tick()
        self._n_evaluations += 1
        return super().evaluate(params)

    def known_curvature(self, params: Array) -> Array | None:
        if self.coarser is None:
            return None
        return self.coarser.with_penalty(self.penalty).definite_information(params)

    def curvature(self, params: Array, *, is_last: bool = False) -> Array:
        # The outer products say nothing of the curvature if the subjects are few, and a long
        # run shows that they overstate it, as they do where rows are very precise.
        is_few = self.problem.stats.n_subjects <= len(params)
        is_long = self._n_evaluations > _LONG_RUN + len(params)
        if is_few or is_long or (is_last and not self.is_rough):
            self.large_gain = self._usual_gain
            return self.definite_information(params)
        # The gradient's own scores give the products, so they can be renewed often.
        self.large_gain = min(self._usual_gain, _FRESH_GAIN)
        products, _, score = self.equations(params).score_sums(self.problem, params)
        extra = self.penalty + _RIDGE * products.diagonal()
        # As a dispersion tends to 0 the products vanish faster than the score, and the step
        # would grow without limit.
        part = self.problem.model.slices["variance"]
        extra[part] += np.abs(score[part]) / _LONGEST_LOG_STEP
        return products + np.diag(extra)

    def definite_information(self, params: Array) -> Array:
        """Return the observed information, made positive definite away from a maximum."""
        sums = self.score_sums(params)
        inside = np.flatnonzero(
            self.is_inside(params) & (sums.information.diagonal() != 0)
        )
        curvature, block = np.diag(sums.meat.diagonal()), np.ix_(inside, inside)
        curvature[block] = absolute_value(sums.information[block])
        return curvature + np.diag(self.penalty)

    def score_sums(self, params: Array) -> ScoreSums:
        if self._last is None or not np.array_equal(self._last[0], params):
            sums = self.equations(params).score_sums(self.problem, params)
            self._last = params, sums._replace(information=self._observed(params, sums))
        return self._last[1]

    def flat_directions(self, params: Array) -> Array | None:
        self.score_sums(params)
        return self._flat

    def _observed(self, params: Array, sums: ScoreSums) -> Array:
        """Differentiate the gradient. A flat direction gets an information of 1."""
        inside = np.flatnonzero(
            self.is_inside(params) & (sums.information.diagonal() > 0)
        )
        here, changes = (
            sums.score - self.penalty * params,
            np.zeros(sums.information.shape),
        )
        for k in inside:
            step = min(
                _DIFFERENCE / np.sqrt(sums.information[k, k]),
                _LONGEST_FIRST_DIFFERENCE * max(abs(params[k]), 1.0),
            )
            moved = params.copy()
            moved[k] += step if params[k] + step < self.box.upper[k] else -step
            changes[inside, k] = (here - self.evaluate(moved)[1])[inside] / (
                moved - params
            )[k]
        block = np.ix_(inside, inside)
        changes[block] = self._sharpened(
            params, here, inside, changes[block], sums.meat[block]
        )
        self._flat = self._find_flat(changes)
        information = (changes + changes.T) / 2 - np.diag(self.penalty)
        if self._flat is None:
            return information
        along = self._flat @ self._flat.T
        across = np.eye(len(params)) - along
        return across @ information @ across + along

    def _sharpened(
        self, params: Array, here: Array, inside: Array, changes: Array, meat: Array
    ) -> Array:
        """Take the differences again along their own axes, if their asymmetry shows noise.

        Steps in single parameters are too short for the weak directions of an information that
        has very strong ones, as where counts in the millions vary within subjects.
        """
        if not (len(inside) and np.isfinite(changes).all()):
            return changes
        longest = _LONGEST_DIFFERENCE * np.maximum(np.abs(params[inside]), 1.0)
        root, asymmetry = _axes(changes, meat)
        for _ in range(_MOST_PASSES):
            if asymmetry < _ASYMMETRY:
                break
            lengths = np.minimum(_DIFFERENCE, 1 / np.abs(root.T / longest).max(axis=1))
            steps = np.zeros((len(inside), len(params)))
            steps[:, inside] = root.T * lengths[:, None]
            steps[~self.is_inside(params + steps)[:, inside].all(axis=1)] *= -1
            if not self.is_inside(params + steps)[:, inside].all():
                break
            falls = np.array([here - self.evaluate(params + step)[1] for step in steps])
            again = np.linalg.solve(steps[:, inside], falls[:, inside]).T
            root, left = _axes(again, meat)
            if not left < asymmetry:
                break
            changes, asymmetry = again, left
        return changes

    def _find_flat(self, changes: Array) -> Array | None:
        """Find where separation, or a dispersion that tends to 0, has left no information."""
        model, places = self.problem.model, np.arange(len(changes))
        # Taken together, rounding would mix the mean into a dispersion's direction.
        blocks = (
            np.r_[places[model.slices["mean"]], places[model.own]],
            places[model.slices["variance"]],
        )
        directions = np.zeros(changes.shape)
        sizes = np.full(len(changes), np.inf)
        is_held = self.box.lower == self.box.upper
        for block in filter(len, (each[~is_held[each]] for each in blocks)):
            square = np.ix_(block, block)
            directions[square], sizes[block], _ = np.linalg.svd(
                np.nan_to_num(changes[square])
            )
        # Large counts have vast scores at the start.
        most = np.inf if model.observation.is_continuous else self.problem.stats.n_rows
        if (sizes >= _VANISHED * most).all():
            return None
        at_start = np.vecdot(directions.T @ self._at_start, directions.T)
        at_start = np.minimum(at_start, most)
        is_flat = sizes < _VANISHED * at_start
        return directions[:, is_flat] if is_flat.any() else None

    @cached_property
    def _at_start(self) -> Array:
        return expected_information(self.problem, self.box.starts[0])

    def is_inside(self, params: Array) -> Array:
        """Mark the parameters that are not at a bound."""
        return (self.box.lower < params) & (params < self.box.upper)


def _axes(changes: Array, meat: Array) -> tuple[Array, float]:
    """Return a differenced information's axes, and its asymmetry as a share of standard errors.

    Each axis is as long as its model-based or its robust standard error, whichever is larger.
    """
    root = inverse_root(absolute_value((changes + changes.T) / 2))
    inflations, turns = np.linalg.eigh(np.nan_to_num(root.T @ meat @ root))
    root = root @ turns
    axes = root * np.sqrt(np.maximum(inflations, 1.0))
    return axes, float(np.abs(root.T @ (changes - changes.T) @ axes).max())


def objective_of(
    problem: Problem,
    start: Start | None = None,
    penalty: Array | None = None,
    *,
    is_restricted: bool = False,
) -> Likelihood:
    """Make a problem's log-likelihood.

    With a `start`, it also detects a collapsed variance, and uses any sufficient statistics.
    """
    if not problem.model.is_direct and start is not None:
        return ObservedLikelihood(problem, start, penalty)
    kind = RestrictedLikelihood if is_restricted else Likelihood
    if start is None:
        return kind(problem, -np.inf, penalty)
    dense, sums = (
        kind(problem, start.least_log_sd, penalty),
        sums_of(problem, is_restricted),
    )
    return dense if sums is None else SummedLikelihood(dense, sums)


def gradient_changes(solution: Solution, directions: Array) -> Array:
    """Return the fall of a solution's gradient along each column of `directions`, as rows."""
    is_restricted = isinstance(solution.equations, RestrictedEquations)
    objective = objective_of(
        solution.problem, None, solution.penalty, is_restricted=is_restricted
    )
    here = objective.evaluate(solution.params)[1]
    moved = [objective.evaluate(solution.params + _SHORT * d)[1] for d in directions.T]
    return (here - np.array(moved)) / _SHORT
