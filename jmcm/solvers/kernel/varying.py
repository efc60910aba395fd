"""Varying coefficients with a kernel variance function (Fan and Wu, 2008)."""

from dataclasses import replace

import numpy as np

from jmcm.core.panel import Panel
from jmcm.solvers.kernel.bandwidth import choose_smoother
from jmcm.solvers.kernel.curves import MeanCurve, VarianceCurve
from jmcm.solvers.kernel.differences import difference_estimate
from jmcm.solvers.kernel.partial import (
    influence,
    least_squares,
    linear_problem,
    partial_out,
)
from jmcm.solvers.kernel.smoother import Smoother
from jmcm.solvers.kernel.two_step import TwoStepEquations
from jmcm.solvers.likelihood import Likelihood
from jmcm.solvers.ml import fit_ml
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution
from jmcm.typing import Array


def fit_varying(problem: Problem, controls: Controls) -> Solution:
    """Estimate the mean, the variance and the correlation in turn, then refit β."""
    panel = problem.panels.only("kernel()")
    response, design = panel.response, panel.mean.linear
    scores, smoother = {}, None
    if "mean" in problem.windows:
        initial = difference_estimate(panel.mean.kernel, design, response)
        remainder = (response - design @ initial)[:, None]
        smoother, scores["mean"] = choose_smoother(
            panel.mean.kernel,
            problem.windows["mean"],
            lambda s: np.mean(
                (remainder - s.without_own_subject(remainder, panel)) ** 2
            ),
        )
        response, design = partial_out(smoother, panel)
    else:
        initial = least_squares(design, response)
    first_resid = response - design @ initial

    squares = first_resid**2
    variance_smoother, scores["variance"] = choose_smoother(
        panel.variance.kernel,
        problem.windows["variance"],
        lambda s: _deviance(s, squares, panel),
    )
    variance = VarianceCurve(variance_smoother, squares)
    log_variance = variance.value(panel.variance)

    n_mean = design.shape[1]
    start = None if controls.start is None else controls.start[n_mean:]
    correlation = fit_ml(
        linear_problem(problem, first_resid, design[:, :0], log_variance),
        replace(controls, start=start),
    )
    # Weighting the differences instead would undo them, and bring back their bias.
    block_cholesky = correlation.predictor.block_cholesky(
        correlation.problem.panels.only("kernel()")
    )
    weights = influence(design, block_cholesky.solve(design.T))
    coefficients = weights @ response

    curves: dict[str, MeanCurve | VarianceCurve] = {"variance": variance}
    if smoother is not None:
        curves["mean"] = MeanCurve(
            smoother=smoother,
            coefficients=coefficients,
            remainder=panel.response - panel.mean.linear @ coefficients,
            design=panel.mean.linear,
            influence=weights,
            resid=response - design @ coefficients,
        )
    params = np.concatenate([coefficients, correlation.params])
    likelihood = Likelihood(linear_problem(problem, response, design, log_variance))
    return Solution(
        problem=likelihood.problem,
        equations=TwoStepEquations.of(
            likelihood.problem.model, block_cholesky, variance
        ),
        params=params,
        llf=float(likelihood.evaluate(params)[0]),
        score_sums=likelihood.score_sums(params),
        is_free=np.concatenate([np.ones(n_mean, dtype=bool), correlation.is_free]),
        penalty=likelihood.penalty,
        n_iter=correlation.n_iter,
        failure=correlation.failure,
        curves=curves,
        details={"initial": initial, "bandwidth_scores": scores},
    )


def _deviance(smoother: Smoother, squares: Array, panel: Panel) -> float:
    """Score a variance by the Gaussian deviance, which outliers sway less than squares."""
    variance = smoother.without_own_subject(squares[:, None], panel)[:, 0]
    if (variance <= 0).any():
        return np.inf
    return float(np.mean(np.log(variance / squares.mean()) + squares / variance))
