"""A working correlation of the squared innovations (Ye and Pan, 2006; Xing et al., 2013).

The equations of the mean and the dependence are the Gaussian scores. That of the
variance is Z'R⁻¹(ε² − 1)/2, with R the working correlation of the squared
innovations, so with R = I the estimate is maximum likelihood.
"""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np

from jmcm.arguments import check_choice
from jmcm.core.batch import Batch
from jmcm.core.stacks import contract
from jmcm.core.symmetric import is_singular
from jmcm.exceptions import FitError
from jmcm.observations.linearization import Linearization
from jmcm.observations.model import ResponseModel
from jmcm.observations.traits import Feature
from jmcm.solvers.equations import Equations
from jmcm.solvers.gee.root import find_root
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.search import FAILURES
from jmcm.solvers.pilot import Pilot
from jmcm.solvers.problem import Problem
from jmcm.solvers.rounds import Rounds
from jmcm.solvers.solution import Controls, Solution
from jmcm.structures.decomposition.ma import MA
from jmcm.structures.decomposition.mcd import MCD
from jmcm.structures.tangents import InnovationTangents
from jmcm.typing import Array

_VARIANCE_WORKING = ("independence", "ar1", "exchangeable")
_MOST_ROUNDS = 50
_SETTLED = 1e-7

_NO_ROOT = (
    "no solution of the estimating equations was found. Try a smaller "
    "variance_working_corr, or a simpler variance formula."
)


def solve_with_squares(
    solution: Solution, controls: Controls, kind: str, given: float | None
) -> Solution:
    """Solve the three estimating equations, starting from maximum likelihood."""
    problem = solution.problem
    least = _least_correlation(problem, kind)

    def working_correlation(params: Array) -> float:
        if given is not None:
            return given
        products, n_pairs, squares = problem.total(
            _moment_sums, problem.model, params, kind
        )
        moment = (products / n_pairs) / (squares / problem.stats.n_rows)
        return float(np.clip(moment, 0.99 * least, 0.99))

    params, cause = solution.params, _NO_ROOT
    correlation = working_correlation(params)
    pilot = Pilot.of(problem)
    rounds = Rounds(_MOST_ROUNDS, solution.ending.n_iter)
    for _ in rounds:
        equations = GEEEquations(problem.model, kind, correlation)
        information, slopes = _derivatives(equations, problem, pilot, params)
        params, n_steps, is_solved = find_root(
            partial(equations.total_score, problem),
            information,
            params,
            controls,
            slopes,
        )
        rounds.n_iter += n_steps
        if not is_solved:
            cause = FAILURES["maxiter"] if n_steps >= controls.maxiter else _NO_ROOT
            break
        correlation = working_correlation(params)
        rounds.settle(abs(correlation - equations.correlation), _SETTLED)
    return replace(
        solution,
        equations=equations,
        params=params,
        llf=objective_of(problem).value(params),
        score_sums=equations.score_sums(problem, params),
    ).ended(
        n_iter=rounds.n_iter,
        failure=rounds.failure(cause),
        variance_working_corr=equations.correlation,
    )


def _derivatives(
    equations: "GEEEquations", problem: Problem, pilot: Pilot | None, params: Array
) -> tuple[Array, Array | None]:
    """Return the information and, for a large panel, the Jacobian, both from its pilot."""
    if pilot is not None:
        information = equations.score_sums(pilot.problem, params).information
        if not is_singular(information):
            scores = partial(equations.total_score, pilot.problem)
            return pilot.scale * information, pilot.jacobian(
                scores, params, information
            )
    return equations.score_sums(problem, params).information, None


@dataclass(frozen=True)
class GEEEquations(Equations):
    """The Gaussian scores, with the variance's weighted by a working correlation."""

    kind: str
    correlation: float

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        linearized = super().linearize(batch, params)
        design, excess = self._decorrelated(batch, linearized.whitened)
        assert isinstance(linearized.tangents, InnovationTangents)
        linearized.scores[self.model.slices["variance"]] = (
            np.einsum("apj,pjs->aps", design, excess) / 2
        )
        tangents = InnovationTangents(design / 2, linearized.tangents.below)
        return replace(linearized, tangents=tangents)

    def total_score(self, problem: Problem, params: Array) -> Array:
        """Sum the scores, without the cost of each subject's own."""
        try:
            return problem.total(self._score, params)[0]
        except np.linalg.LinAlgError:
            return np.full(len(params), np.nan)

    def _score(self, batch: Batch, params: Array) -> tuple[Array]:
        cholesky = self.model.cholesky(batch, params)
        resid, slopes = self.model.residuals(batch, params)
        whitened = cholesky.whiten(resid)
        dual, in_covariance = cholesky.gradient(resid, whitened)
        score = np.concatenate([contract(slopes, dual), in_covariance])
        design, excess = self._decorrelated(batch, whitened)
        score[self.model.slices["variance"]] = contract(design, excess.sum(axis=2)) / 2
        return (score,)

    def _decorrelated(self, batch: Batch, whitened: Array) -> tuple[Array, Array]:
        """Multiply Z and ε² − 1 by the inverse Cholesky factor of R."""
        visit = np.arange(whitened.shape[1])
        steps = np.abs(visit[:, None] - visit)
        correlations = self.correlation ** (steps if self.kind == "ar1" else steps > 0)
        # Being triangular, it serves shorter subjects too: padding comes last.
        inverse = np.linalg.inv(np.linalg.cholesky(correlations))
        design = batch.grid.variance @ inverse.T * batch.is_row[:, :, 0]
        return design, inverse @ (whitened**2 - 1)


def _moment_sums(
    batch: Batch, model: ResponseModel, params: Array, kind: str
) -> tuple[float, int, float]:
    whitened = model.cholesky(batch, params).whiten(model.residuals(batch, params)[0])
    excess = (whitened**2 - 1) * batch.is_row
    squares = np.sum(excess**2)
    if kind == "ar1":
        products, n_pairs = (
            np.sum(excess[:, 1:] * excess[:, :-1]),
            batch.is_row[:, 1:].sum(),
        )
    else:
        products, n_pairs = (
            (np.sum(excess.sum(axis=1) ** 2) - squares) / 2,
            len(batch.grid.pairs),
        )
    return products, batch.n_sharing * n_pairs, squares


def _least_correlation(problem: Problem, kind: str) -> float:
    return -1 / max(problem.stats.most_rows - 1, 1) if kind == "exchangeable" else -1.0


def check_working_correlation(
    problem: Problem, kind: str, correlation: float | None
) -> None:
    """Refuse a working correlation of the squares that the model cannot have."""
    check_choice("variance_working", kind, _VARIANCE_WORKING)
    structure, least = problem.model.structure, _least_correlation(problem, kind)
    if kind != "independence" and problem.features & {Feature.QUASI, Feature.DROPOUT}:
        raise FitError(
            f"variance_working={kind!r} is derived for a continuous response without dropout "
            "weights. Leave it out."
        )
    if kind != "independence" and not isinstance(structure, MCD | MA):
        raise FitError(
            f"variance_working={kind!r} correlates the squared innovations, which only the "
            f"structures 'mcd' and 'ma' have. With {structure.name!r} leave it out."
        )
    if kind != "independence" and problem.model.innovations is not None:
        raise FitError(
            f"variance_working={kind!r} cannot take several responses: its equation is in one "
            "innovation for each visit. Leave it out."
        )
    if kind != "independence" and Feature.GAPS in problem.features:
        raise FitError(
            f"variance_working={kind!r} cannot take a schedule with gaps: its equation is "
            "in each visit's innovation, which is unknown after a missed visit. Leave out "
            "variance_working= or schedule=."
        )
    if correlation is None:
        return
    if kind == "independence":
        raise FitError(
            "variance_working_corr would be ignored with variance_working="
            "'independence'. Choose 'ar1' or 'exchangeable', or leave it out."
        )
    if not isinstance(correlation, Real) or not least < correlation < 1:
        raise FitError(
            f"variance_working_corr must lie between {least:.4g} and 1; got "
            f"{correlation!r}."
        )
