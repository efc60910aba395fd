"""What the likelihoods of discrete responses share: each row's margin."""

from collections.abc import Hashable
from typing import Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.stats import PanelStats
from jmcm.observations.direct import Direct
from jmcm.observations.integration.base import Integrated
from jmcm.observations.latent import Latent
from jmcm.observations.margins.base import MarginalDistribution, Rows
from jmcm.observations.margins.classes import BinomialMargin, OrdinalMargin
from jmcm.observations.margins.counts import PoissonMargin
from jmcm.observations.traits import Traits
from jmcm.structures.parameters import Search
from jmcm.typing import Array, Link


class Discrete(Integrated):
    """Responses with a given margin. A subclass says how the rows depend on each other."""

    def __init__(self, margin: MarginalDistribution) -> None:
        self.margin = margin
        self.name, self.default_link = margin.name, margin.links[0]
        self.limits, self.dispersion = margin.limits, margin.dispersion
        self.means_name, self.ratio_names = margin.means_name, margin.ratio_names
        self.param_names, self.classes = margin.param_names, margin.classes
        self.is_binomial = isinstance(margin, BinomialMargin)
        self.is_ordinal = isinstance(margin, OrdinalMargin)
        if self.is_ordinal:
            self.block, self.block_title = "threshold", "Thresholds"

    def __reduce__(self) -> tuple[object, ...]:
        state = vars(self).copy()
        state.pop("ratio_names", None)  # a read-only mapping cannot be pickled
        return type(self), (self.margin,), state

    def with_classes(self, classes: tuple[Hashable, ...] | None) -> Self:
        return type(self)(self.margin.with_classes(classes))

    def rows(self, latent: Latent) -> Rows:
        """Return a batch's rows as the margin reads them."""
        trials = latent.weights
        levels = self.margin.counts(latent.response, trials) * latent.is_seen
        return Rows(levels, trials, latent.log_variance, latent.own)

    def scores(self, rows: Rows, linear: Array) -> Array:
        """Return the normal scores between which each response lies, as (2, n, m)."""
        with np.errstate(all="ignore"):
            ends = (
                rows._replace(level=level) for level in (rows.level - 1, rows.level)
            )
            return np.array([self.margin.normal_scores(end, linear) for end in ends])

    def check_panel(self, panel: Panel, name: str) -> None:
        self.margin.check(panel.response, panel.weights, name)

    def check_responses(
        self, response: Array, weights: Array | None, name: str
    ) -> None:
        self.margin.check(response, weights, name)

    def lacks_maximum(self, panel: Panel) -> bool:
        is_class = self.is_ordinal or (
            self.is_binomial and not (panel.response % 1).any()
        )
        return is_class and not panel.varies(panel.response).any()

    def starting_model(self) -> Direct | None:
        return self.margin.starting_model()

    def mean(self, link: Link | None, linear: Array, own: Array) -> Array:
        return self.margin.mean(linear, own)

    def expected(
        self, link: Link | None, linear: Array, own: Array, sd: Array | None
    ) -> Array:
        mean = self.margin.mean(linear, own, sd)[..., None]
        return np.concatenate(
            [mean, self.margin.probabilities(linear, own, sd)], axis=-1
        )

    def contains(self, other: Traits) -> bool:
        if not isinstance(other, Discrete):
            return False
        is_poisson = isinstance(other.margin, PoissonMargin)
        return other.name == self.name or (is_poisson and self.dispersion is not None)

    def arguments(self) -> dict[str, object]:
        return {"dist": "normal", "family": self.name, "by_likelihood": True}

    @property
    def title(self) -> str:
        return f"the likelihood of family={self.name!r}"

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        return self.margin.searches(stats, constant)

    def has_z_test(self) -> Array:
        return np.zeros(len(self.param_names), dtype=bool)

    def report(self, params: Array) -> tuple[Array, Array]:
        return self.margin.report(params)

    def unreport(self, reported: Array) -> Array:
        return self.margin.unreport(reported)
