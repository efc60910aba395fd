"""The profile estimator of Chen, Shi, Gao and Tang (2011), Procedures A and B."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from jmcm.core.panel import Panel
from jmcm.core.ragged import list_pairs
from jmcm.solvers.kernel.bandwidth import choose_smoother
from jmcm.solvers.kernel.curves import MeanCurve
from jmcm.solvers.kernel.partial import (
    influence,
    least_squares,
    linear_problem,
    partial_out,
)
from jmcm.solvers.kernel.smoother import Smoother
from jmcm.solvers.likelihood.ml import fit_ml
from jmcm.solvers.problem import Problem
from jmcm.solvers.rounds import Rounds
from jmcm.solvers.solution import Controls, Ending, Solution
from jmcm.typing import Array

_MOST_ROUNDS = 200
_UNSETTLED = "the curve and the dependence did not settle. Try a larger bandwidth."


def fit_profile(problem: Problem, controls: Controls) -> Solution:
    """Fit under ``mcd``; under ``independence`` this is Procedure A alone."""
    panel = problem.panels.only("kernel()")
    smoother, scores = choose_smoother(
        panel.mean.kernel,
        problem.windows["mean"],
        lambda s: _prediction_error(s, panel),
    )
    response, design = partial_out(smoother, panel)
    initial = least_squares(design, response)
    solution = fit_ml(linear_problem(problem, response, design), controls)

    carried, autoregression = np.zeros(len(response)), None
    if len(solution.predictor.block("dependence")) and not solution.failure:
        # Step B1 smooths y − Xβ − Uγ, where U holds the first fit's earlier residuals.
        later, earlier = list_pairs(panel.starts, panel.sizes)
        on_pairs = panel.on_pairs().linear

        def lagging(coefficients: Array) -> sparse.csr_array:
            return sparse.csr_array(
                (coefficients, (later, earlier)), (len(response),) * 2
            )

        first_resid = response - design @ initial
        earlier_resid = np.column_stack([lagging(w) @ first_resid for w in on_pairs.T])
        solution = _alternate(
            solution, response, design, smoother(earlier_resid), controls
        )
        carried = earlier_resid @ solution.predictor.block("dependence")
        autoregression = lagging(on_pairs @ solution.predictor.block("dependence"))

    coefficients = solution.predictor.block("mean")
    partialled = solution.problem.panels.only("kernel()")
    curve = MeanCurve(
        smoother=smoother,
        coefficients=coefficients,
        remainder=panel.response - panel.mean.linear @ coefficients - carried,
        design=panel.mean.linear,
        influence=influence(
            design, solution.predictor.block_cholesky(panel).solve(design.T)
        ),
        resid=partialled.response - design @ coefficients,
        autoregression=autoregression,
    )
    ending = Ending(
        solution.ending.n_iter,
        solution.failure,
        initial=initial,
        bandwidth_scores={"mean": scores},
    )
    return replace(solution, curves={"mean": curve}, ending=ending)


def _alternate(
    first: Solution, response: Array, design: Array, smoothed: Array, controls: Controls
) -> Solution:
    """Maximize with the curve held, then move the curve with γ, until neither changes.

    This is the fixed point of their Appendix A.2, which their tables report. It differs
    slightly from the maximum of their (5), in which γ also acts through the curve.
    """
    solution = first
    rounds = Rounds(_MOST_ROUNDS, first.ending.n_iter)
    for _ in rounds:
        shifted = response + smoothed @ solution.predictor.block("dependence")
        problem = linear_problem(first.problem, shifted, design)
        previous = solution.params
        solution = fit_ml(problem, replace(controls, start=previous))
        rounds.n_iter += solution.ending.n_iter
        if solution.failure:
            break
        move = solution.params - previous
        rounds.settle(move @ solution.score_sums.information @ move, controls.tol)
    return solution.ended(
        n_iter=rounds.n_iter, failure=solution.failure or rounds.failure(_UNSETTLED)
    )


def _prediction_error(smoother: Smoother, panel: Panel) -> float:
    both = np.column_stack([panel.response, panel.mean.linear])
    both -= smoother.without_own_subject(both, panel)
    response, design = both[:, 0], both[:, 1:]
    return float(np.mean((response - design @ least_squares(design, response)) ** 2))
