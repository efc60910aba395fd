"""The start that a fitted model gives to a similar one, and how the searches use it."""

from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from jmcm.core.panel import Covariates, Panel
from jmcm.core.ragged import count_pairs
from jmcm.core.symmetric import solve
from jmcm.exceptions import FIT_FAILURES
from jmcm.inference.criteria import Measures, is_more_likely
from jmcm.inference.estimates import Estimates
from jmcm.model.compiled import CompiledModel
from jmcm.model.fitting import fit_model
from jmcm.solvers.likelihood.risk import effort
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.solution import Hints
from jmcm.typing import Array

_MOST_PAIRS = 50_000  # on which a start is matched

Candidate = TypeVar("Candidate")


def fit_candidate(
    model: CompiledModel,
    options: Mapping[str, Any],
    warm_start: Callable[[], Mapping[str, Any]] | None,
    is_trusted: Callable[[Estimates], bool] | None = None,
) -> Estimates:
    """Fit from a warm start, or from the usual one if that fails or its end is not trusted.

    `warm_start` gives the options that start from another fit, whose values may have no
    likelihood in this model.
    """
    if warm_start is not None:
        with suppress(*FIT_FAILURES):
            fit = fit_model(model, **{**options, **warm_start()})
            if is_trusted is None or is_trusted(fit):
                return fit
    return fit_model(model, **options)


def refit_from_nested(
    rows: Mapping[Candidate, Measures],
    contains: Callable[[Candidate, Candidate], bool],
    refit: Callable[[Candidate, Candidate], Measures | None],
    spared: Container[Candidate] = (),
) -> None:
    """Refit each model that is less likely than one nested in it, and so is at a local maximum.

    `contains` and `refit` take a model and then a smaller one. `refit` starts from the smaller,
    records the outcome, and returns any measures. The smallest models go first, so that a gain
    is passed on.
    """
    converged = {model: row for model, row in rows.items() if row["converged"]}
    for model in sorted(converged, key=lambda each: converged[each]["edf"]):
        own = converged[model]
        above = [
            other
            for other, row in converged.items()
            if is_more_likely(row, own) and contains(model, other)
        ]
        if above and model not in spared:
            again = refit(model, max(above, key=lambda each: converged[each]["llf"]))
            if again is not None and again["converged"]:
                converged[model] = again


def linear_predictors(fit: Estimates) -> dict[str, Array]:
    """Return the values of each formula, and the parameters of each other block."""
    predictor = fit.predictor
    blocks = {name: predictor.block(name) for name in predictor.model.widths}
    designs = _designs(fit.rows("A search")[1], fit.structure.has_formula)
    return blocks | {
        name: design.linear @ blocks[name] for name, design in designs.items()
    }


def has_one_maximum(fit: Estimates) -> bool:
    """Return True if there is no sign that another start would lead to another fit."""
    return (
        fit.converged
        and fit.method.has_ratio_test
        and fit.structure.has_formula
        and not fit.procedure.controls.starts
        and not effort(fit.solution, Start.of(fit.problem))
    )


def with_other_mean(model: CompiledModel, fit: Estimates) -> dict[str, Any]:
    """Return the options that start from a fit that differs only in its mean."""
    values = fit.rows("A search")[1].mean.linear @ fit.predictor.block("mean")
    design = model.design.panels.only("A search").mean.linear
    rest = slice(fit.problem.model.widths["mean"], None)
    mean = solve(design.T @ design, design.T @ values)
    start = model.parametrization.report(np.append(mean, fit.solution.params[rest]))[0]
    information = (
        fit.solution.score_sums.information[rest, rest]
        if fit.problem.model.is_direct
        else None
    )
    return {"start_params": start, "hints": Hints(information=information)}


def nearest_params(
    model: CompiledModel, fitted: Mapping[str, Array], *, is_nested: bool = False
) -> Array:
    """Return the parameters whose linear predictors are nearest to those of a fit.

    The two models have one structure. If their random effects differ, these get their usual
    start, unless the fit `is_nested` in the model and so can be reproduced exactly.
    """
    problem, blocks = model.problem, dict(fitted)
    panel = model.design.panels.only("A search")
    for name, design in _designs(panel, problem.model.structure.has_formula).items():
        blocks[name] = solve(
            design.linear.T @ design.linear, design.linear.T @ blocks[name]
        )
    n_added = problem.model.widths["random"] - len(blocks["random"])
    if n_added and is_nested:
        assert problem.model.random is not None
        blocks["random"] = problem.model.random.extended(blocks["random"])
    elif n_added:
        usual = Start.of(problem).searches(problem)[-1].starts[-1]
        blocks["random"] = usual[problem.model.slices["random"]]
    return model.parametrization.report(np.concatenate(list(blocks.values())))[0]


def _designs(panel: Panel, has_formula: bool) -> dict[str, Covariates]:
    designs = {"mean": panel.mean, "variance": panel.variance}
    if has_formula:
        n_pairs = count_pairs(panel.sizes)
        is_early = np.cumsum(n_pairs) - n_pairs < _MOST_PAIRS
        some = panel if is_early.all() else panel.take(np.flatnonzero(is_early))
        designs["dependence"] = some.on_pairs()
    return designs
