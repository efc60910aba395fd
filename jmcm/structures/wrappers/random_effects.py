"""Random effects of the subject: Σᵢ = ZᵢGZᵢ' plus the covariance of any structure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.stacks import as_rows, gram, multiply, outer, row_products
from jmcm.core.stats import PanelStats
from jmcm.core.symmetric import block_diagonal
from jmcm.core.triangular import below_diagonal, diagonal, identity
from jmcm.exceptions import FitError
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.parameters import (
    Chart,
    IntervalScale,
    LogitScale,
    LogScale,
    ParameterBlock,
    Search,
)
from jmcm.structures.tangents import Tangents, lower_half
from jmcm.typing import Array

# Shares of the residual variance from which to start: the first effect's, and the others'.
_STARTS = ((0.5, 0.1), (0.05, 0.01))
# A scatter below the least leaves the effects alone. A wider one rescales their variances.
_LEAST_SCATTER, _LOG_FACTORS = 0.3, (-4.5, 1.5)

_INSIDE = 1e-10  # a variance that is too small to matter on the scale of a link

# From this size of a batch, the information is quicker as the residuals' less what the effects
# take from it. That difference loses digits where it keeps less than the least share.
_MANY_CELLS, _LEAST_KEPT = 3000, 1e-4

#: The name of the random effect in the variance, and the variance from which it starts.
SCALE, _SCALE_START = "log variance", 0.3


class RandomEffects(ParameterBlock):
    """G, fitted as L D L' with L unit lower triangular and D at least zero.

    A singular G then lies on a bound, which the search can reach exactly. Users see
    standard deviations and correlations.

    Parameters
    ----------
    names : sequence of str
    blocks : ndarray
        A number for each effect. Those with different numbers are independent.
    conditioner : ndarray
        T, such that the effects are fitted with the design ZT.
    """

    def __init__(self, names: Sequence[str], blocks: Array, conditioner: Array) -> None:
        self.names, self.conditioner = list(names), conditioner
        self.below = np.nonzero(np.tril(blocks[:, None] == blocks, -1))
        self.blocks, self.size = blocks, len(names)
        self.param_names = (
            *(f"sd({name})" for name in names),
            *(f"corr({names[k]}, {names[j]})" for j, k in np.transpose(self.below)),
        )

    def root(self, params: Array) -> Array:
        """Return a square root of G, in the basis of the fit."""
        return self._unit(params) * np.sqrt(np.maximum(params[: self.size], 0.0))

    def regular_root(self, params: Array) -> Array:
        """Return `root` just inside the boundary, where it has a derivative in D."""
        return self._unit(params) * np.sqrt(
            np.maximum(params[: self.size], 0.0) + _INSIDE
        )

    def gradient_from_root(self, params: Array, in_root: Array) -> Array:
        """Turn (n, q, q) derivatives in `regular_root` into (n, k) ones in the parameters."""
        roots, (j, k) = self.regular_root(params).diagonal(), self.below
        in_pivots = np.sum(in_root * self._unit(params), axis=1) / (2 * roots)
        return np.hstack([in_pivots, in_root[:, j, k] * roots[k] * (params[k] > 0)])

    def changes(self, params: Array) -> Array:
        """Return ∂G for each parameter."""
        columns, (j, k) = self._unit(params).T, self.below
        half = np.zeros((len(params), self.size, self.size))
        half[: self.size] = columns[:, :, None] * columns[:, None, :] / 2
        half[self.size + np.arange(len(j)), j] = columns[k] * params[k, None]
        return half + half.mT

    def covariance(self, params: Array) -> Array:
        """Return G for the user's columns."""
        return gram(self.conditioner @ self.root(params))

    def gradient(
        self, params: Array, design: Array, whitened: Array, n_sharing: int
    ) -> Array:
        """Differentiate the log-likelihood, given the whitened design and residuals."""
        scores = (whitened.mT @ design).reshape(-1, self.size)
        rows = design.reshape(-1, self.size)
        # This is twice the derivative in G.
        excess = scores.T.dot(scores) - n_sharing * rows.T.dot(rows)
        if len(params) == self.size:
            return excess.diagonal() / 2
        unit = self._unit(params)
        moved = excess.dot(unit)
        in_unit = (moved * params[: self.size])[self.below]
        return np.concatenate([np.vecdot(unit.T, moved.T) / 2, in_unit])

    def searches(self, stats: PanelStats, constant: Array) -> list[Search]:
        free = np.full(len(self.below[0]), np.inf)
        starts = [
            np.hstack([first, np.full(self.size - 1, rest), np.zeros(len(free))])
            for first, rest in _STARTS
        ]
        lower = np.append(np.zeros(self.size), -free)
        return [Search(starts, lower, np.full(len(lower), np.inf))]

    def in_units(self, start: Array, variance: float) -> Array:
        return start * np.where(np.arange(len(start)) < self.size, variance, 1.0)

    def extended(self, params: Array) -> Array:
        """Return the parameters that equal those of the first few effects alone."""
        n_given = (math.isqrt(8 * len(params) + 1) - 1) // 2
        extended = np.zeros(len(self.param_names))
        extended[:n_given] = params[:n_given]
        extended[self.size + np.flatnonzero(self.below[0] < n_given)] = params[n_given:]
        return extended

    def scatter(
        self,
        start: Array,
        lower: Array,
        upper: Array,
        size: float,
        rng: np.random.Generator,
    ) -> Array:
        if size < _LEAST_SCATTER:
            return start
        variances = start[0] * np.exp(rng.uniform(*_LOG_FACTORS, self.size))
        return np.append(variances, rng.normal(0, size, len(start) - self.size))

    def escape(self, params: Array, gradient: Callable[[Array], Array]) -> Array | None:
        # Where Dⱼ = 0, column l of L has no effect, and the gradient in Dⱼ is l'Ml.
        columns = self.below[1]
        for j in np.intersect1d(np.flatnonzero(params[: self.size] == 0), columns):
            places = self.size + np.flatnonzero(columns == j)
            probes = np.array(list(product([0.0, 1.0, -1.0], repeat=len(places))))
            probes = probes[np.count_nonzero(probes, axis=1) <= 2]
            trials = np.tile(params, (len(probes), 1))
            trials[:, places] = probes
            vectors = np.column_stack([np.ones(len(probes)), probes])
            slopes = [gradient(trial)[j] for trial in trials]
            form = np.linalg.lstsq(row_products(vectors, vectors), slopes, rcond=None)[
                0
            ]
            values, axes = np.linalg.eigh(form.reshape(len(places) + 1, -1))
            if values[-1] > 1e-6 * np.abs(values).max() and abs(axes[0, -1]) > 1e-4:
                trials[0, places] = axes[1:, -1] / axes[0, -1]
                return trials[0]
        return None

    def smooth_chart(self) -> Chart | None:
        return _CholeskyChart(self.size, self.below[1]) if len(self.below[1]) else None

    def is_undetermined(self, params: Array) -> Array:
        return np.append(np.zeros(self.size, dtype=bool), params[self.below[1]] == 0)

    def on_boundary(self, params: Array, is_held: Array) -> Array:
        is_singular = np.isin(self.blocks, self.blocks[is_held[: self.size]])
        return np.append(
            self.covariance(params).diagonal() == 0, is_singular[self.below[0]]
        )

    def has_z_test(self) -> Array:
        # Zero is inside a correlation's range, but its estimate is far from normal.
        return np.zeros(len(self.param_names), dtype=bool)

    def report(self, params: Array) -> tuple[Array, Array]:
        covariance, (j, k) = self.covariance(params), self.below
        sd = np.sqrt(covariance.diagonal())
        inverse = np.divide(1, sd, out=np.zeros(self.size), where=sd > 0)
        scaled = inverse[:, None] * self.conditioner
        changes = scaled @ self.changes(params) @ scaled.T
        relative = diagonal(changes) / 2  # the change in each log sd
        correlation = np.clip(covariance[j, k] * inverse[j] * inverse[k], -1, 1)
        in_correlation = changes[:, j, k] - correlation * (
            relative[:, j] + relative[:, k]
        )
        return np.append(sd, correlation), np.hstack([relative * sd, in_correlation]).T

    def unreport(self, reported: Array) -> Array:
        sd, correlation = reported[: self.size], np.eye(self.size)
        correlation[self.below] = correlation.T[self.below] = reported[self.size :]
        if (sd < 0).any() or np.linalg.eigvalsh(correlation)[0] < -1e-10:
            raise FitError(
                "The random effects' sd and corr must make a covariance matrix: no sd below "
                "0, and no correlation beyond 1."
            )
        scaled = np.linalg.solve(self.conditioner, np.diag(sd))
        rest = scaled @ correlation @ scaled.T
        unit, pivots, negligible = (
            np.eye(self.size),
            np.zeros(self.size),
            1e-14 * rest.trace(),
        )
        for j in range(self.size):
            if rest[j, j] > negligible:
                pivots[j], unit[j:, j] = rest[j, j], rest[j:, j] / rest[j, j]
                rest = rest - pivots[j] * np.outer(unit[:, j], unit[:, j])
        return np.append(pivots, unit[self.below])

    def interval_scales(self, stats: PanelStats) -> list[IntervalScale]:
        return [LogScale()] * self.size + [LogitScale(-1.0, 1.0)] * len(self.below[0])

    def _unit(self, params: Array) -> Array:
        unit = identity(self.size).copy()
        if len(params) > self.size:
            unit[self.below] = params[self.size :]
        return unit


class EffectsWithScale(RandomEffects):
    """The mean's effects, and a last one of the log variance, which has no units."""

    @classmethod
    def after(cls, effects: RandomEffects | None, is_correlated: bool) -> Self:
        if effects is None:
            return cls([SCALE], np.zeros(1), np.eye(1))
        if is_correlated and len(np.unique(effects.blocks)) > 1:
            raise FitError(
                "The effect in the variance cannot be correlated with effects that are "
                "independent of each other. Write (1 || id) in the variance formula."
            )
        block = effects.blocks[0] if is_correlated else effects.blocks.max() + 1
        conditioner = block_diagonal(effects.conditioner, np.eye(1))
        return cls(
            [*effects.names, SCALE], np.append(effects.blocks, block), conditioner
        )

    def in_units(self, start: Array, variance: float) -> Array:
        start = super().in_units(start, variance)
        start[self.size - 1] = _SCALE_START
        return start


@dataclass(frozen=True)
class _CholeskyChart:
    """The entries of L√D.

    Near a singular G, an entry of D can shrink only while its column of L grows. That valley
    is sharply curved in D and L, and straight in their product.
    """

    size: int
    columns: Array

    def enter(self, params: Array) -> Array:
        pivots = params[: self.size]
        roots = np.sqrt(np.maximum(pivots, 1e-8 * pivots.max()))
        return np.append(roots, params[self.size :] * np.sqrt(pivots)[self.columns])

    def leave(self, point: Array) -> tuple[Array, Array]:
        roots, places = point[: self.size], np.arange(self.size, len(point))
        unit = point[places] / roots[self.columns]
        jacobian = np.diag(np.append(2 * roots, 1 / roots[self.columns]))
        jacobian[places, self.columns] = -unit / roots[self.columns]
        return np.append(roots**2, unit), jacobian

    def settle(self, point: Array) -> Array:
        params = self.leave(point)[0]
        owner = np.append(np.arange(self.size), self.columns)
        variances = np.bincount(owner, point**2)
        return np.where((variances < 1e-8 * variances.max())[owner], 0.0, params)


class WithRandomEffects(Cholesky):
    """C = C₀K, where C₀ is the residuals' factor and KK' = I + UU' for U = C₀⁻¹ZG^½.

    K is a product of one factor for each column of U, and each of those has a closed form. So
    I + UU' is never formed, and no digits are lost where an effect is large.
    """

    def __init__(
        self, residual: Cholesky, batch: Batch, effects: RandomEffects, params: Array
    ) -> None:
        assert batch.random is not None
        self.residual, self.effects, self.params = residual, effects, params
        self.n_sharing, self.design = batch.n_sharing, residual.whiten(batch.random)
        loadings = self.design @ effects.root(params)
        self.steps = [_RankOne.of(loadings[:, :, 0])]
        #: K⁻¹.
        self.undo = self.steps[0].inverse()
        #: A root of I − (KK')⁻¹, in the shape of U.
        self.spread = np.empty(loadings.shape)
        self.spread[:, :, 0] = self.steps[0].direction
        for k in range(1, effects.size):
            step = _RankOne.of((self.undo @ loadings[:, :, k, None])[:, :, 0])
            self.spread[:, :, k] = (step.direction[:, None] @ self.undo)[:, 0]
            self.undo = step.inverse() @ self.undo
            self.steps.append(step)
        self.log_sd = residual.log_sd - np.log(diagonal(self.undo))

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        return reduce(
            np.matmul, (step.factor() for step in self.steps), self.residual.root
        )

    @cached_property
    def whitener(self) -> Array:
        return self.undo @ self.residual.whitener

    def whiten(self, values: Array) -> Array:
        return self.undo @ self.residual.whiten(values)

    def whiten_each(self, stack: Array) -> Array:
        return multiply(self.undo, self.residual.whiten_each(stack))

    def gradient(self, resid: Array, whitened: Array) -> tuple[Array, Array]:
        # The structure's gradient is that at the residuals less the random effects, in
        # expectation: their conditional mean, and further columns for their variance.
        spread = self.spread * math.sqrt(self.n_sharing)
        columns = np.concatenate([self.undo.mT @ whitened, spread], axis=2)
        dual, in_structure = self.residual.gradient(
            self.residual.colour(columns), columns
        )

        design = self.undo @ self.design
        own = self.effects.gradient(self.params, design, whitened, self.n_sharing)
        return dual[:, :, : resid.shape[2]], np.concatenate([in_structure, own])

    def tangents(self) -> Tangents:
        return _EffectTangents(self)


class _EffectTangents(Tangents):
    """The tangents of C₀K, whose information can be summed without forming them."""

    def __init__(self, factor: WithRandomEffects) -> None:
        self.undo, self.spread = factor.undo, factor.spread
        self.residual = factor.residual.tangents()
        self.design = factor.undo @ factor.design
        self.changes = factor.effects.changes(factor.params)

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        half = self.undo @ self.residual.lower @ self.undo.mT.copy()
        own = self.design @ self.changes[:, None] @ self.design.mT.copy()
        return lower_half(np.concatenate([half + half.mT, own]))

    def information(self, weights: Array | None = None) -> Array:
        if weights is not None or "lower" in vars(self) or self.undo.size < _MANY_CELLS:
            return super().information(weights)
        # In the residuals' whitened coordinates, Σ⁻¹ is I − VV' for the spread V.
        size = self.design.shape[2]
        columns = np.concatenate([self.spread, self.undo.mT @ self.design], axis=2)
        moved = self.residual.changes_times(columns)
        forms = columns.mT.copy() @ moved
        whole = self.residual.information()
        kept = whole - gram(moved[..., :size]) + gram(forms[..., :size, :size]) / 2
        if not (kept.diagonal() > _LEAST_KEPT * whole.diagonal()).all():
            return super().information()
        crossed = (
            as_rows(forms[..., size:, size:].sum(axis=1)) @ as_rows(self.changes).T
        )
        products = self.changes[:, None] @ (self.design.mT @ self.design)
        own = as_rows(products) @ as_rows(products.mT).T
        joined, n_kept = block_diagonal(kept, own / 2), len(kept)
        joined[:n_kept, n_kept:], joined[n_kept:, :n_kept] = crossed / 2, crossed.T / 2
        return joined


class _RankOne(NamedTuple):
    """The Cholesky factor of I + uu', for (P, m) vectors u (Gill et al., 1974).

    `after` and `before` are the roots of 1 + Σ u², up to each entry and short of it.
    """

    vectors: Array
    after: Array
    before: Array

    @classmethod
    def of(cls, vectors: Array) -> Self:
        squares = np.ones((len(vectors), vectors.shape[1] + 1))
        np.square(vectors, out=squares[:, 1:])
        roots = np.sqrt(squares.cumsum(axis=1))
        return cls(vectors, roots[:, 1:], roots[:, :-1])

    @property
    def direction(self) -> Array:
        """The v with (I + uu')⁻¹ = I − vv'."""
        return self.vectors / self.after[:, -1:]

    def factor(self) -> Array:
        return _triangle(
            self.vectors,
            self.vectors / (self.after * self.before),
            self.after / self.before,
        )

    def inverse(self) -> Array:
        return _triangle(
            -self.vectors / (self.after * self.before),
            self.vectors,
            self.before / self.after,
        )


def _triangle(rows: Array, columns: Array, on_diagonal: Array) -> Array:
    """Fill lower triangles with outer products, apart from their diagonals."""
    lower = outer(rows[..., None], columns[..., None])
    lower *= below_diagonal(rows.shape[1])
    diagonal(lower)[...] = on_diagonal
    return lower
