"""The problem that a solver is given, and the sum through which it reads the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import add
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar, cast

import numpy as np

from jmcm.core.panel import Panel, Window
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.observations.model import ResponseModel
from jmcm.observations.traits import Feature, UnsupportedError
from jmcm.solvers.gee.dropout_model import DropoutData
from jmcm.typing import Array

#: Numbers, arrays or lists, which add up over batches element by element.
Totals: TypeAlias = tuple[Any, ...]
Sums = TypeVar("Sums", bound=Totals)


class ResponseScales(NamedTuple):
    """How the scales of several responses differ, which the starts of a fit need.

    Attributes
    ----------
    ratios : ndarray
        Each response's standard deviation over the pooled one.
    mean : ndarray or float
        The same ratio for each parameter of the mean.
    log_variance : ndarray or float
        The variance's parameters that come nearest to the logs of the squared ratios.
    """

    ratios: Array = np.ones(1)
    mean: Array | float = 1.0
    log_variance: Array | float = 0.0


@dataclass(frozen=True)
class Problem:
    """A response model, its data, and any penalties or kernel windows.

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
        The features of the model that a method must list in `Method.supports`.
    dropout : DropoutData or None
        What weighting for dropout needs.
    scales : ResponseScales
    """

    model: ResponseModel
    panels: Partitions
    stats: PanelStats
    penalties: Array
    windows: dict[str, Window] = field(default_factory=dict)
    features: frozenset[Feature] = frozenset()
    dropout: DropoutData | None = None
    scales: ResponseScales = ResponseScales()  # noqa: RUF009

    @property
    def has_likelihood(self) -> bool:
        """Whether the likelihood is the model's own, and not a working one."""
        return not self.features & {Feature.QUASI, Feature.DROPOUT}

    @property
    def is_normal_or_t(self) -> bool:
        """Whether the responses themselves have a normal or t likelihood, in closed form."""
        return self.has_likelihood and self.model.is_direct

    def require_likelihood(self, purpose: str, advice: str) -> None:
        """Refuse something that has no meaning for estimating equations."""
        if not self.has_likelihood:
            raise UnsupportedError(
                f"{purpose} needs a likelihood. A fit by GEE of a non-Gaussian family, or with "
                f"dropout=, has no likelihood. {advice}"
            )

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What has been computed from the problem alone, such as its start."""
        return {}

    def total(self, function: Callable[..., Sums], *args: object) -> Sums:
        """Add up ``function(batch, *args)`` over the independent blocks of the covariance."""
        return add_up(self.panels.collect(partial(_total, "blocks", function, args)))

    def total_by_subject(self, function: Callable[..., Sums], *args: object) -> Sums:
        """Do the same over batches of subjects, even if clusters share random effects."""
        return add_up(self.panels.collect(partial(_total, "batches", function, args)))

    def on(self, panel: Panel) -> Self:
        """Pose the same problem on other subjects."""
        return replace(self, panels=Partitions([panel]), stats=PanelStats.of(panel))

    def take(self, units: Array) -> Self:
        """Pose the same problem on some of its units. One listed twice counts as two."""
        panel = self.panels.only("Refitting")
        dropout = self.dropout and self.dropout.take(panel.subjects_of(units))
        return replace(self.on(panel.take_units(units)), dropout=dropout)


def _total(
    kind: str, function: Callable[..., Sums], args: Sequence[object], panel: Panel
) -> Sums:
    # A trial step may overflow. The sum is then not finite, and the step is refused.
    with np.errstate(all="ignore"):
        return add_up(function(batch, *args) for batch in getattr(panel, kind))


def dependence_range(panels: Partitions, params: Array) -> tuple[float, float]:
    """Return the least and the greatest predictor that some dependence parameters give."""
    lows, highs = zip(*panels.collect(partial(_range, params)), strict=True)
    return float(min(lows)), float(max(highs))


def _range(params: Array, panel: Panel) -> tuple[float, float]:
    predictor = panel.dependence.predict(params)
    return predictor.min(initial=np.inf), predictor.max(initial=-np.inf)


def add_up(terms: Iterable[Sums]) -> Sums:
    """Add some tuples element by element."""
    remaining = iter(terms)
    sums: Totals = next(remaining)
    for term in remaining:
        sums = tuple(map(add, sums, term))
    return cast(Sums, sums)
