"""The Gaussian copula: discrete responses that are cut from a correlated normal vector."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from jmcm.core.panel import Panel
from jmcm.core.triangular import diagonal, embed_diagonal
from jmcm.observations.bounded import Bounded
from jmcm.observations.discrete import Discrete
from jmcm.observations.latent import Latent
from jmcm.observations.margins.base import Rows
from jmcm.observations.margins.sums import sum_over_counts
from jmcm.observations.margins.thresholds import Gaussian
from jmcm.observations.model import ResponseModel
from jmcm.observations.terms import Terms
from jmcm.structures.correlation.grouped import ungrouped
from jmcm.structures.visits.toeplitz import Toeplitz
from jmcm.structures.visits.unstructured import Unstructured
from jmcm.typing import Array

_DIFFERENCE = 1e-5  # of the linear predictors, in which the bounds are differentiated
_ORDINARY_SCORE = 8.0  # beyond which both ends of an interval are differenced
_BARRIERS = (0.1, 0.02, 0.003)
_REACH = 8.0  # the conditional standard deviations beyond which no count is forecast
_NARROW, _LEAST_WIDTH = 0.02, 1e-4  # of an interval of normal scores


class Copula(Discrete, Bounded):
    """Each row has its margin, and its normal score has the structure's correlation."""

    has_unit_variances = True
    #: The multiple of each subject's log determinant that is added while a fit approaches.
    barrier = 0.0

    def ends(self, latent: Latent) -> tuple[Array, Array]:
        lower, upper = self._ends(self.rows(latent), latent.linear)
        return lower, upper

    def values(self, latent: Latent, ends: Array | None = None) -> Array:
        if ends is None:
            ends = self._ends(self.rows(latent), latent.linear)
        narrow = self._narrow_rows(latent, ends)[0]
        return super().values(latent, ends) + narrow.log_likelihood

    def terms(self, latent: Latent) -> Terms:
        rows, linear = self.rows(latent), latent.linear
        ends = self._ends(rows, linear)
        value, (in_covariance, *in_ends) = self.differentiate(latent, ends)
        narrow, in_intervals = self._narrow_rows(latent, ends)
        in_linear, in_dispersion, in_own = self._through_ends(
            latent, ends, in_ends - in_intervals
        )
        in_factor = 2 * in_covariance @ latent.factor
        if self.barrier:
            pivots = diagonal(latent.factor)
            value = value + 2 * self.barrier * np.log(pivots).sum(axis=1)
            in_factor += embed_diagonal(2 * self.barrier / pivots)
        return Terms(
            value + narrow.log_likelihood,
            in_linear + narrow.in_linear,
            in_factor,
            _plus(in_own, narrow.in_own),
            _plus(in_dispersion, narrow.in_log_variance),
        )

    def _through_ends(
        self, latent: Latent, ends: Array, in_ends: Array
    ) -> tuple[Array, Array | None, Array | None]:
        """Turn derivatives in the ends into those in the predictor, log α and the thresholds.

        The probability between the ends has exact derivatives. So an ordinary row differences
        only its outer end, if that is finite, and its inner end follows.
        """
        rows, linear = self.rows(latent), latent.linear
        is_high = ends[0] > -ends[1]
        inner, outer = np.where(is_high, ends, ends[::-1])
        in_inner, in_outer = np.where(is_high, in_ends, in_ends[::-1])
        with np.errstate(all="ignore"):
            is_ordinary = latent.is_seen & (ends[1] - ends[0] >= _NARROW)
            is_ordinary &= np.abs(inner) < _ORDINARY_SCORE
            log_mass, *slopes = self.margin.log_mass(rows, linear)
            in_mass = in_inner * np.exp(log_mass - Gaussian().log_pdf(inner))
            in_mass = np.where(is_high, -in_mass, in_mass)
            in_linear, *others = np.where(is_ordinary, in_mass * slopes, 0.0)
            in_outer = in_outer + in_inner * np.exp((inner**2 - outer**2) / 2)
        in_dispersion, in_own = self.margin.chain(rows, others)
        outer_rows = rows._replace(level=rows.level - ~is_high)
        for function, own, where, weights in (
            (
                self.margin.normal_scores,
                outer_rows,
                is_ordinary & np.isfinite(outer),
                in_outer,
            ),
            (self._ends, rows, latent.is_seen & ~is_ordinary, in_ends),
        ):
            if not where.any():
                continue
            along = partial(
                _along, function, own.take(where), linear[where], weights[..., where]
            )
            in_linear[where] += along(in_linear=1.0)
            if in_dispersion is not None:
                in_dispersion[where] += along(in_dispersion=1.0)
            if in_own is not None:
                units = np.eye(len(rows.own))
                in_own[where] += np.transpose([along(in_own=unit) for unit in units])
        return in_linear, in_dispersion, in_own

    def _ends(self, rows: Rows, linear: Array) -> Array:
        """Return the normal scores, with any interval that rounding would blur widened."""
        ends = self.scores(rows, linear)
        with np.errstate(invalid="ignore"):
            lack = np.fmax(_LEAST_WIDTH - (ends[1] - ends[0]), 0.0) / 2
        return ends + np.array([-lack, lack])

    def _narrow_rows(self, latent: Latent, ends: Array) -> tuple[Terms, Array]:
        """Replace the normal probability of each narrow interval by the margin's own.

        The two are equal, but the derivatives in the ends of a narrow interval are large and
        cancel. They are returned to be taken out. What is left barely depends on the width.
        """
        rows, linear = self.rows(latent), latent.linear
        with np.errstate(all="ignore"):
            is_narrow = latent.is_seen & (ends[1] - ends[0] < _NARROW)
            if not is_narrow.any():
                return Terms(np.zeros(len(linear)), np.zeros(linear.shape)), np.zeros(
                    ends.shape
                )
            of_interval, *in_ends = Gaussian().interval(*ends)
            mass, *derivatives = self.margin.log_mass(rows, linear)
            value, in_linear, *others = np.where(
                is_narrow, [mass - of_interval, *derivatives], 0.0
            )
        in_dispersion, in_own = self.margin.chain(rows, others)
        terms = Terms(value.sum(axis=1), in_linear, None, in_own, in_dispersion)
        return terms, np.where(is_narrow, in_ends, 0.0)

    def lacks_maximum(self, panel: Panel) -> bool:
        repeats = panel.weights is None or not panel.varies(panel.weights).any()
        return super().lacks_maximum(panel) or (
            repeats and not panel.varies(panel.response).any()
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

        def above(levels: Array) -> Array:
            cuts = self.margin.normal_scores(rows._replace(level=levels), linear)
            return np.vecdot(special.ndtr((centres - cuts[:, None]) / sd), shares)

        found = np.zeros((1 + len(self.classes), *latent.linear.shape))
        with np.errstate(all="ignore"):
            low, high = (
                self.margin.quantiles(rows, linear, scores)
                for scores in (
                    np.min(centres - _REACH * sd, axis=1),
                    np.max(centres + _REACH * sd, axis=1),
                )
            )
            # The mean of a count is the sum of its chances of exceeding 0, 1, 2 and so on.
            mean = low + sum_over_counts(above, low, high)
            found[0][unseen] = self.margin.responses(mean, rows.trials)
            if self.classes:
                tails = [
                    above(np.full(linear.shape, k)) for k in range(len(self.classes))
                ]
                found[1:, unseen[0], unseen[1]] = -np.diff(tails, axis=0, prepend=1.0)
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


def _along(
    function: Callable[[Rows, Array], Array],
    rows: Rows,
    linear: Array,
    weights: Array,
    *,
    in_linear: float = 0.0,
    in_dispersion: float = 0.0,
    in_own: Array | float = 0.0,
) -> Array:
    """Differentiate each row's weighted sum of one or two ends, in some direction."""

    def moved(step: float) -> Array:
        dispersion = rows.log_dispersion + step * in_dispersion
        own = rows._replace(log_dispersion=dispersion, own=rows.own + step * in_own)
        return function(own, linear + step * in_linear)

    with np.errstate(all="ignore"):
        changes = moved(_DIFFERENCE) - moved(-_DIFFERENCE)
    changes = np.where(np.isfinite(changes), changes, 0.0)
    return np.atleast_2d(changes * weights).sum(axis=0) / (2 * _DIFFERENCE)


def _plus(first: Array | None, second: Array | None) -> Array | None:
    """Add a derivative that may be left out to another."""
    return first if first is None or second is None else first + second
