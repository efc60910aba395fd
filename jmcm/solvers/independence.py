"""The generalized linear model that ignores the dependence, from which GEE starts."""

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import contract, gram
from jmcm.core.symmetric import solve
from jmcm.exceptions import FitError
from jmcm.observations.margins.links import inverse_link, link_name
from jmcm.observations.model import ResponseModel
from jmcm.observations.quasi import QuasiFamily
from jmcm.solvers.problem import Problem
from jmcm.typing import Array

_MOST_STEPS = 100
_USUAL_STEPS = 25  # beyond which each step is checked for separation
_MOST_HALVINGS = 30
_SETTLED = 1e-4  # the largest change of a linear predictor, relative to their size
_AT_THE_EDGE = 1e-7  # a mean this near a response at an end of the range has reached it


class SeparationError(FitError):
    """The mean has no finite estimate. `direction` is the way in which it diverges."""

    def __init__(self, direction: Array) -> None:
        super().__init__(
            "The mean has no finite estimate, because a term separates the responses."
        )
        self.direction = direction

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.direction,)


def fit_independence(problem: Problem, mean: Array, flat: Array, ridge: Array) -> Array:
    """Improve the mean's parameters by Fisher scoring, and refuse separated responses.

    `flat` gives a constant mean. It is the fallback if `mean` leaves the family's range.
    """
    model, step, mean = problem.model, mean - flat, flat
    reached = -np.inf
    for number in range(_MOST_STEPS):
        for _ in range(_MOST_HALVINGS):
            value, information, score = problem.total(
                under_independence, model, mean + step
            )
            value -= (mean + step) @ ridge @ (mean + step) / 2
            is_finite = np.isfinite(information).all() and np.isfinite(score).all()
            # Scoring overshoots near a separation, and would lose sight of its direction.
            if is_finite and not value < reached - _SETTLED * abs(reached):
                break
            step = step / 2
        else:
            raise FitError(
                f"With the {link_name(model.link)} link, some fitted means fall outside the "
                f"range of family={model.observation.name!r}. Use the family's default link."
            )
        mean, reached = mean + step, value
        step_size = np.abs(step).max(initial=0.0)
        is_settled = number and step_size <= _SETTLED * np.abs(mean).max(initial=1e-4)
        if is_settled or number >= _USUAL_STEPS:
            _check_separation(problem, mean, ridge)
        if is_settled:
            break
        step = solve(information + ridge, score - ridge @ mean)
    return mean


def _check_separation(problem: Problem, mean: Array, ridge: Array) -> None:
    """Refuse a mean that only rows at an end of their range inform, in some direction."""
    inside, n_at_edge = problem.total(_inside_rows, problem.model, mean)
    if n_at_edge:
        values, axes = np.linalg.eigh((inside + ridge) / problem.stats.n_rows)
        free = axes[:, values < 1e-12]
        if free.size:
            raise SeparationError(free @ (free.T @ mean))


def under_independence(
    batch: Batch, model: ResponseModel, params: Array
) -> tuple[float, Array, Array]:
    """Sum the quasi-likelihood, its information and its score, for a dispersion of 1."""
    assert isinstance(model.observation, QuasiFamily)
    each = model.observation.quasi_likelihood(
        batch.response, inverse_link(model.link, model.linear(batch, params))
    )
    weights = 1.0 if batch.weights is None else batch.weights[..., None]
    total = float(np.sum(np.where(batch.is_row, weights * each, 0.0)))
    resid, slopes = (
        np.sqrt(weights) * values for values in model.residuals(batch, params)
    )
    return total, gram(slopes), contract(slopes, resid)


def _inside_rows(batch: Batch, model: ResponseModel, mean: Array) -> tuple[Array, int]:
    """Sum xx' over the rows whose mean has not reached an end of its range. Count the rest."""
    assert isinstance(model.observation, QuasiFamily)
    fitted = inverse_link(model.link, model.linear(batch, mean))
    is_at_edge = np.isin(batch.response, model.observation.limits) & batch.is_row
    is_at_edge &= np.abs(batch.response - fitted) < _AT_THE_EDGE
    return gram(batch.mean * ~is_at_edge), int(is_at_edge.sum())
