"""The delta method for a user's function of the reported parameters."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.true_size import size_warning
from jmcm.inference.intervals.estimate_set import Errors, EstimateSet
from jmcm.typing import Array

_SHRINK, _MOST_STEPS = 4.0, 16
# Relative errors of a derivative: one that ends the search, and one that may be rounding.
_EXACT, _NEARLY_EXACT = 1e-10, 1e-5
_LARGE_NU = 100.0  # stands for an infinite ν, to see whether a function depends on it


def delta_method(
    estimates: Estimates, function: Callable[[pd.Series], Any]
) -> tuple[EstimateSet, str | None]:
    """Evaluate a function with its first-order standard errors, and any warning on those."""
    if not callable(function):
        raise TypeError(
            "delta_method takes a function of the parameters, such as "
            f"lambda params: 1 / params['mean.age']; got {type(function).__name__}."
        )
    names, values = pd.Index(estimates.parametrization.names), estimates.values
    found = _as_series(function(pd.Series(values, names, copy=True)))
    centre = found.to_numpy()
    if not np.isfinite(centre).all():
        raise ValueError(
            "At the estimates, the function returns no finite number for "
            f"{listing(found.index[~np.isfinite(centre)])}."
        )

    def moved(place: int, value: float) -> Array:
        params = values.copy()
        params[place] = value
        try:
            with np.errstate(all="ignore"):
                return _as_series(function(pd.Series(params, names))).to_numpy()
        except (ValueError, ArithmeticError):  # the step left the function's domain
            return np.full(len(centre), np.nan)

    contrasts = np.zeros((len(centre), len(values)))
    has_no_error = np.zeros(len(centre), dtype=bool)
    for place, (value, sd) in enumerate(zip(values, estimates.sd, strict=True)):
        along = partial(moved, place)
        if np.isnan(sd):
            value = value if np.isfinite(value) else _LARGE_NU
            step = 0.1 * abs(value) or 0.1
            has_no_error |= (along(value + step) != centre) | (
                along(value - step) != centre
            )
        elif sd > 0:
            slopes = _derivative(along, value, max(0.1 * sd, 1e-4 * abs(value)))
            has_no_error |= np.isnan(slopes)
            contrasts += np.outer(np.nan_to_num(slopes), estimates.jacobian[place])
    if not (contrasts.any() or has_no_error.any()):
        raise ValueError(
            "The function's value does not change with the parameters that it is given, so it "
            "has no standard error. Compute it from its argument, and not from the result."
        )
    uncertainty = estimates.uncertainty
    sd = np.where(has_no_error, np.nan, uncertainty.sd(contrasts))
    errors = Errors.of(sd, uncertainty.degrees(contrasts))
    tests = {"a test of these values": list(contrasts[sd > 0, None])}
    warning = size_warning(estimates, tests) if (sd > 0).any() else None
    return EstimateSet(found.index, centre, errors), warning


def _as_series(returned: object) -> pd.Series:
    """Label what the function returned, refusing anything but real numbers."""
    if isinstance(returned, np.ndarray) and returned.ndim == 0:
        returned = returned.item()
    if isinstance(returned, Mapping):
        returned = pd.Series(dict(returned), dtype=object)
    series = (
        returned if isinstance(returned, pd.Series) else pd.Series({"value": returned})
    )
    wrong = [
        type(each).__name__
        for each in series
        if isinstance(each, bool) or not isinstance(each, Real)
    ]
    if wrong or series.empty:
        raise ValueError(
            "The function must return a number, or a dict or a Series of numbers; got "
            f"{wrong[0] if wrong else 'none'}."
        )
    return series.astype(float)


def _derivative(function: Callable[[float], Array], at: float, step: float) -> Array:
    """Extrapolate central differences as the step shrinks, and keep the most accurate."""

    def difference(step: float) -> Array:
        upper, lower = at + step, at - step
        return (function(upper) - function(lower)) / np.float64(upper - lower)

    with np.errstate(all="ignore"):
        coarse = difference(step)
        best, earlier = np.full((2, len(coarse)), np.nan)
        least, is_settled = (
            np.full(len(coarse), np.inf),
            np.zeros(len(coarse), dtype=bool),
        )
        for _ in range(_MOST_STEPS):
            step /= _SHRINK
            fine = difference(step)
            slopes = fine + (fine - coarse) / (_SHRINK**2 - 1)
            error = np.abs(slopes - earlier)
            is_better = (error < least) & ~is_settled
            best[is_better], least[is_better] = slopes[is_better], error[is_better]
            # An error that has stopped falling is rounding, which smaller steps make worse.
            is_settled |= least <= np.where(is_better, _EXACT, _NEARLY_EXACT) * np.abs(
                best
            )
            if is_settled.all():
                break
            coarse, earlier = fine, slopes
    return best
