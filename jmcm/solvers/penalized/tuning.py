"""One round of choosing the smoothing parameters, at a given fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from jmcm.core.batch import COMPONENTS
from jmcm.core.symmetric import absolute_value
from jmcm.observations.direct import Normal
from jmcm.solvers.equations import Equations
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.observed import ObservedLikelihood
from jmcm.solvers.penalized.criteria import Quadratic, RidgeRegression, regression_rows
from jmcm.solvers.problem import Problem
from jmcm.typing import Array

CRITERIA = ("reml", "ubre", "loso", "loso_approx")
# The likelihood has spikes where a variance collapses, and a fit that is too rough can
# fall into one. So smoothing starts heavy, and a round may lower log λ below that
# level, or below where it stands, by only this much.
_LARGEST_FALL = 3.0


def total_penalty(smoothing: Array, penalties: Array) -> Array:
    """Add up the diagonals. An infinite one's columns are held at zero instead."""
    return np.where(np.isinf(smoothing), 0.0, smoothing) @ penalties


@dataclass(frozen=True)
class Tuner:
    """Moves the smoothing parameters marked by `is_chosen`, and leaves the rest."""

    problem: Problem
    criterion: str
    penalties: Array
    is_chosen: Array
    at_zero: Array

    @cached_property
    def is_one_round(self) -> bool:
        """Whether the working model is the model itself, as under one constant variance."""
        model = self.problem.model
        return bool(
            self.criterion == "reml"
            and type(model.observation) is Normal
            and model.link is None
            and model.n_params
            == model.widths["mean"] + 1
            == model.slices["variance"].stop
            and np.ptp(self.problem.panels.only("method='penalized'").variance.linear)
            == 0
            and (self.is_chosen == self.penalties.any(axis=1)).all()
            and not self.penalties[:, -1].any()
        )

    def first(self, smoothing: Array, information: Array, is_mean_rough: bool) -> Array:
        """Start from heavy smoothing or, for a rough mean, from light smoothing of it."""
        smoothing, chosen = smoothing.copy(), self.penalties[self.is_chosen]
        _, light, heavy, _ = landmarks(chosen, information)
        is_light = (
            chosen[:, self.problem.model.slices["mean"]].any(axis=1) & is_mean_rough
        )
        smoothing[self.is_chosen] = np.exp(
            np.where(is_light, light - _LARGEST_FALL, heavy)
        )
        return smoothing

    def improve(
        self,
        smoothing: Array,
        likelihood: Likelihood,
        params: Array,
        pace: float,
        *,
        afresh: bool,
    ) -> Array:
        """Move the smoothing parameters a share `pace` of the way to their optimum."""
        problem, smoothing = self.problem, smoothing.copy()
        for columns, model in self._working_models(likelihood, params):
            own = self._chosen_in(columns)
            criterion = getattr(model, self.criterion)
            is_mean = (
                problem.model.is_direct and columns[0] < problem.model.widths["mean"]
            )
            if self.criterion == "reml" and is_mean:
                criterion = partial(criterion, n_rows=problem.stats.n_rows)
            weights = self.penalties[own][:, columns]
            fixed = total_penalty(np.where(own, 0.0, smoothing), self.penalties)[
                columns
            ]
            low, light, heavy, high = landmarks(weights, model.information)
            now = np.log(smoothing[own])
            best = minimize_criterion(
                criterion, weights, fixed, [now, light][: 1 + afresh], low, high
            )
            if self.is_one_round:  # λσ² is what was chosen, and σ² will change
                best -= np.log(
                    model.squares(fixed + np.exp(best) @ weights) / problem.stats.n_rows
                )
            else:
                best = np.maximum(best, np.minimum(now, heavy) - _LARGEST_FALL)
            smoothing[own] = np.exp(now + pace * (best - now))
        return smoothing

    def _chosen_in(self, columns: Array) -> Array:
        return self.is_chosen & self.penalties[:, columns].any(axis=1)

    def _working_models(
        self, likelihood: Likelihood, params: Array
    ) -> Iterator[tuple[Array, Quadratic]]:
        """Yield each working model that has smoothing to choose, after its parameters."""
        if isinstance(likelihood, ObservedLikelihood):
            yield _whole_likelihood(likelihood, params)
            return
        equations = Equations(self.problem.model)
        batches = self.problem.panels.only("method='penalized'").batches
        with np.errstate(all="ignore"):  # a link may be undefined on the padding
            rows = [
                regression_rows(batch, equations.linearize(batch, params))
                for batch in batches
            ]
        for columns in self._blocks():
            if self._chosen_in(columns).any():
                yield columns, RidgeRegression.of(rows, params, columns)

    def _blocks(self) -> list[Array]:
        """List the parameters of each working model."""
        mean, variance, dependence = (self.problem.model.slices[c] for c in COMPONENTS)
        parts = [mean, variance, dependence]
        if not self.problem.model.structure.has_formula:
            parts = [mean, variance]
        elif self.criterion == "reml":  # it can allow for the two not being orthogonal
            parts = [mean, slice(variance.start, dependence.stop)]
        places = np.arange(len(self.at_zero))
        return [places[part][~self.at_zero[part]] for part in parts]


def _whole_likelihood(
    likelihood: ObservedLikelihood, params: Array
) -> tuple[Array, Quadratic]:
    """Approximate a likelihood in all its free parameters, as none are orthogonal."""
    sums = likelihood.score_sums(params)
    columns = np.flatnonzero(likelihood.is_inside(params))
    # Only with its penalty need the observed information be positive definite.
    information = absolute_value(sums.information[np.ix_(columns, columns)])
    return columns, Quadratic(params[columns], information, sums.score[columns], 0.0)


def landmarks(weights: Array, information: Array) -> Array:
    """Return the log λ at which each penalty is negligible, light, heavy and overwhelming."""
    found = []
    for row in weights:
        # At each of these values the penalty halves one coefficient.
        ratios = information.diagonal()[row > 0] / row[row > 0]
        logs = np.log(np.maximum(ratios, 1e-14 * max(ratios.max(), 1e-280)))
        middle, light, heavy = np.quantile(logs, [0.5, 0.75, 1.0])
        found.append([middle - 12, light, heavy, heavy + 14])
    return np.reshape(found, (-1, 4)).T


def minimize_criterion(
    criterion: Callable[[Array], tuple[float, Array]],
    weights: Array,
    fixed: Array,
    starts: list[Array],
    low: Array,
    high: Array,
) -> Array:
    """Return the best log λ that some starts lead to."""

    def in_logs(logs: Array) -> tuple[float, Array]:
        value, gradient = criterion(fixed + np.exp(logs) @ weights)
        return value, np.exp(logs) * (weights @ gradient)

    options = {"ftol": 1e-13, "gtol": 1e-4, "maxfun": 200}
    found = [
        scipy.optimize.minimize(
            in_logs,
            np.clip(start, low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([low, high]),
            options=options,
        )
        for start in starts
    ]
    return min(found, key=lambda result: result.fun).x
