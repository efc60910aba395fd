"""A stepwise search for the covariance model of a given mean."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jmcm.core.panel import Covariates, Panel
from jmcm.core.ragged import count_pairs
from jmcm.core.symmetric import solve
from jmcm.formula.namespace import caller_names
from jmcm.model.compiled import CompiledModel
from jmcm.model.fitting import fit_model
from jmcm.model.joint import public_model
from jmcm.resampling.jobs import run_jobs
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array, Data, FamilyLike, Key, LinkLike, ScheduleLike, Vector
from jmcm.workflow.covariance_space import Covariance, CovarianceSpace
from jmcm.workflow.criteria import criterion, measures
from jmcm.workflow.selection import Selection, tabulate
from jmcm.workflow.template import Template

_N_CLIMBS = 3
_OUT_OF_REACH = 0.15  # of BIC for each row: a climb that far behind after a sweep ends

_LONG = 25  # visits: beyond these, a random effect makes a fit many times as slow
_MOST_PAIRS = 50_000  # on which a start is matched
_MOST_STEPS, _ROUGH_TOL = 80, 1e-3
# The least conditional standard deviation: beside the residuals', and beside the median.
_SINGULAR, _SPIKE = 1e-3, 1e-2


class _Outcome(NamedTuple):
    """A fit's criteria, and its linear predictors, from which a similar model can start."""

    measures: dict[str, Any]
    score: float
    blocks: dict[str, Array]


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
    n_jobs: int | None = None,
    **fit_options: Any,
) -> Selection:
    """Find a good covariance model for a given mean.

    A plain model of each structure is fitted. From the best three, the search then changes
    one thing at a time while that helps: a term of the variance or the dependence, the
    random effects, or the structure. Errors after selection are optimistic.

    Parameters
    ----------
    formula, data, groups, time, link, missing, subset, weights, dist, nu, aliased
        As in `joint_model`.
    family, dropout, clusters, cluster_random
        As in `joint_model`. Random effects in the formula are kept.
    by : {"bic", "aic", "qic"}
        As in `select`.
    schedule : bool or sequence, optional
        By default there is one if the subjects share a grid of visits and skip some.
    n_jobs : int, optional
        The number of processes, as in joblib. It does not affect the answer.
    **fit_options
        For `JointModel.fit`.

    Returns
    -------
    Selection
        Its ``call`` gives the best model as code.
    """
    given = {"groups": groups, "time": time, "link": link, "missing": missing}
    given |= {"subset": subset, "schedule": schedule, "weights": weights, "dist": dist}
    given |= {"nu": nu, "aliased": aliased}
    given |= {
        "family": family,
        "dropout": dropout,
        "clusters": clusters,
        "cluster_random": cluster_random,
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
        CovarianceSpace.of(design, plain.problem.has_likelihood),
        by,
        n_jobs,
        design.stats.n_rows,
    )
    sizes = design.panels.only("A search").sizes
    search.run(is_long=np.average(sizes, weights=sizes) > _LONG)
    winner = search.winner()
    ranked = sorted(search.outcomes.items(), key=lambda item: search.score(item[0]))
    arguments = winner.arguments()
    best = public_model(template.model(formula, **arguments)).fit(**fit_options)
    table, skipped = tabulate(
        (model.arguments(), found if isinstance(found, str) else found.measures)
        for model, found in ranked
    )
    n_failed = int((~table["converged"]).sum())
    return Selection(
        best, table, skipped, n_failed, template.call(formula, **arguments)
    )


@dataclass
class _Search:
    template: Template
    formula: str
    space: CovarianceSpace
    by: str
    n_jobs: int | None
    n_rows: int
    outcomes: dict[Covariance, _Outcome | str] = field(default_factory=dict)

    def score(self, model: Covariance) -> float:
        outcome = self.outcomes[model]
        return np.inf if isinstance(outcome, str) else outcome.score

    def run(self, is_long: bool) -> None:
        if not is_long:
            return self._climb(self.space)
        # Random effects then wait until the other parts have settled.
        self._climb(replace(self.space, random=[""]))
        best = min(self.outcomes, key=self.score)
        self._fit(self.space.replacing("random", best), best)

    def _climb(self, space: CovarianceSpace) -> None:
        seeds = space.seeds()
        self._fit(seeds, None)
        # The climbs start from different kinds of model, which seldom lead to each other.
        kinds: dict[tuple[str, bool], Covariance] = {}
        for seed in sorted(seeds, key=self.score):
            kinds.setdefault(
                (seed.structure * seed.has_formula, bool(seed.random)), seed
            )
        climbs = [seed for seed in kinds.values() if np.isfinite(self.score(seed))]
        parametric = [seed for seed in climbs if not seed.has_formula][:1]
        climbs = list(dict.fromkeys(climbs[:_N_CLIMBS] + parametric))
        while climbs:
            swept = [self._sweep(space, model) for model in climbs]
            limit = min(map(self.score, self.outcomes)) + _OUT_OF_REACH * self.n_rows
            moved = [new for old, new in zip(climbs, swept, strict=True) if new != old]
            climbs = [
                model for model in dict.fromkeys(moved) if self.score(model) < limit
            ]

    def winner(self) -> Covariance:
        """Return the best model, confirmed by a fit from the default starts."""
        confirmed = set()
        while (best := min(self.outcomes, key=self.score)) not in confirmed:
            self.outcomes[best] = _measure(
                self.template, self.formula, self.by, None, best, True
            )
            confirmed.add(best)
        if not np.isfinite(self.score(best)):
            raise ValueError(
                "No covariance model in the search converged. Simplify the mean."
            )
        return best

    def _sweep(self, space: CovarianceSpace, model: Covariance) -> Covariance:
        for move in space.moves():
            neighbours = move(model)
            self._fit(neighbours, model)
            model = min([model, *neighbours], key=self.score)
        return model

    def _fit(self, models: list[Covariance], parent: Covariance | None) -> None:
        fresh = [model for model in dict.fromkeys(models) if model not in self.outcomes]
        fitted = self.outcomes[parent] if parent else None
        warm = (parent, fitted) if parent and isinstance(fitted, _Outcome) else None
        job = partial(_measure, self.template, self.formula, self.by, warm)
        found = run_jobs(job, fresh, self.n_jobs, "select_covariance") if fresh else []
        self.outcomes.update(zip(fresh, found, strict=True))


def _measure(
    template: Template,
    formula: str,
    by: str,
    warm: tuple[Covariance, _Outcome] | None,
    candidate: Covariance,
    is_final: bool = False,
) -> _Outcome | str:
    options = template.quick_options
    if not is_final:
        options = {"maxiter": _MOST_STEPS, "tol": _ROUGH_TOL} | options
    try:
        model = template.model(formula, **candidate.arguments())
        start = None if warm is None else _start(model, candidate, *warm)
        try:
            result = fit_model(model, **options, start_params=start)
        except ValueError:  # the neighbour's values may give this model no likelihood
            result = fit_model(model, **options)
    except ValueError as error:
        return str(error)
    panel, predictor = result.rows("A search")[1], result.predictor
    if result.converged and _is_nearly_singular(predictor, panel):
        return "The fitted covariance is close to singular."
    blocks = {name: predictor.block(name) for name in predictor.model.widths}
    blocks["variance"] = panel.variance.predict(blocks["variance"])
    if candidate.has_formula:
        blocks["dependence"] = _some_pairs(panel).predict(blocks["dependence"])
    score = getattr(result, by) if result.converged else np.inf
    return _Outcome(measures(result), score, blocks)


def _start(
    model: CompiledModel, candidate: Covariance, parent: Covariance, fitted: _Outcome
) -> Array | None:
    """Return the parameters whose linear predictors are nearest to a fitted model's."""
    panel, problem = model.design.panels.only("A search"), model.problem
    if candidate.structure != parent.structure or problem.windows:
        return None
    blocks, designs = dict(fitted.blocks), {"variance": panel.variance}
    if candidate.has_formula:
        designs["dependence"] = _some_pairs(panel)
    for name, design in designs.items():
        blocks[name] = solve(
            design.linear.T @ design.linear, design.linear.T @ blocks[name]
        )
    if candidate.random != parent.random:
        usual = Start.of(problem).searches(problem)[-1].starts[-1]
        blocks["random"] = usual[problem.model.slices["random"]]
    return model.parametrization.report(np.concatenate(list(blocks.values())))[0]


def _some_pairs(panel: Panel) -> Covariates:
    is_early = (
        np.cumsum(count_pairs(panel.sizes)) - count_pairs(panel.sizes) < _MOST_PAIRS
    )
    return panel.take(np.flatnonzero(is_early)).on_pairs()


def _is_nearly_singular(predictor: Predictor, panel: Panel) -> bool:
    log_sd = np.concatenate(
        [
            cholesky.log_sd[batch.is_row[..., 0]]
            for batch, cholesky in predictor.block_cholesky(panel.given_clusters())
        ]
    )
    sd = np.std(predictor.residuals(panel))
    return log_sd.min() < max(
        np.log(_SINGULAR * sd), np.median(log_sd) + np.log(_SPIKE)
    )
