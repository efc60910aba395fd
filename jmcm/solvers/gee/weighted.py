"""GEE weighted for dropout (Robins, Rotnitzky and Zhao, 1995).

The mean solves Σ D'Σ⁻¹Δ(y − μ) = 0 over the planned visits, where Δ holds the inverse
probabilities of having stayed. The working covariance comes from the attended rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from jmcm.core.batch import Batch
from jmcm.exceptions import FitError
from jmcm.observations.linearization import Linearization
from jmcm.observations.model import ResponseModel
from jmcm.solvers.equations import Equations
from jmcm.solvers.gee.dropout_model import DropoutData, DropoutModel
from jmcm.solvers.gee.working import dependence_on_mean, has_run_away
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.optimize import maximize
from jmcm.solvers.likelihood.search import FAILURES, conclude
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.rounds import Rounds
from jmcm.solvers.solution import Controls, Ending, Predictor, Solution
from jmcm.typing import Array

_MOST_ROUNDS = 200


def solve_weighted(unweighted: Solution, start: Start, controls: Controls) -> Solution:
    """Alternate a Newton step for the mean with a fit of the covariance at that mean."""
    problem = unweighted.problem
    params = unweighted.params.copy()
    data, mean = problem.dropout, problem.model.slices["mean"]
    assert data is not None
    dropout, box = DropoutModel.of(data), start.searches(problem)[-1]
    likelihood = objective_of(problem, start)
    bread = unweighted.score_sums.information[mean, mean]
    status, step = "unsettled", np.zeros(len(bread))
    rounds = Rounds(min(_MOST_ROUNDS, controls.maxiter + 1), unweighted.ending.n_iter)
    for number in rounds:
        params[mean] += step
        box.lower[mean] = box.upper[mean] = params[mean]
        found = maximize(
            likelihood,
            params,
            box.lower,
            box.upper,
            maxiter=controls.maxiter,
            tol=controls.tol,
        )
        params = found.params
        rounds.n_iter += found.n_iter + bool(number)
        if found.status == "undefined" or has_run_away(problem, start, params):
            raise FitError(
                f"The weighted fit has no solution, as {FAILURES['runaway']}"
            )
        jacobian, scores = _weighted_scores(
            problem.model, data, dropout.weights, params
        )
        step = np.linalg.lstsq(jacobian, scores.sum(axis=0), rcond=None)[0]
        if found.status != "converged" or rounds.settle(
            step @ bread @ step, controls.tol
        ):
            status = found.status
            break
    solution = conclude(
        likelihood, start, replace(found, n_iter=rounds.n_iter, status=status)
    )
    # Estimating the weights removes the part of each score that the dropout model explains.
    scores -= dropout.scores @ np.linalg.lstsq(dropout.scores, scores, rcond=None)[0]
    influence = np.linalg.lstsq(jacobian, scores.T, rcond=None)[0]
    bread = solution.score_sums.information[mean, mean]
    crossed, log_sd = problem.total(dependence_on_mean, problem.model, solution.params)
    equations = WeightedEquations(
        problem.model, bread @ influence, -crossed @ influence
    )
    return replace(
        solution,
        equations=equations,
        llf=solution.llf - log_sd,
        score_sums=equations.score_sums(problem, solution.params),
        ending=_with_weights(solution.ending, data, dropout),
    )


@dataclass(frozen=True)
class WeightedEquations(Equations):
    """Scores that give the weighted equations' sandwich, with the usual information as bread.

    Attributes
    ----------
    of_mean : (p, subjects) ndarray
        The information times each subject's influence on β.
    through_mean : (q, subjects) ndarray
        What that influence adds to the scores of the covariance.
    """

    of_mean: Array
    through_mean: Array

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        linearized, n_mean = super().linearize(batch, params), len(self.of_mean)
        linearized.scores[:n_mean] = self.of_mean[:, batch.subjects]
        linearized.scores[n_mean:] += self.through_mean[:, batch.subjects]
        return linearized


def _weighted_scores(
    model: ResponseModel, data: DropoutData, weights: Array, params: Array
) -> tuple[Array, Array]:
    """Return the Jacobian Σ D'Σ⁻¹ΔD, and each subject's score as a row."""
    panel, predictor = data.planned, Predictor(model, params)
    resid, slope = model.standardize(
        panel.response, predictor.linear("mean", panel.mean)
    )
    slopes = panel.mean.linear.T * (1.0 if slope is None else slope)
    if not np.isfinite(slopes).all():
        raise FitError(
            "At some visits after dropout, the fitted mean is outside the family's range. Use "
            "the family's default link."
        )
    weighted = predictor.block_cholesky(panel).solve(slopes) * weights
    return weighted @ slopes.T, np.add.reduceat(
        weighted * resid, panel.starts, axis=1
    ).T


def _with_weights(ending: Ending, data: DropoutData, dropout: DropoutModel) -> Ending:
    is_attended = data.n_survived >= 0
    weights = dropout.weights[is_attended]
    visit = np.unique(data.planned.time[is_attended], return_inverse=True)[1]
    counts, sums, squares = (np.bincount(visit, weights**power) for power in range(3))
    return replace(
        ending,
        dropout_model=(data.names, dropout.params, dropout.sd),
        n_dropouts=int(np.sum(data.stayed == 0)),
        n_unmatched=dropout.n_unmatched,
        weight_range=(float(weights.min()), float(weights.max())),
        effective_share=float(np.min(sums**2 / squares / counts)),
    )
