"""What a subject's responses are assumed to do after an event (Carpenter et al., 2013).

An assumption is a function for the mean and one for the covariance. Each takes the subjects'
values in their own arm, the same had they been in the reference arm, and a (subjects, visits)
mask of the visits before the event.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmcm.typing import Array


class Assumption(NamedTuple):
    """The mean and covariance from which missing responses are imputed."""

    mean: Callable[[Array, Array, Array], Array]
    covariance: Callable[[Array, Array, Array], Array]
    needs_reference: bool


def regression_on(covariance: Array, given: Array) -> Array:
    """Return the matrices that map deviations at the `given` visits to conditional means."""
    both = given[:, :, None] & given[:, None, :]
    inverse = np.linalg.inv(np.where(both, covariance, np.eye(given.shape[1])))
    return covariance @ (inverse * both)


def _own(own: Array, reference: Array, before: Array) -> Array:
    return own


def _reference(own: Array, reference: Array, before: Array) -> Array:
    return reference


def _jump(own: Array, reference: Array, before: Array) -> Array:
    return np.where(before, own, reference)


def _increments(own: Array, reference: Array, before: Array) -> Array:
    return np.where(before, own, reference + _last(own - reference, before))


def _last_mean(own: Array, reference: Array, before: Array) -> Array:
    return np.where(before | ~before[:, :1], own, _last(own, before))


def _spliced(own: Array, reference: Array, before: Array) -> Array:
    """Keep the own covariance before the event, and the reference arm's regression on that."""
    if np.array_equal(own, reference):
        return own
    regression = regression_on(reference, before)
    return reference - regression @ (reference - own) @ regression.mT


def _last(values: Array, before: Array) -> Array:
    """Pick each subject's value at the last visit before the event, or 0 if there is none."""
    last = before.sum(axis=1, keepdims=True) - 1
    return np.take_along_axis(values, last, axis=1) * (last >= 0)


MAR = "mar"
ASSUMPTIONS = {
    MAR: Assumption(_own, _own, needs_reference=False),
    "jump_to_reference": Assumption(_jump, _spliced, needs_reference=True),
    "copy_reference": Assumption(_reference, _reference, needs_reference=True),
    "copy_increments": Assumption(_increments, _spliced, needs_reference=True),
    "last_mean": Assumption(_last_mean, _own, needs_reference=False),
}
