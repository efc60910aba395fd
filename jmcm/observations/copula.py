"""The Gaussian copula: discrete responses that are cut from a correlated normal vector."""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np
from scipy import special

from jmcm.core.panel import Panel
from jmcm.core.triangular import diagonal, embed_diagonal
from jmcm.observations.base import Terms
from jmcm.observations.bounded import Bounded
from jmcm.observations.discrete import Discrete
from jmcm.observations.latent import Latent
from jmcm.observations.margins.base import Rows
from jmcm.observations.model import ResponseModel
from jmcm.structures.correlation.grouped import ungrouped
from jmcm.structures.visits.toeplitz import Toeplitz
from jmcm.structures.visits.unstructured import Unstructured
from jmcm.typing import Array

_DIFFERENCE = 1e-5  # of the linear predictors, in which the bounds are differentiated
_BARRIERS = (0.1, 0.02, 0.003)
_REACH = 8.0  # the normal score beyond which no count is forecast


class Copula(Discrete, Bounded):
    """Each row has its margin, and its normal score has the structure's correlation."""

    has_unit_variances = True
    #: The multiple of each subject's log determinant that is added while a fit approaches.
    barrier = 0.0

    def ends(self, latent: Latent) -> tuple[Array, Array]:
        lower, upper = self.scores(self.rows(latent), latent.linear)
        return lower, upper

    def terms(self, latent: Latent) -> Terms:
        value, (in_covariance, *in_ends) = self.differentiate(latent)
        rows, linear = self.rows(latent), latent.linear

        def along(moved: Callable[[float], tuple[Rows, Array]]) -> Array:
            ends = np.array(
                [self.scores(*moved(step)) for step in (_DIFFERENCE, -_DIFFERENCE)]
            )
            ends = np.where(np.isfinite(ends).all(axis=0) & latent.is_seen, ends, 0.0)
            changes = ends[0] - ends[1]
            return np.sum(changes * in_ends, axis=0) / (2 * _DIFFERENCE)

        def in_own(unit: Array) -> Array:
            return along(
                lambda step: (rows._replace(own=rows.own + step * unit), linear)
            )

        in_dispersion = None
        if self.dispersion is not None:
            in_dispersion = along(
                lambda step: (
                    rows._replace(log_dispersion=rows.log_dispersion + step),
                    linear,
                )
            )
        in_factor = 2 * in_covariance @ latent.factor
        if self.barrier:
            pivots = diagonal(latent.factor)
            value = value + 2 * self.barrier * np.log(pivots).sum(axis=1)
            in_factor += embed_diagonal(2 * self.barrier / pivots)
        return Terms(
            value,
            along(lambda step: (rows, linear + step)),
            in_factor,
            np.dstack(list(map(in_own, np.eye(len(rows.own)))))
            if len(rows.own)
            else None,
            in_dispersion,
        )

    def approaches(self, model: ResponseModel) -> list[Self]:
        """Keep free correlations from a singular matrix, where the likelihood is not 0."""
        if not isinstance(ungrouped(model.structure), Unstructured | Toeplitz):
            return [self]
        steps = [copy(self) for _ in _BARRIERS]
        for step, barrier in zip(steps, _BARRIERS, strict=True):
            step.barrier = barrier
        return steps

    def draw(self, latent: Latent, rng: np.random.Generator, count: int) -> Array:
        rows, scores = self.rows(latent), self.normal_vectors(latent, rng, count)
        with np.errstate(all="ignore"):
            return self.margin.responses(
                self.margin.quantiles(rows, latent.linear, scores), rows.trials
            )

    def condition(self, latent: Latent) -> Array:
        shares, centres, variances = self.unseen_entries(latent)
        unseen = np.nonzero(latent.is_row & ~latent.is_seen)
        rows, linear = self.rows(latent).take(unseen), latent.linear[unseen]
        shares, centres, sd = (
            shares[unseen[0]],
            centres[unseen],
            np.sqrt(variances[unseen]),
        )
        with np.errstate(all="ignore"):
            top = self.margin.quantiles(
                rows, linear, np.full(linear.shape, _REACH)
            ).max(initial=0)
            cuts = (
                self.margin.normal_scores(
                    rows._replace(level=np.full(linear.shape, level)), linear
                )
                for level in range(max(int(top), len(self.classes), 1))
            )
            above = np.array(
                [
                    np.vecdot(special.ndtr((centres - cut[:, None]) / sd), shares)
                    for cut in cuts
                ]
            )
        found = np.zeros((1 + len(self.classes), *latent.linear.shape))
        found[0][unseen] = self.margin.responses(above.sum(axis=0), rows.trials)
        found[1:, unseen[0], unseen[1]] = -np.diff(above, axis=0, prepend=1.0)[
            : len(self.classes)
        ]
        return found

    def check_panel(self, panel: Panel, name: str) -> None:
        super().check_panel(panel, name)
        advice = "Use random effects, as in (1 | id), or structure='independence'."
        self.check_dimensions(panel.sizes, "rows", advice)

    def describe(self, params: Array) -> dict[str, str]:
        return {
            "Family": f"{self.name}, with a Gaussian copula",
            "Meaning": (
                "the coefficients are population-averaged, and the correlation is that of "
                "the latent normal vector"
            ),
        }
