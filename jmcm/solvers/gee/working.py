"""GEE for a family with a variance function, by a sequence of Gaussian working models.

Linearize the mean at its current parameters, and hold the variance function there. The
Pearson residuals then follow a linear Gaussian model, whose scores at that point are the
estimating equations. So each round is a likelihood fit, under any structure and penalty, and
the solution is the fixed point of the rounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import as_rows
from jmcm.core.symmetric import inverse_root
from jmcm.observations.linearization import Linearization
from jmcm.observations.model import ResponseModel
from jmcm.observations.quasi import QuasiFamily
from jmcm.observations.traits import Feature
from jmcm.solvers.equations import Equations
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.optimize import Optimum
from jmcm.solvers.likelihood.search import conclude, search
from jmcm.solvers.likelihood.start import Start, sum_of_squares
from jmcm.solvers.problem import Problem
from jmcm.solvers.rounds import Rounds
from jmcm.solvers.solution import Controls, Solution
from jmcm.typing import Array

_MOST_ROUNDS = 200
_MOST_HALVINGS = 30
# A round need only be solved to within this share of the previous round's squared move.
_INNER_SHARE = 1e-4

_RUNAWAY = 100


def search_working(
    likelihood: Likelihood,
    start: Start,
    controls: Controls,
    at_zero: Array | None = None,
) -> Optimum:
    """Solve the estimating equations. For a family with a likelihood, that is `search`."""
    problem, n_mean = likelihood.problem, likelihood.problem.model.widths["mean"]
    if Feature.QUASI not in problem.features:
        return search(likelihood, start, controls, at_zero)
    params = controls.start
    current = (start.params if params is None else params)[:n_mean]
    tol = max(controls.tol, _INNER_SHARE)
    rounds = Rounds(min(_MOST_ROUNDS, controls.maxiter + 1))
    for _ in rounds:
        linearized = replace(
            problem, model=replace(problem.model, linearized_at=current)
        )
        working = objective_of(linearized, start, likelihood.penalty)
        found = search(
            working, start, replace(controls, start=params, tol=tol), at_zero
        )
        rounds.n_iter += found.n_iter
        move = found.params[:n_mean] - current
        information = working.score_sums(found.params).information[:n_mean, :n_mean]
        change = move @ information @ move
        is_last = tol <= controls.tol and rounds.settle(change, controls.tol)
        if is_last or found.status != "converged":
            return replace(found, n_iter=rounds.n_iter)
        rounds.damp(move, information)
        tol = max(controls.tol, min(tol, _INNER_SHARE * change))
        params = _within_range(likelihood, found.params, current, rounds.pace * move)
        current = params[:n_mean]
    return replace(found, n_iter=rounds.n_iter, status="unsettled")


def has_run_away(problem: Problem, start: Start, params: Array) -> bool:
    """Return True if the Pearson residuals are vastly larger than under independence.

    The equations then hold only because a huge fitted dispersion hides those residuals.
    """
    if Feature.QUASI not in problem.features:
        return False
    squares = sum_of_squares(problem, params[problem.model.slices["mean"]])[0]
    return not squares < _RUNAWAY * start.resid_variance * problem.stats.n_rows


def conclude_working(
    likelihood: Likelihood, start: Start, optimum: Optimum, at_zero: Array | None = None
) -> Solution:
    """Do what `conclude` does, with the scores that a variance function calls for."""
    problem = likelihood.problem
    if has_run_away(problem, start, optimum.params):
        optimum = replace(optimum, status="runaway")
    solution = conclude(likelihood, start, optimum, at_zero)
    if Feature.QUASI not in problem.features:
        return solution
    params, mean = solution.params, problem.model.slices["mean"]
    crossed, log_sd = problem.total(dependence_on_mean, problem.model, params)
    bread = (solution.score_sums.information + np.diag(solution.penalty))[mean, mean]
    free, carry = solution.is_free[mean], np.zeros(crossed.shape)
    root = inverse_root(np.nan_to_num(bread[np.ix_(free, free)]))
    carry[:, free] = crossed[:, free] @ root @ root.T
    equations = QuasiEquations(problem.model, carry)
    return replace(
        solution,
        equations=equations,
        llf=solution.llf
        - log_sd,  # the density of the responses, and not of the residuals
        score_sums=equations.score_sums(problem, params),
    )


@dataclass(frozen=True)
class QuasiEquations(Equations):
    """Scores in which the covariance's allow for the mean being estimated.

    Pearson residuals depend on β through v(μ), so the Jacobian J is block triangular.
    Subtracting ``carry`` times the mean's scores gives equations with the same root and the
    same sandwich, whose Jacobian is block diagonal.

    Attributes
    ----------
    carry : ndarray
        J_θβ J_ββ⁻¹.
    """

    carry: Array

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        linearized, n_mean = super().linearize(batch, params), self.carry.shape[1]
        linearized.scores[n_mean:] -= np.tensordot(
            self.carry, linearized.scores[:n_mean], 1
        )
        return linearized


def dependence_on_mean(
    batch: Batch, model: ResponseModel, params: Array
) -> tuple[Array, float]:
    """Sum J_θβ, the negative derivative of the covariance's scores in β; and log √v(μ)."""
    (resid, slopes), cholesky = (
        model.residuals(batch, params),
        model.cholesky(batch, params),
    )
    log_sd = 0.0
    if isinstance(model.observation, QuasiFamily):
        mean = model.mean(model.linear(batch, params), params)
        slopes = slopes * np.where(
            batch.is_row, 1 + resid * model.observation.sd_slope(mean), 0.0
        )
        log_sd = np.sum(np.where(batch.is_row, np.log(model.observation.sd(mean)), 0.0))
    moved = cholesky.tangents().moved(cholesky.whiten_each(resid[None]))
    return as_rows(moved) @ as_rows(cholesky.whiten_each(slopes)).T, log_sd


def _within_range(
    likelihood: Likelihood, params: Array, current: Array, move: Array
) -> Array:
    """Move the mean from its current value, by less if a fitted mean would leave its range."""
    for _ in range(_MOST_HALVINGS):
        params = np.append(current + move, params[len(current) :])
        if np.isfinite(likelihood.value(params)):
            break
        move = move / 2
    return params
