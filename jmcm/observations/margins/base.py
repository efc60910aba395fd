"""The protocol for the distribution of one discrete response, given its linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import reduce
from types import MappingProxyType
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from scipy import special

from jmcm.arguments import listing
from jmcm.exceptions import FitError
from jmcm.observations.direct import Direct
from jmcm.observations.margins.links import get_link, is_same_link, link_name
from jmcm.observations.margins.thresholds import LATENT_ERRORS, LatentError
from jmcm.structures.parameters import ParameterBlock
from jmcm.typing import Array, Link

_UNDERFLOW = 1e-280


class Rows(NamedTuple):
    """What a margin knows of some rows, apart from their linear predictors.

    Attributes
    ----------
    level : ndarray
        The events, the count, or the class counted from 0.
    trials, log_dispersion : ndarray
    own : ndarray
        The margin's own parameters, which all rows share.
    """

    level: Array
    trials: Array
    log_dispersion: Array
    own: Array

    def take(self, index: object) -> "Rows":
        level, trials, dispersion = (each[cast(slice, index)] for each in self[:3])
        return Rows(level, trials, dispersion, self.own)


class MarginalDistribution(ParameterBlock, ABC):
    """A distribution on 0, 1, 2 and so on.

    Attributes
    ----------
    name : str
    links : tuple of str
        Those that it can have, with the default first.
    noise : LatentError or None
        The variable that lies behind a binary or an ordinal response.
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    noise: LatentError | None = None
    limits = (0.0, np.inf)
    dispersion: ClassVar[str | None] = None
    means_name = "Rates"
    ratio_names: Mapping[str, str] = MappingProxyType({"log": "Rate ratios"})
    #: The labels of the classes, if each has a probability to report.
    classes: tuple[Hashable, ...] = ()

    def with_link(self, link: Link | None) -> Self:
        """Return the margin with a link, or refuse one that it cannot have."""
        names = [name for name in self.links if is_same_link(link, get_link(name))]
        if not names:
            raise FitError(
                f"A likelihood for family={self.name!r} takes the links "
                f"{listing(self.links)}, and not this {link_name(link)} link."
            )
        margin = copy(self)
        margin.noise = LATENT_ERRORS.get(names[0])
        return margin

    def with_classes(self, classes: tuple[Hashable, ...] | None) -> Self:
        """Lay out any parameters that belong to the response's classes."""
        return self

    @abstractmethod
    def log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...]:
        """Return the log probability, its derivative in `linear`, and those for `chain`."""

    def split_log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...] | None:
        """Return a divisor of the probability, and then `log_mass` without it, if it has one.

        Logarithms are most of the cost, and a subject's divisors can share one. Each lies
        between 1 and 4.
        """
        return None

    @abstractmethod
    def tails(self, rows: Rows, linear: Array) -> tuple[Array, Array]:
        """Return P(Y ≤ count) and P(Y > count), for counts that are not negative."""

    @abstractmethod
    def starting_model(self) -> Direct | None:
        """Return the family of GEE that has the same mean, if there is one."""

    def chain(
        self, rows: Rows, others: Sequence[Array]
    ) -> tuple[Array | None, Array | None]:
        """Turn the further derivatives of `log_mass` into those in log α and in `own`."""
        return None, None

    def counts(self, response: Array, trials: Array) -> Array:
        """Return the responses as counts from 0."""
        return response

    def responses(self, counts: Array, trials: Array) -> Array:
        """Invert `counts`."""
        return counts

    def mean(self, linear: Array, own: Array, sd: Array | None = None) -> Array:
        """Return the expected response, averaged over a normal effect if it has an `sd`."""
        return np.exp(linear if sd is None else linear + sd**2 / 2)

    def probabilities(
        self, linear: Array, own: Array, sd: Array | None = None
    ) -> Array:
        """Do the same for the probability of each of the `classes`, along a new last axis."""
        return np.zeros((*linear.shape, 0))

    def check(self, response: Array, weights: Array | None, name: str) -> None:
        """Refuse responses or weights that have no probability."""
        if weights is not None:
            raise FitError(
                f"family={self.name!r} takes no weights= under a likelihood. For an exposure, "
                "add offset(log(exposure)) to the mean."
            )
        if len(odd := response[(response < 0) | (response != response.round())]):
            raise FitError(
                f"A likelihood for family={self.name!r} needs counts that are whole and not "
                f"negative, and {name} has {listing(np.unique(odd), 3)}. For rates, model the "
                "count with offset(log(exposure))."
            )

    def normal_scores(self, rows: Rows, linear: Array) -> Array:
        """Return Φ⁻¹(P(Y ≤ count)), which is −inf for a count of −1."""
        counts = np.maximum(rows.level, 0)
        below, above = self.tails(rows._replace(level=counts), linear)
        is_low, nearer = below < above, np.minimum(below, above)
        scores = special.ndtri(nearer)
        is_lost = (nearer < _UNDERFLOW) & (is_low | self.has_more(rows))
        if is_lost.any():  # so far out, a tail is as large as its first term
            first = self.log_mass(
                rows._replace(level=counts + (is_lost & ~is_low)), linear
            )[0]
            scores = np.where(is_lost, special.ndtri_exp(first), scores)
        return np.where(rows.level < 0, -np.inf, np.where(is_low, scores, -scores))

    def has_more(self, rows: Rows) -> Array:
        """Mark the counts that are not the largest possible."""
        return np.ones(rows.level.shape, dtype=bool)

    def quantiles(self, rows: Rows, linear: Array, scores: Array) -> Array:
        """Return the counts that some standard normal values stand for, by bisection."""

        def is_enough(counts: Array) -> Array:
            return self.normal_scores(rows._replace(level=counts), linear) >= scores

        low, high = np.full(scores.shape, -1.0), np.zeros(scores.shape)
        while (is_short := ~is_enough(high) & (high < 2**52)).any():
            low, high = (
                np.where(is_short, high, low),
                np.where(is_short, 2 * high + 1, high),
            )
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            is_high = is_enough(middle)
            low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
        return high


def averaged(
    function: Callable[[Array], Array], linear: Array, sd: Array | None
) -> Array:
    """Average a bounded function of the linear predictor over a normal effect.

    The trapezoidal rule is exact to rounding once its step is small beside the link's scale.
    """
    if sd is None or not sd.any():
        return function(linear)
    step = min(0.25 / np.nanmax(sd), 0.4)
    nodes = step * np.arange(-np.ceil(8 / step), np.ceil(8 / step) + 1)
    weights = np.exp(-(nodes**2) / 2)
    each = (w * function(linear + sd * z) for z, w in zip(nodes, weights, strict=True))
    return reduce(np.add, each) / weights.sum()
