"""What a solver is given, and the one sum through which it reads the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from operator import add
from typing import Any, Self, TypeVar, cast

import numpy as np
from statsmodels.genmod.families.links import Link

from jmcm.core.batch import Batch
from jmcm.core.panel import Panel, Window
from jmcm.core.partitions import Partitions
from jmcm.core.stacks import combine, gram
from jmcm.core.stats import PanelStats
from jmcm.solvers.distributions import LOG_2PI, Normal, StudentT
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.parameters import ParameterBlock
from jmcm.structures.serial.kalman import Kalman
from jmcm.structures.serial.system import StateSpace
from jmcm.structures.wrappers.attended import Attended
from jmcm.structures.wrappers.random_effects import RandomEffects, WithRandomEffects
from jmcm.structures.wrappers.weighted import Weighted
from jmcm.typing import Array

Sums = TypeVar("Sums", bound=tuple[Any, ...])


@dataclass(frozen=True)
class ResponseModel:
    """The map from parameters to the distribution of a subject. It holds no data.

    Attributes
    ----------
    structure : Structure
    link : Link or None
    widths : dict
        The number of parameters in each block, in order. The mean's come first.
    distribution : Normal
    random : RandomEffects or None
    """

    structure: Structure
    link: Link | None
    widths: dict[str, int]
    distribution: Normal = field(default_factory=Normal)
    random: RandomEffects | None = None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block's parameters lie."""
        edges = pairwise(accumulate(self.widths.values(), initial=0))
        return {n: slice(*ends) for n, ends in zip(self.widths, edges, strict=True)}

    @property
    def n_params(self) -> int:
        return sum(self.widths.values())

    @property
    def blocks(self) -> dict[str, ParameterBlock]:
        """What governs each block after the mean and the variance."""
        random = self.random or ParameterBlock()
        return {
            "dependence": self.structure,
            "random": random,
            "distribution": self.distribution,
        }

    def cholesky(self, batch: Batch, params: Array) -> Cholesky:
        """Factor a batch's covariances, unless that was the last thing done with it."""
        if batch.memo is None:
            return self._cholesky(batch, params)
        key = params[self.widths["mean"] :].tobytes()
        model, known, cholesky = batch.memo[0]
        if model is not self or known != key:
            cholesky = self._cholesky(batch, params.copy())
            batch.memo[0] = self, key, cholesky
        return cast(Cholesky, cholesky)

    def _cholesky(self, batch: Batch, params: Array) -> Cholesky:
        grid, slices = batch.grid, self.slices
        log_variance = grid.predict_variance(params[slices["variance"]])
        if grid.series is not None:
            return self._kalman(batch, log_variance, params)
        whole = self.structure.cholesky(
            grid, log_variance, params[slices["dependence"]]
        )
        cholesky: Cholesky = (
            whole if batch.attendance is None else Attended(whole, batch)
        )
        if batch.weights is not None:
            cholesky = Weighted(cholesky, batch.weights)
        if self.random is not None:
            cholesky = WithRandomEffects(
                cholesky, batch, self.random, params[slices["random"]]
            )
        return cholesky

    def residuals(self, batch: Batch, params: Array) -> tuple[Array, Array]:
        """Return y − μ, and the derivative of μ in each mean parameter."""
        linear = combine(params[self.slices["mean"]], batch.mean, batch.mean_offset)
        if self.link is None:
            return batch.response - linear, batch.mean
        resid = np.where(batch.is_row, batch.response - self.link.inverse(linear), 0.0)
        slope = np.where(batch.is_row, self.link.inverse_deriv(linear), 0.0)
        return resid, batch.mean * slope

    def log_density(
        self, batch: Batch, cholesky: Cholesky, whitened: Array, params: Array
    ) -> Array:
        """Give each subject's log-likelihood, as (P, S)."""
        distance = np.einsum("pjs,pjs->ps", whitened, whitened)
        own = params[self.slices["distribution"]]
        density = self.distribution.log_density(distance, batch.sizes, own)
        return density - cholesky.log_sd.sum(axis=1, keepdims=True)

    def log_likelihood(
        self, batch: Batch, cholesky: Cholesky, whitened: Array, params: Array
    ) -> float:
        """Sum `log_density`. The normal's needs no subject's own distance."""
        if isinstance(self.distribution, StudentT):
            return self.log_density(batch, cholesky, whitened, params).sum()
        squares = np.vdot(whitened, whitened) + batch.n_rows * LOG_2PI
        return -squares / 2 - batch.n_sharing * cholesky.log_sd.sum()

    def reweigh(
        self, batch: Batch, whitened: Array, params: Array
    ) -> tuple[Array | None, Array]:
        """Give the root of each subject's weight, (P, 1, S), and the distribution's scores.

        With residuals so scaled, the other scores are the normal's.
        """
        if not isinstance(self.distribution, StudentT):
            return None, np.zeros((0, *batch.subjects.shape))
        given = (
            np.sum(whitened**2, axis=1),
            batch.sizes,
            params[self.slices["distribution"]],
        )
        weights = self.distribution.weights(*given)
        return np.sqrt(weights)[:, None], self.distribution.scores(*given)

    def mean(self, linear: Array) -> Array:
        """Apply the inverse link."""
        return linear if self.link is None else self.link.inverse(linear)

    def _kalman(self, batch: Batch, log_variance: Array, params: Array) -> Kalman:
        mixture = self.structure.mixture(params[self.slices["dependence"]])
        assert mixture is not None
        model = StateSpace.of(batch, log_variance, mixture)
        if self.random is not None and batch.random is not None:
            own = params[self.slices["random"]]
            covariance = gram(self.random.root(own))
            model = model.with_effects(
                batch.random, covariance, self.random.changes(own)
            )
        return Kalman(model, batch.n_sharing)


@dataclass(frozen=True)
class Problem:
    """A family, the data, and any penalties or kernel windows.

    Attributes
    ----------
    model : ResponseModel
    panels : Partitions
    stats : PanelStats
    penalties : ndarray
        The diagonal of each penalty, over all the parameters.
    windows : dict
        By component, for those with kernel terms.
    features : frozenset
        What not every method can take, by the names in `Method.refusals`.
    """

    model: ResponseModel
    panels: Partitions
    stats: PanelStats
    penalties: Array
    windows: dict[str, Window] = field(default_factory=dict)
    features: frozenset[str] = frozenset()

    def total(self, function: Callable[..., Sums], *args: object) -> Sums:
        """Add up ``function(batch, *args)`` over all the subjects."""
        return _add(self.panels.collect(partial(_total, function, args)))

    def on(self, panel: Panel) -> Self:
        """Pose the same problem on other subjects."""
        return replace(self, panels=Partitions([panel]), stats=PanelStats.of(panel))


def _total(function: Callable[..., Sums], args: Sequence[object], panel: Panel) -> Sums:
    # A trial step may overflow. The sum is then not finite, and the step is refused.
    with np.errstate(all="ignore"):
        return _add(function(batch, *args) for batch in panel.batches)


def _add(terms: Iterable[Sums]) -> Sums:
    remaining = iter(terms)
    sums: tuple[Any, ...] = next(remaining)
    for term in remaining:
        sums = tuple(map(add, sums, term))
    return cast(Sums, sums)
