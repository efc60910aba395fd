"""What censored responses and the copula share: a normal vector that is known within bounds."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from jmcm.core.memory import check_limit
from jmcm.core.stacks import combine
from jmcm.observations.direct import LOG_2PI
from jmcm.observations.integration.base import Integrated, in_chunks
from jmcm.observations.integration.quadrature import choose
from jmcm.observations.integration.rectangles import (
    MOST_DIMENSIONS,
    Bounds,
    Sweep,
    genz_order,
    minimax_tilts,
    quasi_random,
)
from jmcm.observations.latent import Latent
from jmcm.observations.model import ResponseModel
from jmcm.typing import Array

_FIRST_POINTS, _MOST_POINTS, _MOST_GIVEN = 64, 8192, 2**17
_N_COMPARISON_RULES = 3
_RATE = 0.8  # the error falls about as this power of the points
_FOR_DRAWS = 256  # the random points among which one is drawn
_FOR_FORECASTS = 1024


class Bounded(Integrated):
    """A subclass turns the responses into bounds on the centred normal vector."""

    option, tolerance = "points", 0.02
    #: Which of the independent sets of shifts the points have.
    shift_set = 0

    @abstractmethod
    def ends(self, latent: Latent) -> tuple[Array, Array]:
        """Return the (n, m) lower and upper bounds of the rows that are seen."""

    def bounds(self, latent: Latent, ends: Array | None = None) -> Bounds:
        """Return what is known of the normal vector. Padding is an exact zero."""
        lower, upper = self.ends(latent) if ends is None else ends
        other = np.where(latent.is_row, np.inf, 0.0)
        return Bounds(
            latent.shared(latent.cholesky.covariance),
            np.where(latent.is_seen, lower, -other),
            np.where(latent.is_seen, upper, other),
        )

    def differentiate(
        self, latent: Latent, ends: Array | None = None
    ) -> tuple[Array, Bounds]:
        """Return each subject's log-likelihood, and its derivatives in what `bounds` gives."""

        def of_chunk(sweep: Sweep, undo: Array) -> list[Array]:
            return [
                sweep.log_likelihood,
                *sweep.gradient().take(np.arange(len(undo)), undo),
            ]

        value, *gradient = self._sweep(
            latent,
            of_chunk,
            self.resolution or _FIRST_POINTS,
            bounds=self.bounds(latent, ends),
        )
        return value + _padding(latent), Bounds(*gradient)

    def values(self, latent: Latent, ends: Array | None = None) -> Array:
        (value,) = self._sweep(
            latent,
            lambda sweep, _: [sweep.log_likelihood],
            self.resolution or _FIRST_POINTS,
            bounds=self.bounds(latent, ends),
        )
        return value + _padding(latent)

    def residuals(self, latent: Latent, rng: np.random.Generator) -> Array:
        # A vector that is drawn given the responses has the model's own distribution.
        whitener = latent.shared(latent.cholesky.whitener)
        return np.vecdot(whitener, self.centred(latent, rng)[:, None])

    def centred(self, latent: Latent, rng: np.random.Generator) -> Array:
        return self.normal_vectors(latent, rng, 1)[0]

    def normal_vectors(
        self, latent: Latent, rng: np.random.Generator, count: int
    ) -> Array:
        """Draw (count, n, m) centred normal vectors, given what is seen."""
        if not latent.is_seen.any():
            noise = rng.standard_normal((count, *latent.linear.shape))
            return np.vecdot(latent.factor, noise[:, :, None])

        def of_chunk(sweep: Sweep, undo: Array) -> list[Array]:
            noise = rng.standard_normal(undo.shape)
            noise[:, sweep.first] = sweep.exact[..., 0]
            noise[:, sweep.own] = sweep.drawn[
                np.arange(len(undo)), :, choose(sweep.shares, rng)
            ]
            return [
                np.take_along_axis(np.vecdot(sweep.root, noise[:, None]), undo, axis=1)
            ]

        return np.array(
            [self._sweep(latent, of_chunk, _FOR_DRAWS, rng)[0] for _ in range(count)]
        )

    def unseen_entries(self, latent: Latent) -> tuple[Array, Array, Array]:
        """Return the weights, centres and variances of each unseen entry's mixture."""
        if not latent.is_seen.any():
            variances = latent.shared(latent.checked_cholesky.variances())[..., None]
            return np.ones((len(variances), 1)), np.zeros(variances.shape), variances

        def of_chunk(sweep: Sweep, undo: Array) -> list[Array]:
            root = np.take_along_axis(sweep.root, undo[..., None], axis=1)
            centres = (
                root[..., sweep.first] @ sweep.exact
                + root[..., sweep.own] @ sweep.drawn
            )
            return [
                sweep.shares,
                centres,
                np.sum(root[..., sweep.own.stop :] ** 2, axis=2, keepdims=True),
            ]

        shares, centres, variances = self._sweep(
            latent, of_chunk, _FOR_FORECASTS, draws_last=True
        )
        return shares, centres, variances

    def n_dimensions(self, model: ResponseModel) -> int:
        return MOST_DIMENSIONS

    def first_resolution(self, model: ResponseModel) -> int:
        return _FIRST_POINTS

    def check_resolution(
        self, model: ResponseModel, resolution: int, most_rows: int
    ) -> None:
        check_limit(
            resolution,
            _MOST_GIVEN,
            f"points={resolution:,} were asked for",
            "Use fewer.",
        )

    def comparison_rules(self, model: ResponseModel) -> list[Self]:
        rules = [copy(self) for _ in range(_N_COMPARISON_RULES)]
        for number, rule in enumerate(rules, 1):
            rule.shift_set = number
        return rules

    def error(self, totals: Array, absolute: Array, squares: Array) -> float:
        """Take the larger of two estimates: from the rules' totals, and from the subjects'."""
        return float(
            max(np.append(totals, 0.0).std(ddof=1), np.sqrt(squares.mean() / 2))
        )

    def raised(self, model: ResponseModel, error: float) -> int | None:
        assert self.resolution is not None
        doublings = math.ceil(
            math.log2(np.clip(np.nan_to_num(error / self.tolerance), 1, 1e6)) / _RATE
        )
        more = min(self.resolution << min(max(doublings, 1), 4), _MOST_POINTS)
        return more if more > self.resolution else None

    def check_dimensions(self, counts: Array, what: str, advice: str) -> None:
        """Refuse a subject with more bounded rows than can be integrated well."""
        request = f"A subject has {counts.max():,} {what} to integrate over"
        check_limit(counts.max(), MOST_DIMENSIONS, request, advice)

    def _sweep(
        self,
        latent: Latent,
        function: Callable[[Sweep, Array], Sequence[Array]],
        n_points: int,
        rng: np.random.Generator | None = None,
        *,
        bounds: Bounds | None = None,
        draws_last: bool = False,
    ) -> list[Array]:
        """Apply a function to the sweep of each chunk, and to its entries' places."""
        bounds = self.bounds(latent) if bounds is None else bounds
        order, counts, tilts = self._choices(latent, bounds)
        shifts = self._shifts(latent)

        def of_chunk(n_exact: int, size: int, subjects: Array) -> Sequence[Array]:
            if rng is None and not draws_last:
                points, weights = quasi_random(n_points, size, shifts[subjects])
            else:
                points = quasi_random(n_points, max(size, 3), shifts[subjects])[0][
                    :size
                ]
                points = points if rng is None else rng.uniform(1e-15, 1, points.shape)
                weights = np.full(n_points, 1 / n_points)
            own = bounds.take(subjects, order[subjects])
            sweep = Sweep(own, n_exact, tilts[subjects, :size], points, weights)
            return function(sweep, np.argsort(order[subjects], axis=1))

        return _by_counts(of_chunk, counts, n_points, order.shape[1])

    def _choices(self, latent: Latent, bounds: Bounds) -> tuple[Array, Array, Array]:
        """Return what `_choose` gives at the anchor, which is found once for each anchor."""
        if self.anchor is None:
            return _choose(bounds)
        last = latent.batch.last_integrals
        if "choices" not in last or last["choices"][0] is not self.anchor:
            frozen = self.bounds(replace(latent, params=self.anchor))
            last["choices"] = self.anchor, _choose(frozen)
        return last["choices"][1]

    def _shifts(self, latent: Latent) -> Array:
        """Shift each subject's points by a function of its own rows, whatever its label."""
        batch, size = latent.batch, latent.batch.rows.shape[1]
        rng = np.random.default_rng(self.shift_set)
        columns = combine(rng.uniform(1, 9, len(batch.mean)), batch.mean)
        rows = latent.by_subject(columns + np.arcsinh(batch.response))
        key = rows @ (7 + np.sqrt(np.arange(size) + 2.0))
        return (key[:, None] + 1) * np.random.default_rng([1, self.shift_set]).uniform(
            1, 9, max(size, 3)
        )


def _choose(bounds: Bounds) -> tuple[Array, Array, Array]:
    """Return the entries' order, the numbers of exact and of bounded ones, and the tilts."""
    order, kinds = genz_order(bounds), bounds.kinds
    counts = np.column_stack([np.sum(kinds == 0, axis=1), np.sum(kinds == 1, axis=1)])
    most = counts[:, 1].max()

    def of_chunk(n_exact: int, size: int, subjects: Array) -> list[Array]:
        tilts = minimax_tilts(bounds.take(subjects, order[subjects]), n_exact, size)
        return [np.pad(tilts, [(0, 0), (0, most - size)])]

    return order, counts, _by_counts(of_chunk, counts, 1, order.shape[1])[0]


def _by_counts(
    function: Callable[[int, int, Array], Sequence[Array]],
    counts: Array,
    n_points: int,
    n_rows: int,
) -> list[Array]:
    """Apply a function to chunks of subjects who have the same `counts` of entries."""
    members, groups = [], []
    codes = counts @ [n_rows + 1, 1]
    for code in np.unique(codes):
        n_exact, size = divmod(code, n_rows + 1)
        members.append(np.flatnonzero(codes == code))
        width = max(size * n_points, n_rows**2)
        with np.errstate(all="ignore"):
            groups.append(
                in_chunks(partial(function, n_exact, size), members[-1], width)
            )
    places = np.argsort(np.concatenate(members))
    return [np.concatenate(each)[places] for each in zip(*groups, strict=True)]


def _padding(latent: Latent) -> Array:
    """Return what takes the padding's density out of each subject's log-likelihood."""
    return np.sum(~latent.is_row, axis=1) * LOG_2PI / 2
