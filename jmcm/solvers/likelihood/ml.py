"""Maximum likelihood, full or restricted, with any integrals refined as needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jmcm.arguments import check_count, progress
from jmcm.core.batch import Batch
from jmcm.exceptions import FitError
from jmcm.observations.bounded import Bounded
from jmcm.observations.direct import Normal
from jmcm.observations.integration.base import Integrated
from jmcm.observations.model import ResponseModel
from jmcm.observations.traits import Feature
from jmcm.solvers.independence import SeparationError
from jmcm.solvers.likelihood.maxima import highest_maximum
from jmcm.solvers.likelihood.observed import ObservedLikelihood, objective_of
from jmcm.solvers.likelihood.optimize import Optimum, maximize
from jmcm.solvers.likelihood.search import conclude, search
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem
from jmcm.solvers.rounds import Rounds
from jmcm.solvers.solution import Controls, Solution
from jmcm.structures.wrappers.random_effects import EffectsWithScale
from jmcm.typing import Array

_ROUGH_TOL = 1e-3  # of a first optimization with a coarse rule
_FINE_STEPS = 60  # with many points, from a start that is near the maximum
_STEPS_WITHOUT_MAXIMUM = 10  # towards a maximum that is known not to exist
_MOST_ROUNDS = 6
_NEAR = 0.1  # in standard errors
_NO_MAXIMUM = ("unbounded", "repeated", "repeated or censored")


def fit_ml(
    problem: Problem,
    controls: Controls,
    *,
    is_restricted: bool = False,
    nodes: int | None = None,
    points: int | None = None,
) -> Solution:
    """Maximize the likelihood."""
    resolution = given_resolution(problem, nodes=nodes, points=points)
    start = Start.of(problem)
    if isinstance(problem.model.observation, Integrated):
        with progress("likelihood evaluations") as bar, np.errstate(all="ignore"):
            return Integration(problem, start, resolution, bar.update).fit(controls)
    objective = objective_of(problem, start, is_restricted=is_restricted)
    if problem.model.is_direct:
        return highest_maximum(objective, start, controls)
    return conclude(objective, start, search(objective, start, controls))


def with_rule(
    problem: Problem, resolution: int | None, anchor: Array | None
) -> Problem:
    """Return the problem with a rule of integration, if it needs one."""
    observation = problem.model.observation
    if resolution is None or not isinstance(observation, Integrated):
        return problem
    model = replace(problem.model, observation=observation.tuned(resolution, anchor))
    return replace(problem, model=model)


def ready_to_evaluate(problem: Problem, params: Array) -> Problem:
    """Give a problem that has not been fitted a rule that is accurate at some parameters."""
    observation = problem.model.observation
    if not isinstance(observation, Integrated) or observation.resolution is not None:
        return problem
    anchor = Start.of(problem).searches(problem)[-1].starts[0]
    first = with_rule(problem, observation.first_resolution(problem.model), anchor)
    return _refined(first, params)[0]


@dataclass(frozen=True)
class Integration:
    """Maximizes with a coarse rule, and then again with finer ones until the error is small.

    Attributes
    ----------
    problem : Problem
    start : Start
    given : int or None
        The resolution, if the user has set it.
    tick : callable
        Called for each evaluation.
    penalty, at_zero : ndarray, optional
        The diagonal of a penalty, and the parameters that are held at zero.
    """

    problem: Problem
    start: Start
    given: int | None
    tick: Callable[[], object]
    penalty: Array | None = None
    at_zero: Array | None = None

    def fit(self, controls: Controls) -> Solution:
        """Find the maximum."""
        return self.refine(*self.approach(controls), controls)

    def coarse(self, anchor: Array) -> Problem:
        """Return the problem with the coarse rule."""
        first = _integrated(self.problem).first_resolution(self.problem.model)
        return with_rule(self.problem, min(first, self.given or first), anchor)

    def approach(self, controls: Controls) -> tuple[ObservedLikelihood, Optimum]:
        """Find the maximum roughly, with the coarse rule."""
        if controls.start is None and _integrated(self.problem).is_continuous:
            controls = replace(controls, start=self._gaussian_start(controls))
        anchor = controls.start
        if anchor is None:
            anchor = self.start.searches(self.problem)[-1].starts[0]
        if _lacks_maximum(self.problem):
            return self._first_steps(anchor, controls)
        n_iter = 0
        for each in _integrated(self.problem).approaches(self.problem.model):
            model = replace(self.problem.model, observation=each)
            step = replace(self, problem=replace(self.problem, model=model))
            objective, found = self.search_roughly(step.coarse(anchor), controls)
            controls, anchor = replace(controls, start=found.params), found.params
            n_iter += found.n_iter
        return objective, replace(found, n_iter=n_iter)

    def search_roughly(
        self,
        problem: Problem,
        controls: Controls,
        earlier: ObservedLikelihood | None = None,
    ) -> tuple[ObservedLikelihood, Optimum]:
        """Maximize a problem that has its rule, perhaps with an `earlier` one's curvature."""
        objective = self._objective(problem, earlier, is_rough=True)
        return objective, search(objective, self.start, _rough(controls), self.at_zero)

    def refine(
        self, objective: ObservedLikelihood, found: Optimum, controls: Controls
    ) -> Solution:
        """Go on from a rough maximum to an accurate one."""
        if found.status in _NO_MAXIMUM:  # no finer rule would find one
            rule = _integrated(objective.problem)
            solution = conclude(objective, self.start, found, self.at_zero)
            return solution.ended(resolution=rule.resolution, anchor=rule.anchor)
        # The next rule starts from this information, which is cheapest before the anchor moves.
        objective.score_sums(found.params)
        problem, given, error = self.coarse(found.params), self.given, 0.0
        observation = _integrated(problem)
        if isinstance(observation, Bounded):
            controls = replace(controls, maxiter=min(controls.maxiter, _FINE_STEPS))
        rounds = Rounds(_MOST_ROUNDS, found.n_iter)
        for number in rounds:
            problem = with_rule(
                problem, given or _integrated(problem).resolution, found.params
            )
            if given is None:
                problem, error = _refined(
                    problem, found.params, error if number else None
                )
            objective = self._objective(problem, objective)
            controls = replace(controls, start=found.params)
            before, found = found, search(objective, self.start, controls, self.at_zero)
            rounds.n_iter += found.n_iter
            if given or not _is_near(objective, before, found):
                error = _error(problem, found.params)
            is_final = (
                given
                or found.status != "converged"
                or not _integrated(problem).raised(problem.model, error)
            )
            rounds.settle(0.0 if is_final else error, 1.5 * observation.tolerance)
        if found.status == "maxiter" and found.n_iter == _FINE_STEPS:
            found = replace(found, status="stalled")
        if (
            found.status == "stalled"
            and problem.stats.n_subjects <= problem.model.n_params
        ):
            found = replace(found, status="few subjects")
        found = replace(found, n_iter=rounds.n_iter)
        solution = conclude(objective, self.start, found, self.at_zero)
        _check_flat(solution)
        rule = _integrated(problem)
        return solution.ended(
            resolution=rule.resolution, anchor=rule.anchor, integration_error=error
        )

    def _objective(
        self,
        problem: Problem,
        coarser: ObservedLikelihood | None = None,
        *,
        is_rough: bool = False,
    ) -> ObservedLikelihood:
        return ObservedLikelihood(
            problem,
            self.start,
            self.penalty,
            self.at_zero,
            is_rough=is_rough,
            coarser=coarser,
            tick=self.tick,
        )

    def _first_steps(
        self, anchor: Array, controls: Controls
    ) -> tuple[ObservedLikelihood, Optimum]:
        """End an optimization that would only crawl towards a perfect dependence."""
        objective = self._objective(self.coarse(anchor), is_rough=True)
        found = maximize(
            objective,
            anchor,
            objective.box.lower,
            objective.box.upper,
            maxiter=min(controls.maxiter, _STEPS_WITHOUT_MAXIMUM),
            tol=_rough(controls).tol,
        )
        is_censored = self.problem.stats.n_left + self.problem.stats.n_right > 0
        status = "repeated or censored" if is_censored else "repeated"
        return objective, replace(found, status=status)

    def _gaussian_start(self, controls: Controls) -> Array | None:
        """Fit a censored response as if it were exact, with any search for other maxima."""
        problem = self.problem
        if isinstance(problem.model.random, EffectsWithScale):
            return None
        model = replace(problem.model, observation=Normal())
        plain = replace(
            problem, model=model, features=problem.features - {Feature.INDIRECT}
        )
        objective = objective_of(plain, self.start, self.penalty)
        if self.penalty is not None:
            found = search(objective, self.start, controls, self.at_zero)
            return found.params if found.status == "converged" else None
        solution = highest_maximum(objective, self.start, controls)
        return None if solution.failure else solution.params


def _rough(controls: Controls) -> Controls:
    return replace(controls, tol=max(controls.tol, _ROUGH_TOL))


def _is_near(objective: ObservedLikelihood, before: Optimum, found: Optimum) -> bool:
    """Return True if a maximum is so near the last that a rule has the same error at both."""
    if found.status != "converged":
        return False
    move = found.params - before.params
    information = objective.score_sums(found.params).information
    return bool(abs(move @ information @ move) < _NEAR**2)


def _lacks_maximum(problem: Problem) -> bool:
    """Return True if a dependence is to be fitted to subjects who all repeat one response."""
    widths = problem.model.widths
    return (
        widths["dependence"] + widths["random"] > 0
        and problem.stats.most_rows > 1
        and all(problem.panels.collect(_integrated(problem).lacks_maximum))
    )


def _refined(
    problem: Problem, params: Array, error: float | None = None
) -> tuple[Problem, float]:
    """Raise the resolution until the error at some parameters is small, or the cap is met."""
    error = _error(problem, params) if error is None else error
    while error > (rule := _integrated(problem)).tolerance:
        resolution = rule.raised(problem.model, error)
        if resolution is None:
            break
        problem = with_rule(problem, resolution, rule.anchor)
        error = _error(problem, params)
    return problem, error


def _error(problem: Problem, params: Array) -> float:
    rule = _integrated(problem)
    rules = rule.comparison_rules(problem.model)
    compared = [replace(problem.model, observation=each) for each in rules]
    if not compared:
        return 0.0
    try:
        return rule.error(*problem.total(_differences, problem.model, compared, params))
    except np.linalg.LinAlgError:
        return np.nan


def _differences(
    batch: Batch, model: ResponseModel, compared: list[ResponseModel], params: Array
) -> tuple[Array, Array, Array]:
    """Sum the differences under each comparison rule, their sizes and their squares."""
    cases, case_of = model.at(batch, params).distinct()
    own, *others = (
        each.observation.values(replace(cases, model=each))
        for each in (model, *compared)
    )
    differences = (np.array(others) - own) * np.bincount(case_of)
    return (
        differences.sum(axis=1),
        np.abs(differences).sum(axis=1),
        np.sum(differences**2, axis=1),
    )


def _check_flat(solution: Solution) -> None:
    """Refuse a discrete response whose mean has no finite estimate."""
    flat, model = solution.ending.flat, solution.problem.model
    if flat is not None and not model.observation.is_continuous:
        in_mean = flat[model.slices["mean"]]
        if np.abs(in_mean).max(initial=0.0) > 0.01:
            raise SeparationError(in_mean @ (flat.T @ solution.params))


def given_resolution(problem: Problem, **options: int | None) -> int | None:
    """Check ``nodes=`` and ``points=``, and return the one that is given, if either is."""
    observation = problem.model.observation
    for name, value in options.items():
        if value is None:
            continue
        if not isinstance(observation, Integrated) or name != observation.option:
            raise FitError(
                f"{name}= would be ignored. nodes= belongs to a discrete mixed model or a "
                "random scale, and points= to a copula or a censored response."
            )
        resolution = check_count(name, value, 1)
        observation.check_resolution(problem.model, resolution, problem.stats.most_rows)
        options[name] = resolution
    return next(filter(None, options.values()), None)


def _integrated(problem: Problem) -> Integrated:
    return cast(Integrated, problem.model.observation)
