"""Normal responses of which some are only known to lie beyond a limit."""

import numpy as np

from jmcm.core.batch import LEFT, RIGHT
from jmcm.core.panel import Panel
from jmcm.core.stacks import gram
from jmcm.observations.bounded import Bounded
from jmcm.observations.direct import Direct, Normal
from jmcm.observations.latent import Latent
from jmcm.observations.terms import Terms
from jmcm.observations.traits import Traits
from jmcm.typing import Array, Link


class Censored(Bounded):
    """The density of the exact rows, times the probability of the others given them."""

    name = "normal"
    is_continuous = True
    has_response_covariance = True

    def ends(self, latent: Latent) -> tuple[Array, Array]:
        resid, status = latent.response - latent.linear, latent.status
        return np.where(status == LEFT, -np.inf, resid), np.where(
            status == RIGHT, np.inf, resid
        )

    def terms(self, latent: Latent) -> Terms:
        value, (in_covariance, in_lower, in_upper) = self.differentiate(latent)
        return Terms(value, -in_lower - in_upper, 2 * in_covariance @ latent.factor)

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        # The derivatives of the log-likelihood hold the two moments that are needed.
        assert latent.model.random is not None
        in_covariance, in_lower, in_upper = self.differentiate(latent)[1]
        covariance = gram(latent.model.random.root(latent.block("random")))
        crossed = latent.effects_design @ covariance
        means = crossed.mT @ -(in_lower + in_upper)[..., None]
        return means[
            ..., 0
        ], covariance + 2 * crossed.mT @ in_covariance @ crossed - means @ means.mT

    def draw(self, latent: Latent, rng: np.random.Generator, count: int) -> Array:
        return latent.linear + self.normal_vectors(latent, rng, count)

    def mixture(self, latent: Latent) -> tuple[Array, Array, Array]:
        shares, centres, variances = self.unseen_entries(latent)
        return shares, latent.linear[..., None] + centres, variances

    def check_panel(self, panel: Panel, name: str) -> None:
        assert panel.status is not None
        counts = np.add.reduceat(1 * (panel.status != 0), panel.starts)
        self.check_dimensions(counts, "censored rows", "Thin that subject's visits.")

    def lacks_maximum(self, panel: Panel) -> bool:
        # One value for each subject would then agree with all its exact rows and its limits.
        lower = np.where(panel.status == LEFT, -np.inf, panel.response)
        upper = np.where(panel.status == RIGHT, np.inf, panel.response)
        least = np.maximum.reduceat(lower, panel.starts)
        return bool((least <= np.minimum.reduceat(upper, panel.starts)).all())

    def starting_model(self) -> Direct:
        return Normal()

    def mean(self, link: Link | None, linear: Array, own: Array) -> Array:
        return linear

    def contains(self, other: Traits) -> bool:
        return isinstance(other, Censored | Normal)

    def describe(self, params: Array) -> dict[str, str]:
        return {}

    def arguments(self) -> dict[str, object]:
        return {"dist": "normal", "family": None}

    @property
    def title(self) -> str:
        return "a censored response"
