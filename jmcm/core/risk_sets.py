"""The arrays that weighting for dropout needs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.ragged import ranges
from jmcm.typing import Array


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
        The logistic model for staying.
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
