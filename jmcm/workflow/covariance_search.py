"""A stepwise search for the covariance model of a given mean."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jmcm.exceptions import FIT_FAILURES
from jmcm.formula.namespace import caller_names
from jmcm.inference.criteria import Measures, criterion, measures
from jmcm.inference.estimates import Estimates
from jmcm.model.fitting import fit_model
from jmcm.model.joint import public_results
from jmcm.resampling.replicates import run_jobs
from jmcm.solvers.likelihood.maxima import has_spike
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Hints, PrunedError
from jmcm.typing import Array, Data, FamilyLike, Key, LinkLike, ScheduleLike, Vector
from jmcm.workflow.covariance_space import Covariance, CovarianceSpace
from jmcm.workflow.selection import Selection, tabulate
from jmcm.workflow.template import Template
from jmcm.workflow.warm_start import (
    fit_candidate,
    linear_predictors,
    nearest_params,
    refit_from_nested,
)

_N_PATHS = 3
_OUT_OF_REACH = 0.15  # of BIC for each row: a stepwise path that far behind is pruned

_LONG = 25  # visits: beyond these, a random effect makes a fit many times as slow
_ROUGH: dict[str, Any] = {"maxiter": 80, "tol": 1e-3}
_SAME_SCORE = 0.02

_N_LEADERS = 10
_ABANDONED = "The fit was abandoned, as it was clearly worse than ten other models."
_WIDER = {"starts": 30}


class _Outcome(NamedTuple):
    """A fit's criteria, and its linear predictors, from which a similar model can start."""

    measures: Measures
    score: float
    blocks: dict[str, Array]
    params: Array
    #: The log-likelihood as the solver sees it.
    value: float


class _Skipped(NamedTuple):
    """Why a model has no score. One that was pruned may be tried again."""

    reason: str
    is_pruned: bool = False


class _Confirmed(NamedTuple):
    """A full fit, and the options beyond the user's that it needed."""

    fit: Estimates
    needed: Mapping[str, Any]


def select_covariance(
    formula: str,
    data: Data,
    *,
    groups: Key = None,
    time: Key,
    by: str = "bic",
    link: LinkLike = None,
    missing: str = "drop",
    subset: Vector | None = None,
    schedule: ScheduleLike = None,
    weights: Key = None,
    dist: str = "normal",
    nu: float | None = None,
    aliased: str = "raise",
    family: FamilyLike = None,
    dropout: str | None = None,
    clusters: Key = None,
    cluster_random: str | None = None,
    censored: Key | bool = None,
    surfaces: bool = False,
    n_jobs: int | None = None,
    **fit_options: Any,
) -> Selection:
    """Find a good covariance model for a given mean.

    A plain model of each structure is fitted. From the best three, the search then changes
    one thing at a time while that helps: a term of the variance or the dependence, the
    random effects, or the structure. Standard errors after selection are too small.

    Parameters
    ----------
    formula, data, groups, time, link, missing, subset, weights, dist, nu, aliased
        As in `joint_model`.
    family, dropout, clusters, cluster_random, censored
        As in `joint_model`. Random effects in the formula are kept.
    by : {"bic", "aic", "qic"}
        As in `select`.
    schedule : bool or sequence, optional
        By default there is one if the subjects share a grid of visits and skip some.
    surfaces : bool, default False
        Whether to try penalized curves and surfaces too, with ``decay=True``.
    n_jobs : int, optional
        The number of processes, as in joblib. It does not affect the answer.
    **fit_options
        For `JointModel.fit`.

    Returns
    -------
    Selection
        Its ``call`` gives the best model as code.

    Examples
    --------
    >>> import jmcm
    >>> children = jmcm.datasets.load_orthodont()
    >>> keys = {"groups": "child", "time": "age"}
    >>> search = jmcm.select_covariance("distance ~ age * sex", children, **keys)
    >>> round(search.best.bic, 1)
    432.4
    """
    given: dict[str, Any] = {
        "groups": groups,
        "time": time,
        "link": link,
        "missing": missing,
    }
    given |= {"subset": subset, "schedule": schedule, "weights": weights, "dist": dist}
    given |= {"nu": nu, "aliased": aliased}
    given |= {
        "family": family,
        "dropout": dropout,
        "clusters": clusters,
        "cluster_random": cluster_random,
        "censored": censored,
    }
    template = Template.of(
        [formula, cluster_random, dropout], data, caller_names(), given, fit_options
    )
    plain = template.plain(formula)
    by = criterion(by, plain.problem)
    # A fault in the call must not pass for a fault in one candidate.
    fit_model(plain, **fit_options)
    design = plain.design
    if (
        schedule is None
        and design.grid
        and design.n_skipping
        and design.spec.scale.is_ordered
    ):
        template = replace(template, arguments={**template.arguments, "schedule": True})

    search = _Search(
        template,
        formula,
        CovarianceSpace.of(design, plain.problem),
        by,
        n_jobs,
        design.stats.n_rows,
    )
    sizes = design.panels.only("A search").sizes
    search.run(is_long=np.average(sizes, weights=sizes) > _LONG)
    if surfaces:
        search.try_surfaces()
    winner, (best, needed) = search.winner()
    template = replace(template, fit_options={**fit_options, **needed})
    ranked = sorted(search.outcomes.items(), key=lambda item: search.score(item[0]))
    arguments = winner.arguments()

    table, skipped = tabulate(
        (
            model.arguments(),
            found.reason if isinstance(found, _Skipped) else found.measures,
        )
        for model, found in ranked
    )
    n_failed = int((~table["converged"]).sum())
    return Selection(
        public_results(best),
        table,
        skipped,
        n_failed,
        template.call(formula, **arguments),
    )


@dataclass
class _Search:
    template: Template
    formula: str
    space: CovarianceSpace
    by: str
    n_jobs: int | None
    n_rows: int
    outcomes: dict[Covariance, _Outcome | _Skipped] = field(default_factory=dict)
    #: The score that each model was asked to beat when it was last fitted.
    asked: dict[Covariance, float] = field(default_factory=dict)

    def score(self, model: Covariance) -> float:
        return _score(self.outcomes[model])

    def run(self, is_long: bool) -> None:
        if not is_long:
            return self._stepwise(self.space)
        # Random effects then wait until the other parts have settled.
        self._stepwise(replace(self.space, random=[""]))
        best = min(self.outcomes, key=self.score)
        self._fit(self.space.replacing("random", best), best)

    def try_surfaces(self) -> None:
        if not self.space.surfaces:
            raise ValueError(
                "surfaces=True needs a likelihood for an uncensored continuous response, and "
                "at least four distinct numeric times, with no ties within a subject."
            )
        # Each is tried with a smooth variance, and with the best model's.
        best = min(self.outcomes, key=self.score)
        borrowing = [
            each._replace(first=best.first, trend=best.trend, by=best.by)
            for each in self.space.surfaces
        ]
        self._fit(self.space.surfaces + borrowing, None)

    def _stepwise(self, space: CovarianceSpace) -> None:
        seeds = space.seeds()
        self._fit(seeds, None)
        # The paths start from different kinds of model, which seldom lead to each other.
        kinds: dict[tuple[str, bool], Covariance] = {}
        for seed in sorted(seeds, key=self.score):
            kinds.setdefault(
                (seed.structure * seed.has_formula, bool(seed.random)), seed
            )
        paths = [seed for seed in kinds.values() if np.isfinite(self.score(seed))]
        parametric = [seed for seed in paths if not seed.has_formula][:1]
        paths = list(dict.fromkeys(paths[:_N_PATHS] + parametric))
        while paths:
            swept = [self._sweep(space, model) for model in paths]
            limit = min(map(self.score, self.outcomes)) + _OUT_OF_REACH * self.n_rows
            moved = [new for old, new in zip(paths, swept, strict=True) if new != old]
            paths = [
                model for model in dict.fromkeys(moved) if self.score(model) < limit
            ]

    def winner(self) -> tuple[Covariance, _Confirmed]:
        """Return the best model, confirmed by a fit such as a user would make."""
        confirmed: dict[Covariance, _Confirmed] = {}
        self._escape_local_maxima()
        while (best := min(self.outcomes, key=self.score)) not in confirmed:
            if not np.isfinite(self.score(best)):
                break
            try:
                confirmed[best] = self._confirm(best)
                self.outcomes[best] = _outcome(confirmed[best].fit, self.by)
            except FIT_FAILURES as error:
                self.outcomes[best] = _Skipped(str(error))
            self._escape_local_maxima(spared=confirmed)
        if not np.isfinite(self.score(best)):
            raise ValueError(
                "No covariance model in the search converged. Simplify the mean."
            )
        return best, confirmed[best]

    def _confirm(self, model: Covariance) -> _Confirmed:
        """Fit a model with the user's options, and from other starts if that falls short."""
        rough, options = self.outcomes[model], self.template.fit_options
        assert isinstance(rough, _Outcome)
        compiled = self.template.model(self.formula, **model.arguments())
        usual = fit_model(compiled, **options)
        can_search = usual.method.can_search(usual.problem)
        # Where the usual fit fails, other starts mostly fail too, and slowly.
        further = [_WIDER] if can_search and usual.converged else []
        for needed in ({}, *further, {"start_params": rough.params.tolist()}):
            fit = fit_model(compiled, **{**options, **needed}) if needed else usual
            if _score(_outcome(fit, self.by)) < rough.score + _SAME_SCORE:
                return _Confirmed(fit, needed)
        return _Confirmed(usual, {})

    def _escape_local_maxima(self, spared: Container[Covariance] = ()) -> None:
        """Refit each model that is less likely than one nested in it, from that one."""
        fitted = {m: o for m, o in self.outcomes.items() if isinstance(o, _Outcome)}

        def refit(model: Covariance, nested: Covariance) -> Measures | None:
            start = fitted[nested].blocks
            again = _fit_roughly(
                self.template, self.formula, self.by, start, model, is_nested=True
            )
            self.outcomes[model] = again
            if isinstance(again, _Skipped) or not again.measures["converged"]:
                return None
            fitted[model] = again
            return again.measures

        rows = {model: outcome.measures for model, outcome in fitted.items()}
        refit_from_nested(rows, Covariance.contains, refit, spared)

    def _sweep(self, space: CovarianceSpace, model: Covariance) -> Covariance:
        for move in space.moves():
            neighbours = move(model)
            self._fit(neighbours, model)
            model = min([model, *neighbours], key=self.score)
        return model

    def _fit(self, models: list[Covariance], parent: Covariance | None) -> None:
        """Fit the models that are new, or that were pruned when more was asked of them."""
        near, to_beat = self.outcomes[parent] if parent else None, np.inf
        if isinstance(near, _Outcome) and len(self.outcomes) >= _N_LEADERS:
            to_beat = max(
                near.score, sorted(map(self.score, self.outcomes))[_N_LEADERS - 1]
            )
        fresh = [
            model for model in dict.fromkeys(models) if self._is_due(model, to_beat)
        ]
        start = (parent, near) if parent and isinstance(near, _Outcome) else None
        job = partial(
            _fit_neighbour, self.template, self.formula, self.by, start, to_beat
        )
        found = run_jobs(job, fresh, self.n_jobs, "select_covariance") if fresh else []
        self.outcomes.update(zip(fresh, found, strict=True))
        self.asked.update(dict.fromkeys(fresh, to_beat))

    def _is_due(self, model: Covariance, to_beat: float) -> bool:
        """Return True if a model is new, or was pruned when it had a lower score to beat."""
        outcome = self.outcomes.get(model)
        if isinstance(outcome, _Skipped):
            return outcome.is_pruned and self.asked[model] < to_beat
        return outcome is None


def _score(outcome: _Outcome | _Skipped) -> float:
    return np.inf if isinstance(outcome, _Skipped) else outcome.score


def _fit_neighbour(
    template: Template,
    formula: str,
    by: str,
    parent: tuple[Covariance, _Outcome] | None,
    to_beat: float,
    candidate: Covariance,
) -> _Outcome | _Skipped:
    if parent is None:
        return _fit_roughly(template, formula, by, None, candidate)
    model, fitted = parent
    near = fitted.blocks if model.structure == candidate.structure else None
    return _fit_roughly(
        template, formula, by, near, candidate, partial(_floor, by, fitted, to_beat)
    )


def _fit_roughly(
    template: Template,
    formula: str,
    by: str,
    near: Mapping[str, Array] | None,
    candidate: Covariance,
    floor: Callable[[Problem], float] | None = None,
    is_nested: bool = False,
) -> _Outcome | _Skipped:
    """Fit a candidate roughly, from the linear predictors of a fit `near` it, if any."""
    try:
        model = template.candidate(formula, **candidate.arguments())
        hints = Hints(
            floor(model.problem) if floor else -np.inf,
            is_screened=model.problem.is_normal_or_t,
        )
        options = _ROUGH | template.quick_options | {"explores": False, "hints": hints}
        if near is None or model.problem.windows:
            return _outcome(fit_candidate(model, options, None), by)
        start = partial(nearest_params, model, near, is_nested=is_nested)
        fit = fit_candidate(model, options, lambda: {"start_params": start()})
        return _outcome(fit, by)
    except PrunedError:
        return _Skipped(_ABANDONED, is_pruned=True)
    except FIT_FAILURES as error:
        return _Skipped(str(error))


def _floor(by: str, near: _Outcome, to_beat: float, problem: Problem) -> float:
    """Return the log-likelihood that a model needs to beat a score, if one run decides it."""
    is_one_run = problem.is_normal_or_t and not len(problem.penalties)
    if not (is_one_run and np.isfinite(to_beat)):
        return -np.inf
    cost = 2.0 if by == "aic" else np.log(problem.stats.n_subjects)
    return (
        near.value
        + (near.score - to_beat + cost * (problem.model.n_params - len(near.params)))
        / 2
    )


def _outcome(fit: Estimates, by: str) -> _Outcome | _Skipped:
    if (
        fit.converged
        and fit.problem.model.is_direct
        and has_spike(fit.solution.problem, fit.solution.params)
    ):
        return _Skipped("The fitted covariance is close to singular.")
    score = getattr(fit, by) if fit.converged else np.inf
    return _Outcome(
        measures(fit), score, linear_predictors(fit), fit.values, fit.solution.llf
    )
