"""The logistic dropout model, and its inverse probability weights."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from jmcm.core.panel import Panel
from jmcm.core.ragged import ranges
from jmcm.core.symmetric import solve
from jmcm.typing import Array

_MOST_STEPS = 25  # a visit that nobody leaves then has a probability within 1e-10 of 1
_NO_INFORMATION = 1e-8  # of a direction in which the design has unit length

_HARDLY_ANY = 0.02  # a probability of staying, at which a weight would be 50


@dataclass(frozen=True)
class DropoutData:
    """The fitted subjects' planned visits, and the visits at which they could have left.

    Attributes
    ----------
    planned : Panel
        The attended visits, and those after dropout, where the response is a placeholder.
    n_survived : ndarray
        For each of those rows, the subject's visits at risk up to it; −1 after dropout.
    n_at_risk : ndarray
        Each subject's number of rows in `design` and `stayed`.
    design, stayed : ndarray
        The logistic dropout model.
    names : list of str
        The names of the design's columns.
    dropped : tuple of str
        The terms that have no column, because they are constant or aliased.
    """

    planned: Panel
    n_survived: Array
    n_at_risk: Array
    design: Array
    stayed: Array
    names: list[str]
    dropped: tuple[str, ...] = ()

    @property
    def starts(self) -> Array:
        """Each subject's first row at risk."""
        return np.cumsum(self.n_at_risk) - self.n_at_risk

    def take(self, subjects: Array) -> Self:
        at_risk = ranges(self.starts[subjects], self.n_at_risk[subjects])
        return replace(
            self,
            planned=self.planned.take(subjects),
            n_survived=self.n_survived[self.planned.rows_of(subjects)],
            n_at_risk=self.n_at_risk[subjects],
            design=self.design[at_risk],
            stayed=self.stayed[at_risk],
        )


@dataclass(frozen=True)
class DropoutModel:
    """A fitted dropout model.

    Attributes
    ----------
    params, sd : ndarray
        NaN where a coefficient is infinite, as at a visit that nobody leaves.
    weights : ndarray
        For each planned row, 1/(probability of having stayed), or 0 after dropout.
    scores : (subjects, k) ndarray
        Each subject's score, in the directions that have information.
    n_unmatched : int
        The subjects who left where staying is too improbable for others to stand for them.
    """

    params: Array
    sd: Array
    weights: Array
    scores: Array
    n_unmatched: int

    @classmethod
    def of(cls, data: DropoutData) -> Self:
        lengths = np.maximum(np.linalg.norm(data.design, axis=0), np.finfo(float).tiny)
        left, singular, right = np.linalg.svd(
            data.design / lengths, full_matrices=False
        )
        is_real = singular > 1e-12 * singular.max(initial=0.0)
        basis, change = left[:, is_real], right[is_real].T / singular[is_real]
        change /= np.where(data.design.any(axis=0), lengths, 1.0)[:, None]
        coefficients = np.zeros(basis.shape[1])
        for _ in range(_MOST_STEPS):
            chance = special.expit(basis @ coefficients)
            information = (basis.T * (chance * (1 - chance))) @ basis
            step = solve(information, basis.T @ (data.stayed - chance))
            coefficients += step
            if np.abs(basis @ step).max(initial=0.0) < 1e-9:
                break
        values, vectors = np.linalg.eigh(information)
        is_informed, linear = values > _NO_INFORMATION, basis @ coefficients
        unit = change / np.linalg.norm(change, axis=1, keepdims=True) @ vectors
        is_finite = (np.abs(unit[:, ~is_informed]) < 1e-3).all(axis=1)
        root = change @ vectors[:, is_informed] / np.sqrt(values[is_informed])
        each = (data.stayed - special.expit(linear))[:, None] * (
            basis @ vectors[:, is_informed]
        )
        return cls(
            np.where(is_finite, change @ coefficients, np.nan),
            np.where(is_finite, np.linalg.norm(root, axis=1), np.nan),
            _weights(data, special.log_expit(linear)),
            _running_sum(each)[data.starts + data.n_at_risk]
            - _running_sum(each)[data.starts],
            int(np.sum((data.stayed == 0) & (special.expit(linear) < _HARDLY_ANY))),
        )


def _weights(data: DropoutData, log_chance: Array) -> Array:
    totals, first = _running_sum(log_chance), np.repeat(data.starts, data.planned.sizes)
    weights = np.exp(totals[first] - totals[first + np.maximum(data.n_survived, 0)])
    return np.where(data.n_survived < 0, 0.0, weights)


def _running_sum(values: Array) -> Array:
    return np.cumsum(np.insert(values, 0, 0.0, axis=0), axis=0)
