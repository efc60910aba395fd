"""Binomial and ordinal responses."""

from collections.abc import Hashable, Sequence
from copy import copy
from itertools import pairwise
from types import MappingProxyType
from typing import Self

import numpy as np
from scipy import special

from jmcm.core.stats import PanelStats
from jmcm.exceptions import FitError
from jmcm.observations.direct import Direct
from jmcm.observations.margins.base import MarginalDistribution, Rows, averaged
from jmcm.observations.margins.thresholds import LATENT_ERRORS, LatentError, Logistic
from jmcm.observations.quasi import quasi_family
from jmcm.structures.parameters import Search
from jmcm.typing import Array


class BinomialMargin(MarginalDistribution):
    """The share of some trials that are events."""

    name = "binomial"
    links = tuple(LATENT_ERRORS)
    noise: LatentError
    limits = (0.0, 1.0)
    means_name = "Probabilities"
    ratio_names = MappingProxyType({"logit": "Odds ratios"})

    def log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...]:
        events, trials = rows.level, rows.trials
        value, slope = self.noise.binomial(events, trials, linear)
        if (trials > 1).any():
            value = (
                value
                - np.log1p(trials)
                - special.betaln(events + 1, trials - events + 1)
            )
        return value, slope

    def split_log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...] | None:
        if not isinstance(self.noise, Logistic) or (rows.trials != 1).any():
            return None
        return self.noise.split_binary(rows.level, linear)

    def tails(self, rows: Rows, linear: Array) -> tuple[Array, Array]:
        events, failures = rows.level + 1, np.maximum(rows.trials - rows.level, 1)
        below = special.betainc(failures, events, np.exp(self.noise.log_sf(linear)))
        above = special.betainc(events, failures, np.exp(self.noise.log_cdf(linear)))
        has_more = self.has_more(rows)
        return np.where(has_more, below, 1.0), np.where(has_more, above, 0.0)

    def has_more(self, rows: Rows) -> Array:
        return rows.level < rows.trials

    def starting_model(self) -> Direct:
        return quasi_family("binomial")

    def counts(self, response: Array, trials: Array) -> Array:
        return np.round(response * trials)

    def responses(self, counts: Array, trials: Array) -> Array:
        return counts / trials

    def mean(self, linear: Array, own: Array, sd: Array | None = None) -> Array:
        return averaged(lambda x: np.exp(self.noise.log_cdf(x)), linear, sd)

    def check(self, response: Array, weights: Array | None, name: str) -> None:
        self.starting_model().check_range(response.min(), response.max(), name)
        trials = np.ones(len(response)) if weights is None else weights
        counts = np.array([response * trials, trials])
        # A proportion that was rounded in a file is still a whole number of events.
        if (np.abs(counts - counts.round()) > [[0.02], [1e-9]]).any():
            raise FitError(
                "A binomial likelihood needs whole numbers of events and trials, and "
                f"{name} does not give them. Write cbind(events, failures) ~ ..., or give a "
                "proportion with its trials as weights=. For several measurements, write "
                "mvbind(a, b) ~ ... without a family."
            )


class OrdinalMargin(MarginalDistribution):
    """P(Y ≤ k) = F(θₖ − x'β). It is fitted as the first θ and the logarithms of the gaps."""

    name = "ordinal"
    links = tuple(LATENT_ERRORS)
    noise: LatentError
    means_name = "Probabilities"
    ratio_names = MappingProxyType({"logit": "Odds ratios of a higher class"})

    def with_classes(self, classes: tuple[Hashable, ...] | None) -> Self:
        if classes is None:
            raise FitError(
                "family='ordinal' needs a response, from which it learns the classes."
            )
        margin = copy(self)
        margin.classes = classes
        margin.limits = 1.0, float(len(classes))
        margin.param_names = tuple(f"{low}|{high}" for low, high in pairwise(classes))
        return margin

    def log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...]:
        ends, level = _ends(rows.own), rows.level.astype(int)
        value, in_lower, in_upper = self.noise.interval(
            ends[level] - linear, ends[level + 1] - linear
        )
        return value, -in_lower - in_upper, in_lower, in_upper

    def split_log_mass(self, rows: Rows, linear: Array) -> tuple[Array, ...] | None:
        if not isinstance(self.noise, Logistic):
            return None
        ends, level = _ends(rows.own), rows.level.astype(int)
        divisor, value, in_lower, in_upper = self.noise.split_interval(
            ends[level], ends[level + 1], linear
        )
        return divisor, value, -in_lower - in_upper, in_lower, in_upper

    def chain(self, rows: Rows, others: Sequence[Array]) -> tuple[None, Array]:
        slopes = np.pad(self.report(rows.own)[1], [(1, 1), (0, 0)])
        level = rows.level.astype(int)
        return None, others[0][..., None] * slopes[level] + others[1][
            ..., None
        ] * slopes[level + 1]

    def tails(self, rows: Rows, linear: Array) -> tuple[Array, Array]:
        upper = _ends(rows.own).take(rows.level.astype(int) + 1, mode="clip") - linear
        return np.exp(self.noise.log_cdf(upper)), np.exp(self.noise.log_sf(upper))

    def has_more(self, rows: Rows) -> Array:
        return rows.level < len(rows.own)

    def starting_model(self) -> None:
        return None

    def counts(self, response: Array, trials: Array) -> Array:
        return np.maximum(response - 1, 0)

    def responses(self, counts: Array, trials: Array) -> Array:
        return counts + 1

    def mean(self, linear: Array, own: Array, sd: Array | None = None) -> Array:
        return self.probabilities(linear, own, sd) @ np.arange(1, len(own) + 2)

    def probabilities(
        self, linear: Array, own: Array, sd: Array | None = None
    ) -> Array:
        def given(x: Array) -> Array:
            ends = _ends(own) - x[..., None]
            return np.exp(self.noise.interval(ends[..., :-1], ends[..., 1:])[0])

        with np.errstate(all="ignore"):
            return averaged(given, linear, sd)

    def check(self, response: Array, weights: Array | None, name: str) -> None:
        if weights is not None:
            raise FitError(
                "family='ordinal' takes no weights=. Give each response its own row."
            )

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        size = len(self.param_names)
        even = special.logit(np.arange(1, size + 1) / (size + 1))
        start = self.unreport(even * (self.noise.variance / Logistic.variance) ** 0.5)
        return [Search([start], np.full(size, -np.inf), np.full(size, np.inf))]

    def report(self, params: Array) -> tuple[Array, Array]:
        return _ends(params)[1:-1], np.tri(len(params)) * np.append(
            1.0, np.exp(params[1:])
        )

    def unreport(self, reported: Array) -> Array:
        if (np.diff(reported) <= 0).any():
            raise FitError("The thresholds must increase.")
        return np.append(reported[0], np.log(np.diff(reported)))


def _ends(own: Array) -> Array:
    """Return the thresholds, between −inf and inf."""
    thresholds = np.concatenate([own[:1], np.exp(own[1:])]).cumsum()
    return np.concatenate([[-np.inf], thresholds, [np.inf]])
