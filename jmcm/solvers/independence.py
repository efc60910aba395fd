"""The generalized linear model that ignores the dependence, from which GEE starts."""

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import combine, contract, gram
from jmcm.core.symmetric import solve
from jmcm.families.links import link_name
from jmcm.families.quasi import QuasiFamily
from jmcm.solvers.problem import Problem
from jmcm.solvers.response_model import ResponseModel
from jmcm.typing import Array

_MOST_STEPS = (
    25  # beyond these, separated rows would reach the limits of floating point
)
_MOST_HALVINGS = 30
_SETTLED = 1e-4  # the largest change of a linear predictor, relative to their size
_AT_THE_EDGE = 1e-4  # a standard deviation √v(μ) this small means that μ is at an end


class SeparationError(ValueError):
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
    for number in range(_MOST_STEPS):
        for _ in range(_MOST_HALVINGS):
            information, score = problem.total(_normal_equations, model, mean + step)
            if np.isfinite(information).all() and np.isfinite(score).all():
                break
            step = step / 2
        else:
            raise ValueError(
                f"With the {link_name(model.link)} link, some fitted means fall outside the "
                f"range of family={model.family.name!r}. Use the family's default link."
            )
        mean = mean + step
        if number and np.abs(step).max(initial=0.0) <= _SETTLED * np.abs(mean).max(
            initial=1e-4
        ):
            return mean
        step = solve(information + ridge, score - ridge @ mean)
    if problem.total(_count_diverging, model, mean, step)[0]:
        raise SeparationError(step)
    return mean


def under_independence(
    batch: Batch, model: ResponseModel, params: Array
) -> tuple[float, Array]:
    """Sum the quasi-likelihood and the mean's information, for a dispersion of 1."""
    assert isinstance(model.family, QuasiFamily)
    each = model.family.quasi_likelihood(
        batch.response, model.mean(model.linear(batch, params))
    )
    weights = 1.0 if batch.weights is None else batch.weights[..., None]
    total = float(np.sum(np.where(batch.is_row, weights * each, 0.0)))
    return total, _normal_equations(batch, model, params)[0]


def _normal_equations(
    batch: Batch, model: ResponseModel, mean: Array
) -> tuple[Array, Array]:
    resid, slopes = model.residuals(batch, mean)
    if batch.weights is not None:
        root = np.sqrt(batch.weights)[..., None]
        resid, slopes = resid * root, slopes * root
    return gram(slopes), contract(slopes, resid)


def _count_diverging(
    batch: Batch, model: ResponseModel, mean: Array, step: Array
) -> tuple[int]:
    sd = model.family.sd(model.mean(model.linear(batch, mean)))
    assert sd is not None
    return (
        int(np.sum((sd < _AT_THE_EDGE) & (np.abs(combine(step, batch.mean)) > 0.01))),
    )
