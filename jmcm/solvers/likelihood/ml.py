"""Maximum likelihood, full or restricted, with any integrals refined as needed."""

from collections.abc import Callable
from dataclasses import replace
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


def fit_ml(
    problem: Problem,
    controls: Controls,
    *,
    is_restricted: bool = False,
    nodes: int | None = None,
    points: int | None = None,
) -> Solution:
    """Maximize the likelihood."""
    resolution = _given_resolution(problem, nodes=nodes, points=points)
    start = Start.of(problem)
    if isinstance(problem.model.observation, Integrated):
        with progress("likelihood evaluations") as bar, np.errstate(all="ignore"):
            return _fit_integrated(problem, start, controls, resolution, bar.update)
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


def _fit_integrated(
    problem: Problem,
    start: Start,
    controls: Controls,
    given: int | None,
    tick: Callable[[], object],
) -> Solution:
    """Maximize with a coarse rule, and then again with finer ones until the error is small."""
    observation = _integrated(problem)
    first = observation.first_resolution(problem.model)
    if controls.start is None and observation.is_continuous:
        controls = replace(controls, start=_gaussian_start(problem, start, controls))
    anchor = (
        start.searches(problem)[-1].starts[0]
        if controls.start is None
        else controls.start
    )
    rough, rounds, error = (
        replace(controls, tol=max(controls.tol, _ROUGH_TOL)),
        Rounds(_MOST_ROUNDS, 0),
        0.0,
    )
    coarse = min(first, given or first)
    if _lacks_maximum(problem):
        return _first_steps(with_rule(problem, coarse, anchor), start, rough)
    for each in observation.approaches(problem.model):
        model = replace(problem.model, observation=each.tuned(coarse, anchor))
        objective = ObservedLikelihood(
            replace(problem, model=model), start, is_rough=True, tick=tick
        )
        found = search(objective, start, rough)
        rough, anchor = replace(rough, start=found.params), found.params
        rounds.n_iter += found.n_iter
    problem = with_rule(problem, coarse, anchor)
    if found.status == "unbounded":
        return _given_up(objective, start, found)
    if isinstance(observation, Bounded):
        controls = replace(controls, maxiter=min(controls.maxiter, _FINE_STEPS))
    for number in rounds:
        problem = with_rule(
            problem, given or _integrated(problem).resolution, found.params
        )
        if given is None:
            problem, error = _refined(problem, found.params, error if number else None)
        objective = ObservedLikelihood(problem, start, tick=tick, coarser=objective)
        found = search(objective, start, replace(controls, start=found.params))
        rounds.n_iter += found.n_iter
        error = _error(problem, found.params)
        is_final = (
            given
            or found.status != "converged"
            or not _integrated(problem).raised(problem.model, error)
        )
        rounds.settle(0.0 if is_final else error, 1.5 * observation.tolerance)
    if found.status == "maxiter" and found.n_iter == _FINE_STEPS:
        found = replace(found, status="stalled")
    if found.status == "stalled" and problem.stats.n_subjects <= problem.model.n_params:
        found = replace(found, status="few subjects")
    solution = conclude(objective, start, replace(found, n_iter=rounds.n_iter))
    _check_flat(solution)
    rule = _integrated(problem)
    return solution.ended(
        resolution=rule.resolution, anchor=rule.anchor, integration_error=error
    )


def _lacks_maximum(problem: Problem) -> bool:
    """Return True if a dependence is to be fitted to subjects who all repeat one response."""
    widths = problem.model.widths
    return (
        widths["dependence"] + widths["random"] > 0
        and problem.stats.most_rows > 1
        and all(problem.panels.collect(_integrated(problem).lacks_maximum))
    )


def _first_steps(problem: Problem, start: Start, controls: Controls) -> Solution:
    """End an optimization that would only crawl towards a perfect dependence."""
    objective = ObservedLikelihood(problem, start, is_rough=True)
    found = maximize(
        objective,
        objective.box.starts[0] if controls.start is None else controls.start,
        objective.box.lower,
        objective.box.upper,
        maxiter=min(controls.maxiter, _STEPS_WITHOUT_MAXIMUM),
        tol=controls.tol,
    )
    is_censored = problem.stats.n_left + problem.stats.n_right > 0
    status = "repeated or censored" if is_censored else "repeated"
    return _given_up(objective, start, replace(found, status=status))


def _given_up(objective: ObservedLikelihood, start: Start, found: Optimum) -> Solution:
    """Conclude an optimization with its coarse rule, as no finer one would find a maximum."""
    rule = _integrated(objective.problem)
    solution = conclude(objective, start, found)
    return solution.ended(resolution=rule.resolution, anchor=rule.anchor)


def _gaussian_start(problem: Problem, start: Start, controls: Controls) -> Array | None:
    """Fit a censored response as if it were exact, with the usual search for other maxima."""
    if isinstance(problem.model.random, EffectsWithScale):
        return None
    model = replace(problem.model, observation=Normal())
    plain = replace(
        problem, model=model, features=problem.features - {Feature.INDIRECT}
    )
    solution = highest_maximum(objective_of(plain, start), start, controls)
    return None if solution.failure else solution.params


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


def _given_resolution(problem: Problem, **options: int | None) -> int | None:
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
