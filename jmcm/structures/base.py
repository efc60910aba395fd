"""The protocol that every covariance structure follows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from jmcm.core.batch import Grid
from jmcm.core.stats import PanelStats
from jmcm.structures.cholesky import GridCholesky
from jmcm.structures.parameters import ParameterBlock, Search
from jmcm.structures.serial.system import Mixture
from jmcm.typing import Array


class Structure(ParameterBlock, ABC):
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

    name: str
    title: str
    variance_meaning: ClassVar[str] = "log variance"
    dependence_meaning: str
    #: Whether the variance formula models what is left after the earlier visits.
    has_innovations: ClassVar[bool] = False
    #: Whether a coefficient of the dependence turns the earlier row's units into the later's.
    has_units: ClassVar[bool] = False
    #: Whether the dependence is a formula's linear predictor.
    has_formula: ClassVar[bool] = True
    #: Whether a subject may have two rows at one time. With a formula, this also means
    #: that the covariance of some visits may depend on the later ones.
    allows_ties: bool = False
    #: What it needs to know of the times: "spacing", "order", or only their "identity".
    time_use: str = "order"
    #: What a structure without a formula knows of a pair: its "lag", its "step" on the
    #: schedule, or which "cell" of the schedule's lower triangle it is.
    pair_variable: str = "lag"
    #: Whether it has a variance for each visit, in place of a formula.
    owns_variances: bool = False
    #: The number of exponentials in `mixture`.
    n_states: int = 1
    #: The value of that predictor at which rows are independent.
    neutral: ClassVar[float] = 0.0
    #: The change in that predictor after which the covariance repeats, if it does.
    period: ClassVar[float | None] = None

    @abstractmethod
    def cholesky(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        """Factor a batch's covariances."""

    @abstractmethod
    def decompose(self, covariance: Array) -> tuple[Array, Array]:
        """Find a matrix's log σ², and its dependence values below the diagonal."""

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:

        unbounded = np.full(len(constant), np.inf)
        return [Search([self.neutral * constant], -unbounded, unbounded)]

    def on_schedule(self, visits: Sequence[str], together: Array) -> Self:
        """Lay out the parameters, given how many subjects attend each two visits."""
        return self

    def mixture(self, params: Array) -> Mixture | None:
        """Write the correlation as a sum of exponentials, if it is one."""
        return None

    @property
    def is_serial(self) -> bool:
        """Whether `mixture` is valid. It is not if a subclass has overridden only `at_lags`."""
        owners = (vars(kind) for kind in type(self).__mro__)
        return "mixture" in next((owner for owner in owners if "at_lags" in owner), ())

    @property
    def plain(self) -> "Structure":
        """The structure as the user named it, before any copies for groups or responses."""
        return self

    def warning(self, low: float, high: float) -> str | None:
        """Return a warning about a fitted dependence predictor with this range, or None."""
        return None

    @property
    def sample_meaning(self) -> str:
        """What the dependence values of `decompose` are."""
        return self.dependence_meaning if self.has_formula else "correlation"

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def is_same(self, other: "Structure") -> bool:
        """Return True if another structure has exactly this class and these settings."""
        mine, theirs = vars(self), vars(other)
        return (
            type(other) is type(self)
            and mine.keys() == theirs.keys()
            and all(np.array_equal(mine[name], theirs[name]) for name in mine)
        )
