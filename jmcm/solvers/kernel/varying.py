"""Varying coefficients with a kernel variance function (Fan and Wu, 2008)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.panel import PLUG_IN, Panel
from jmcm.core.stacks import row_products
from jmcm.exceptions import FitError
from jmcm.observations.linearization import Linearization
from jmcm.observations.model import ResponseModel
from jmcm.solvers.block_cholesky import BlockCholesky
from jmcm.solvers.equations import Equations
from jmcm.solvers.kernel.bandwidth import choose_smoother
from jmcm.solvers.kernel.curves import MeanCurve, VarianceCurve
from jmcm.solvers.kernel.partial import (
    influence,
    least_squares,
    linear_problem,
    partial_out,
)
from jmcm.solvers.kernel.plug_in import plug_in_window
from jmcm.solvers.kernel.smoother import Smoother, orthonormalizer
from jmcm.solvers.likelihood.ml import fit_ml
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.problem import Problem
from jmcm.solvers.rounds import Rounds
from jmcm.solvers.solution import Controls, Ending, Solution
from jmcm.typing import Array

_MOST_ROUNDS = 100
_SETTLED = 1e-8  # the squared move of β, in standard errors
_UNSETTLED = "the mean and the covariance did not settle. Try iterate=False."


def fit_varying(problem: Problem, controls: Controls, iterate: bool) -> Solution:
    """Estimate the mean, the variance and the correlation in turn, then refit β.

    The error of the first β differs between visits however close they are, and passes
    for a weaker correlation. With `iterate` the later steps repeat until β settles.
    """
    panel = problem.panels.only("kernel()")
    response, design = panel.response, panel.mean.linear
    scores, smoother = {}, None
    if "mean" in problem.windows:
        initial = _difference_estimate(panel.mean.kernel, design, response)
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

    squares, window = (response - design @ initial) ** 2, problem.windows["variance"]
    if window.bandwidth == PLUG_IN:
        window = plug_in_window(panel.variance.kernel[:, 0], squares, window)
    variance_smoother, scores["variance"] = choose_smoother(
        panel.variance.kernel, window, lambda s: _deviance(s, squares, panel)
    )

    n_mean = design.shape[1]
    coefficients = initial
    rounds = Rounds(_MOST_ROUNDS)
    start = None if controls.start is None else controls.start[n_mean:]
    for round_number in rounds:
        resid = response - design @ coefficients
        variance = VarianceCurve(variance_smoother, resid**2)
        log_variance = variance.value(panel.variance)
        alone = linear_problem(problem, resid, design[:, :0], log_variance)
        correlation = fit_ml(alone, replace(controls, start=start))
        rounds.n_iter += correlation.ending.n_iter
        failure = correlation.failure

        # Weighting the differences instead would undo them, and bring back their bias.
        block_cholesky = correlation.predictor.block_cholesky(
            alone.panels.only("kernel()")
        )
        weighted = block_cholesky.solve(design.T)
        weights = influence(design, weighted)
        move, coefficients = weights @ resid, weights @ response
        squared_move = move @ weighted @ design @ move
        if rounds.settle(squared_move * iterate, _SETTLED) or (
            failure and not squared_move > 1
        ):
            break
        # Only the first refit moves the correlation far.
        if round_number and not failure:
            start = correlation.params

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
    likelihood = objective_of(linear_problem(problem, response, design, log_variance))
    equations = TwoStepEquations.of(likelihood.problem.model, block_cholesky, variance)
    in_sandwich = equations if iterate else likelihood.equations(params)
    return Solution(
        problem=likelihood.problem,
        equations=equations,
        params=params,
        llf=likelihood.value(params),
        score_sums=in_sandwich.score_sums(likelihood.problem, params),
        is_free=np.concatenate([np.ones(n_mean, dtype=bool), correlation.is_free]),
        penalty=likelihood.penalty,
        ending=Ending(
            rounds.n_iter,
            failure or rounds.failure(_UNSETTLED),
            initial=initial,
            bandwidth_scores=scores,
            iterate=iterate,
        ),
        curves=curves,
    )


def _deviance(smoother: Smoother, squares: Array, panel: Panel) -> float:
    """Return the Gaussian deviance, which is less sensitive to outliers than squared error."""
    variance = smoother.without_own_subject(squares[:, None], panel)[:, 0]
    if (variance <= 0).any():
        return np.inf
    return float(np.mean(np.log(variance / squares.mean()) + squares / variance))


@dataclass(frozen=True)
class TwoStepEquations(Equations):
    """The Gaussian scores, corrected for each row's effect on the estimated variance curve.

    Fan and Wu's Theorem 3 takes the variance function as known. A strong correlation is
    sensitive to it, and its standard errors are then too small by as much as half.
    """

    through_variance: Array

    @classmethod
    def of(
        cls,
        model: ResponseModel,
        block_cholesky: BlockCholesky,
        variance: VarianceCurve,
    ) -> Self:
        # The information between a parameter and a row's log variance: ½ (∂Σ Σ⁻¹)ⱼⱼ.
        crossed = np.zeros((model.widths["dependence"], len(variance.squares)))
        for batch, cholesky in block_cholesky:
            tangents = cholesky.tangents().lower
            changes = cholesky.root @ (tangents + tangents.mT)
            halves = np.sum(changes * cholesky.whitener.mT, axis=3, keepdims=True) / 2
            batch.scatter(np.repeat(halves, batch.n_sharing, axis=3), crossed)
        weights = variance.smoother.transposed(
            (crossed / np.exp(variance.value(block_cholesky.panel.variance))).T
        )
        return cls(model, weights.T * variance.resid)

    def linearize(self, batch: Batch, params: Array) -> Linearization:
        linearized = super().linearize(batch, params)
        linearized.scores[self.model.slices["dependence"]] -= batch.gather(
            self.through_variance
        ).sum(axis=2)
        return linearized


def _difference_estimate(kernel: Array, design: Array, response: Array) -> Array:
    """Estimate β with the varying columns projected out of short runs of rows (their §2.1).

    A run begins at each distinct value of the smoothing variable, and takes whole
    ties until it has more rows than there are varying columns. Without ties that
    projection is the paper's difference, and with them it ignores row order.
    """
    if not design.shape[1]:
        return np.zeros(0)
    order = np.argsort(kernel[:, 0], kind="stable")
    varying = kernel[order, 1:] @ orthonormalizer(kernel[:, 1:])
    width = varying.shape[1]
    both = np.column_stack([design, response])[order]
    # Taking out a global fit changes no projection, and spares the sums cancellation.
    both -= varying @ (varying.T @ both) / len(both)

    starts = np.flatnonzero(np.diff(kernel[order, 0], prepend=-np.inf))
    edges = np.append(starts, len(order))
    ends = np.searchsorted(edges, starts + width + 1)  # one past each run's last tie
    runs = np.flatnonzero(ends < len(edges))
    lengths = ends[runs] - runs

    products = row_products(varying, np.column_stack([varying, both]))
    of_ties = np.add.reduceat(products, starts)
    sums, times_used = np.zeros((len(runs), of_ties.shape[1])), np.zeros(len(starts))
    for ahead in range(lengths.max(initial=0)):
        reaching = lengths > ahead
        sums[reaching] += of_ties[runs[reaching] + ahead]
        times_used[runs[reaching] + ahead] += 1
    blocks = sums.reshape(len(runs), width, width + both.shape[1])
    grams, crossed = blocks[:, :, :width], blocks[:, :, width:]
    explained = np.linalg.pinv(grams, rcond=1e-12, hermitian=True) @ crossed
    moments = (both.T * np.repeat(times_used, np.diff(edges))) @ both
    moments -= np.tensordot(crossed, explained, axes=([0, 1], [0, 1]))

    if np.linalg.eigvalsh(moments[:-1, :-1])[0] < 1e-10 * len(order):
        raise FitError(
            "A linear term of the mean is aliased with the kernel curves: it does not "
            "vary among neighbouring rows. Drop that term."
        )
    return np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])
