"""The protocol that every covariance structure follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jmcm.core.batch import Array, Batch
from jmcm.core.stats import PanelStats
from jmcm.structures.cholesky import Cholesky


@dataclass(frozen=True)
class Search:
    """A box of dependence parameters to maximize over, and points to start from."""

    starts: list[Array]
    lower: Array
    upper: Array


class Structure(ABC):
    """A way to build a subject's covariance from its variance and dependence.

    Pass an instance as ``structure=`` where the name alone will not do, as for
    ``CARMA(3)``. The methods serve the solvers and may change between releases.

    Attributes
    ----------
    name : str
    title : str
        The name in words.
    variance_meaning, dependence_meaning : str
        What the two components model under this structure.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    variance_meaning: ClassVar[str] = "log variance"
    dependence_meaning: ClassVar[str]
    #: Whether the dependence is a formula's linear predictor.
    has_formula: ClassVar[bool] = True
    #: Whether a subject may have two rows at one time.
    allows_ties: ClassVar[bool] = False
    #: The value of that predictor at which rows are independent.
    neutral: ClassVar[float] = 0.0
    #: The names of the parameters, if there is no formula.
    param_names: tuple[str, ...] = ()

    @abstractmethod
    def cholesky(self, batch: Batch, log_variance: Array, params: Array) -> Cholesky:
        """Factor a batch's covariances."""

    @abstractmethod
    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        """Find a matrix's log σ², and its dependence values below the diagonal."""

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        """Say where to look. `constant` are the parameters of a predictor of ones."""
        unbounded = np.full(len(constant), np.inf)
        return [Search([self.neutral * constant], -unbounded, unbounded)]

    def canonical(self, params: Array, constant: Array, average: Array) -> Array:
        """Choose among parameters with one covariance. `average` is the mean pair."""
        return params

    def is_undetermined(self, params: Array) -> Array:
        """Mark the parameters that have no effect while others are at a bound."""
        return np.zeros(len(params), dtype=bool)

    def is_degenerate(self, params: Array, stats: PanelStats) -> bool:
        """Tell whether a search has ended at a bound where the matrix is singular."""
        return False

    def report(self, params: Array) -> tuple[Array, Array]:
        """Return the parameters as users see them, and the Jacobian of that map."""
        return params, np.eye(len(params))

    def unreport(self, reported: Array) -> Array:
        """Invert `report`."""
        return reported

    def interval(self, params: Array, margin: Array, stats: PanelStats) -> Array:
        """Return (d, 2) limits of the reported parameters, given their half-widths."""
        return self.report(params)[0][:, None] + np.outer(margin, [-1, 1])

    def warning(self, low: float, high: float) -> str | None:
        """Say what is amiss with a fitted predictor of this range, if anything."""
        return None

    @property
    def sample_meaning(self) -> str:
        """What the dependence values of `decompose` are."""
        return self.dependence_meaning if self.has_formula else "correlation"

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
