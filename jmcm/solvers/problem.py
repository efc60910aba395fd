"""What a solver is given, and the one sum through which it reads the data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from jmcm.core.batch import Array, Batch, combine
from jmcm.core.panel import Panel, Window
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import Cholesky


@dataclass(frozen=True)
class ResponseModel:
    """The map from parameters to a subject's Gaussian distribution. It holds no data.

    Attributes
    ----------
    structure : Structure
    link : statsmodels link or None
    widths : tuple of int
        The numbers of mean, variance and dependence parameters.
    """

    structure: Structure
    link: Any
    widths: tuple[int, int, int]

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """Where each component's parameters lie."""
        p, q, d = self.widths
        return slice(0, p), slice(p, p + q), slice(p + q, p + q + d)

    def cholesky(self, batch: Batch, params: Array) -> Cholesky:
        _, variance, dependence = self.slices
        log_variance = combine(params[variance], batch.variance) + batch.variance_offset
        return self.structure.cholesky(batch, log_variance, params[dependence])

    def residuals(self, batch: Batch, params: Array) -> tuple[Array, Array]:
        """Return y − μ, and the derivative of μ in each mean parameter."""
        linear = combine(params[: self.widths[0]], batch.mean)
        if self.link is None:
            return batch.response - linear, batch.mean
        resid = np.where(batch.is_row, batch.response - self.link.inverse(linear), 0.0)
        slope = np.where(batch.is_row, self.link.inverse_deriv(linear), 0.0)
        return resid, batch.mean * slope

    def mean(self, linear: Array) -> Array:
        """Apply the inverse link."""
        return linear if self.link is None else self.link.inverse(linear)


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
    """

    model: ResponseModel
    panels: Partitions
    stats: PanelStats
    penalties: Array
    windows: dict[str, Window] = field(default_factory=dict)

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> Any:
        """Add up ``function(batch, *args)`` over all the subjects."""
        return _add(self.panels.collect(partial(_total, function, args)))

    def on(self, panel: Panel) -> Self:
        """Pose the same problem on other subjects."""
        return replace(self, panels=Partitions([panel]), stats=PanelStats.of(panel))


def _total(
    function: Callable[..., tuple[Any, ...]], args: tuple[Any, ...], panel: Panel
) -> tuple[Any, ...]:
    # A trial step may overflow. The sum is then not finite, and the step is refused.
    with np.errstate(all="ignore"):
        return _add(function(batch, *args) for batch in panel.batches)


def _add(terms: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    remaining = iter(terms)
    sums = next(remaining)
    for term in remaining:
        sums = tuple(a + b for a, b in zip(sums, term, strict=True))
    return sums
