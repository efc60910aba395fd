"""The marginal likelihood of another design for the dependence, without fitting it."""

from dataclasses import replace

import numpy as np

from jmcm.solvers.equations import Equations
from jmcm.solvers.penalized.criteria import RidgeRegression, regression_rows
from jmcm.solvers.penalized.tuning import landmarks, minimize_criterion
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Solution


def working_evidence(solution: Solution, other: Problem) -> float:
    """Return −2 × the log marginal likelihood of a problem that differs in its dependence.

    All designs are judged on one working linear model, that of the solution, so their values
    compare. The mean and the variance are held. Under ``"mcd"`` that model is exact.
    """
    panel, own = (each.panels.only("decay=True") for each in (solution.problem, other))
    part, design = other.model.slices["dependence"], own.dependence
    fitted = panel.dependence.predict(solution.predictor.block("dependence"))
    # One more column carries the fitted values, which the working response includes.
    wide = np.column_stack(
        [design.linear, fitted - design.predict(np.zeros(part.stop - part.start))]
    )
    panel = replace(panel, dependence=replace(design, linear=wide, offset=fitted))
    model = replace(
        other.model, widths=other.model.widths | {"dependence": wide.shape[1]}
    )
    rest = solution.params[solution.problem.model.slices["dependence"].stop :]
    params = np.hstack([solution.params[: part.start], np.zeros(wide.shape[1]), rest])
    rows = [
        regression_rows(batch, Equations(model).linearize(batch, params))
        for batch in panel.batches
    ]
    rows = [(columns, resid + columns[..., part.stop]) for columns, resid in rows]
    regression = RidgeRegression.of(rows, params, np.arange(part.start, part.stop))
    weights = other.penalties[other.penalties[:, part].any(axis=1), part]
    low, light, _, high = landmarks(weights, regression.information)
    best = minimize_criterion(
        regression.reml, weights, 0 * weights[0], [light], low, high
    )
    return regression.reml(np.exp(best) @ weights)[0]
