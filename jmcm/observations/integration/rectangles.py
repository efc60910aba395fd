"""The likelihood of a normal vector of which some entries are exact, and others are bounded.

The bounded entries lie in a rectangle, whose probability is found by Genz's (1992) sequential
conditioning on fixed quasi-random points. A reverse sweep differentiates that approximation
itself, so that an optimizer sees one smooth function.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jmcm.core.triangular import diagonal, embed_diagonal, invert_lower
from jmcm.structures.tangents import lower_half
from jmcm.typing import Array

MOST_DIMENSIONS = 40
_TILT_STEPS = 20
_FAR = -30.0  # beyond this normal score, probabilities are handled as logarithms
_LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


class Bounds(NamedTuple):
    """What is known of n centred normal vectors with m entries.

    Attributes
    ----------
    covariance : (n, m, m) ndarray
    lower, upper : (n, m) ndarray
        Equal for an exact entry, and both infinite for an entry that is not seen.
    """

    covariance: Array
    lower: Array
    upper: Array

    @property
    def kinds(self) -> Array:
        """0 for an exact entry, 1 for a bounded one, and 2 for one that is not seen."""
        return (self.lower != self.upper) * 1 + (
            np.isinf(self.lower) & np.isinf(self.upper)
        )

    def take(self, subjects: Array, order: Array) -> "Bounds":
        """Keep some vectors, each with its entries in its own order."""
        rows = subjects[:, None], order
        cells = subjects[:, None, None], order[:, :, None], order[:, None]
        return Bounds(self.covariance[cells], self.lower[rows], self.upper[rows])


def truncated(lower: Array, upper: Array, shares: Array) -> tuple[Array, Array]:
    """Return an interval's log probability, and the quantiles of the normal within it."""
    is_above = lower > -upper
    low, high, below, mass = _in_lower_tail(lower, upper)
    if is_mirrored := is_above.any():
        shares = np.abs(is_above - shares)
    with np.errstate(all="ignore"):
        log_mass = _log_mass(low, high, mass)
        quantiles = special.ndtri(below + shares * mass)
        if (is_far := high < _FAR).any():
            logs = np.logaddexp(special.log_ndtr(low), np.log(shares) + log_mass)
            quantiles = np.where(is_far, special.ndtri_exp(logs), quantiles)
    return log_mass, quantiles * (1.0 - 2.0 * is_above) if is_mirrored else quantiles


def log_probability(lower: Array, upper: Array) -> Array:
    """Return an interval's log probability alone."""
    low, high, _, mass = _in_lower_tail(lower, upper)
    with np.errstate(all="ignore"):
        return _log_mass(low, high, mass)


def _in_lower_tail(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Mirror an interval to keep its digits. Give its ends, and the mass below and within."""
    if (lower == -np.inf).all():  # the usual case, which needs half the work
        return lower, upper, np.array(0.0), special.ndtr(upper)
    low, high = np.minimum(lower, -upper), np.minimum(upper, -lower)
    below = special.ndtr(low)
    return low, high, below, special.ndtr(high) - below


def _log_mass(low: Array, high: Array, mass: Array) -> Array:
    if not (is_far := high < _FAR).any():
        return np.log(mass)
    top, bottom = special.log_ndtr(high), special.log_ndtr(low)
    return np.where(is_far, top + np.log(-np.expm1(bottom - top)), np.log(mass))


def genz_order(bounds: Bounds) -> Array:
    """Order the entries: the exact, the bounded from the least probable, and the unseen."""
    left, kinds = bounds.covariance.copy(), bounds.kinds.astype(float)
    subjects, mean = np.arange(len(left)), np.zeros(kinds.shape)
    order = np.empty(kinds.shape, dtype=int)
    with np.errstate(all="ignore"):
        for place in range(kinds.shape[1]):
            sd = np.sqrt(np.maximum(diagonal(left), 1e-300))
            lower, upper = (bounds.lower - mean) / sd, (bounds.upper - mean) / sd
            log_mass, middle = truncated(lower, upper, np.array(0.5))
            # Rounding lets the order of the visits decide between equals.
            chance = np.exp(np.nan_to_num(log_mass, nan=0.0) / 50).round(9) / 2
            order[:, place] = chosen = np.argmin(kinds + chance * (kinds == 1), axis=1)
            value = np.where(kinds == 0, lower, middle)[subjects, chosen]
            column = left[subjects, :, chosen] / sd[subjects, chosen, None]
            mean += column * value[:, None]
            left -= column[:, :, None] * column[:, None]
            kinds[subjects, chosen] = np.inf
    return order


def minimax_tilts(bounds: Bounds, n_exact: int, size: int) -> Array:
    """Return the (n, size) means from which the bounded entries are best drawn (Botev, 2017).

    Any means give an unbiased estimate. These keep its relative error small far in the tails.
    """
    if size < 3:
        return np.zeros((len(bounds.lower), size))
    root, _, lower, upper = _given_exact(bounds, n_exact, size)
    block = root[:, n_exact : n_exact + size, n_exact : n_exact + size]
    unit, ends = (
        block / diagonal(block)[..., None],
        np.array([lower, upper]) / diagonal(block),
    )
    coupling, means = unit @ unit.mT - np.eye(size), np.zeros(lower.shape)
    # Newton's method for the means of the truncated normals.
    for _ in range(_TILT_STEPS):
        low, high = moved = ends - np.vecdot(coupling, means[:, None])
        log_mass = log_probability(low, high)
        densities = np.exp(-(moved**2) / 2 - _LOG_ROOT_2PI - log_mass)
        found, at_ends = (
            densities[0] - densities[1],
            densities * np.nan_to_num(moved, posinf=0, neginf=0),
        )
        shrinkage = np.clip(
            np.nan_to_num(found**2 + at_ends[1] - at_ends[0]), 0, 1 - 1e-9
        )
        miss = found - means
        if not (np.abs(miss) > 1e-9).any():
            break
        means = (
            means
            + np.linalg.solve(
                np.eye(size) + shrinkage[..., None] * coupling, miss[..., None]
            )[..., 0]
        )
    is_found = np.abs(miss).max(axis=1, keepdims=True) < 0.01
    return np.where(is_found, np.vecdot(unit.mT, means[:, None]) - means, 0.0)


def _given_exact(
    bounds: Bounds, n_exact: int, size: int
) -> tuple[Array, Array, Array, Array]:
    """Return the factor, the whitened exact entries, and the others' bounds given those."""
    root, first, own = (
        np.linalg.cholesky(bounds.covariance),
        slice(n_exact),
        slice(n_exact, n_exact + size),
    )
    exact = np.linalg.solve(root[:, first, first], bounds.lower[:, first, None])
    centre = (root[:, own, first] @ exact)[..., 0]
    return root, exact, bounds.lower[:, own] - centre, bounds.upper[:, own] - centre


def quasi_random(n_points: int, size: int, shifts: Array) -> tuple[Array, Array]:
    """Return (size, n, K) points in the unit cube, and their K weights.

    The last entry's value affects no probability. So one dimension needs a single point, and
    two need an integral over a line, which the tanh-sinh rule gives almost exactly.
    """
    if size < 2:
        return np.full((size, 1, 1), 0.5), np.ones(1)
    if size == 2:
        grid = np.linspace(-3, 3, 61)
        points = special.expit(np.pi * np.sinh(grid))
        weights = points * (1 - points) * np.cosh(grid)
        return np.array([[points], [0 * points + 0.5]]), weights / weights.sum()
    # Each subject has its own shift, so that the subjects' errors do not add up in step.
    # The sum lies in [0, 2), so two folds take its fractional part x to |2x − 1|.
    points = 2 * _sobol(n_points, size)[:, None] + (
        2 * (shifts.T[:size, :, None] % 1) - 2
    )
    np.abs(points, out=points)
    points -= 1
    np.abs(points, out=points)
    return np.clip(points, 1e-15, 1 - 1e-15, out=points), np.full(
        n_points, 1 / n_points
    )


@lru_cache(maxsize=MOST_DIMENSIONS)
def _sobol(n_points: int, size: int) -> Array:
    points = scipy.stats.qmc.Sobol(size, seed=0).random_base2(
        math.ceil(math.log2(n_points))
    )
    # In order, the points let the processor predict the branches of the normal's functions.
    points = points[:n_points]
    return np.ascontiguousarray(points[np.argsort(points[:, 0])].T)


class Sweep:
    """One pass over vectors that have `n_exact` exact entries, followed by the bounded ones.

    Attributes
    ----------
    root : (n, m, m) ndarray
        The Cholesky factor L, with the vector equal to Lz.
    exact : (n, n_exact, 1) ndarray
    drawn : (n, d, K) ndarray
        The z of the exact entries, and of the d bounded ones at each point.
    shares : (n, K) ndarray
        The weight of each point, given what is known.
    log_likelihood : (n,) ndarray

    The likelihood and its gradient do not need the last entry, which is drawn on request.
    """

    def __init__(
        self, bounds: Bounds, n_exact: int, tilts: Array, points: Array, weights: Array
    ) -> None:
        self.root, self.exact, lower, upper = _given_exact(bounds, n_exact, len(points))
        self.first, self.own = slice(n_exact), slice(n_exact, n_exact + len(points))
        self.points, first, own, pivots = (
            points,
            self.first,
            self.own,
            diagonal(self.root),
        )
        # An entry that is bounded below only is mirrored, so that it is bounded above.
        self.sign = np.where(np.isinf(upper), -1.0, 1.0)
        self.lower = np.where(self.sign < 0, -upper, lower)
        upper = np.where(self.sign < 0, -lower, upper)
        self.block = self.root[:, own, own] * self.sign[:, :, None] * self.sign[:, None]
        self.mirrored = np.zeros((len(upper), len(points), len(weights)))
        self.tilts = (tilts * self.sign)[..., None]
        self.tilts[:, -1:] = 0.0  # as the minimax tilt of the last entry is
        self.steps: list[tuple[Array, Array, Array]] = []
        logs = np.zeros((len(upper), len(weights))) + np.log(weights)
        for j, shares in enumerate(points):
            mean = (
                (self.block[:, j, None, :j] @ self.mirrored[:, :j])[:, 0] if j else 0.0
            )
            pivot, tilt = self.block[:, j, j, None], self.tilts[:, j]
            mean = mean / pivot + tilt
            is_open = np.isinf(self.lower[:, j]).all()
            low = (
                np.array(-np.inf) if is_open else self.lower[:, j, None] / pivot - mean
            )
            high = upper[:, j, None] / pivot - mean
            if j < len(points) - 1:
                log_mass, drawn = truncated(low, high, shares)
                np.add(drawn, tilt, out=self.mirrored[:, j])
            else:
                log_mass = log_probability(low, high)
            logs += log_mass
            self.steps.append((low, high, log_mass))
        logs -= (self.tilts.mT @ self.mirrored)[:, 0] - np.sum(
            self.tilts**2, axis=1
        ) / 2
        largest = logs.max(axis=1, keepdims=True)
        self.shares = np.exp(logs - largest)
        total = self.shares.sum(axis=1, keepdims=True)
        self.shares /= total
        density = self.exact[..., 0] ** 2 / 2 + np.log(pivots[:, first]) + _LOG_ROOT_2PI
        self.log_likelihood = (largest + np.log(total))[:, 0] - density.sum(axis=1)

    @cached_property
    def drawn(self) -> Array:
        drawn = self.mirrored.copy()
        if self.steps:
            low, high, _ = self.steps[-1]
            drawn[:, -1] = truncated(low, high, self.points[-1])[1]
        drawn *= self.sign[..., None]
        return drawn

    def gradient(self) -> Bounds:
        """Differentiate `log_likelihood`. An exact entry counts as an upper bound."""
        first, own, root = self.first, self.own, self.root
        in_root, in_ends = np.zeros(root.shape), np.zeros((2, *root.shape[:2]))
        in_block, in_low, in_high = self._reverse()
        in_root[:, own, own] = in_block * self.sign[:, :, None] * self.sign[:, None]
        in_ends[:, :, own] = np.where(
            self.sign < 0, [-in_high, -in_low], [in_low, in_high]
        )
        in_centre = -in_ends[:, :, own, None].sum(axis=0)
        in_root[:, own, first] = in_centre @ self.exact.mT
        in_exact = np.linalg.solve(
            root[:, first, first].mT, root[:, own, first].mT @ in_centre - self.exact
        )
        in_ends[1, :, first] = in_exact[..., 0]
        in_root[:, first, first] = -in_exact @ self.exact.mT
        diagonal(in_root)[:, first] -= 1 / diagonal(root)[:, first]
        inverse = invert_lower(root)
        half = inverse.mT @ lower_half(root.mT @ np.tril(in_root)) @ inverse
        return Bounds((half + half.mT) / 2, *in_ends)

    def _reverse(self) -> tuple[Array, Array, Array]:
        """Return the derivatives in the mirrored block of the factor, and in its two bounds."""
        in_means = np.zeros(self.mirrored.shape)
        in_low, in_high, in_pivots = np.zeros((3, *self.sign.shape))
        for j, (low, high, log_mass) in reversed(list(enumerate(self.steps))):
            pivot, point = self.block[:, j, j, None], self.points[j]
            tilt = self.tilts[:, j]
            at_high = at_low = self.shares
            if j < len(self.steps) - 1:
                # The derivative in this entry's uniform value, times its interval's mass.
                later = (self.block[:, None, j + 1 :, j] @ in_means[:, j + 1 :])[:, 0]
                later -= tilt * self.shares
                later /= _density_over(self.mirrored[:, j] - tilt, log_mass)
                at_high = later * point
                at_high += self.shares
                at_low = np.subtract(at_high, later, out=later)
            ends = [(high, at_high, 1 / pivot[:, 0], in_high)]
            if low.ndim:
                ends.append((low, at_low, -1 / pivot[:, 0], in_low))
            for end, factor, scale, total in ends:
                if not j:  # the first entry's ends are the same at every point
                    factor = factor.sum(axis=1, keepdims=True)
                in_end = _density_over(end, log_mass)
                in_end *= factor
                total[:, j] = scale * in_end.sum(axis=1)
                # A subject's end is infinite at all of its points or at none.
                moment = np.where(np.isinf(end[:, 0]), 0.0, np.vecdot(in_end, end))
                in_pivots[:, j] -= scale * moment + tilt[:, 0] * total[:, j]
                if j:
                    in_end *= scale[:, None]
                    in_means[:, j] -= in_end
        in_block = np.tril(in_means @ self.mirrored.mT, -1) + embed_diagonal(in_pivots)
        return in_block, in_low, in_high


def _density_over(scores: Array, log_mass: Array) -> Array:
    """Divide the normal density by a probability. The arrays are large, so one is reused."""
    ratio = np.square(scores)
    ratio *= -0.5
    ratio -= log_mass
    ratio -= _LOG_ROOT_2PI
    return np.exp(ratio, out=ratio)
