"""Adaptive Gauss-Hermite quadrature over standard normal effects, with its exact gradient.

The nodes are centred on each subject's mode and scaled by the curvature there, so they move
with the parameters. The gradient of the approximation is therefore not quite the posterior
mean of the integrand's gradient. The difference is a combination of that gradient's first and
second derivatives at the mode, which a few more nodes with signed weights supply.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from jmcm.core.triangular import diagonal, invert_lower
from jmcm.structures.tangents import lower_half
from jmcm.typing import Array

_MOST_STEPS = 100
# A last Newton step leaves about its square. A rule of a few nodes hardly depends on its
# centre, but Laplace's approximation does.
_LAST_STEP, _LAST_STEP_OF_LAPLACE, _FEW_NODES = 2e-4, 1e-7, 3
_LONGEST_STEP = 3.0
_SHORT, _DIFFERENCE = 1e-5, 1e-3  # steps of the first and of the second differences
_LEAST_CURVATURE = 0.05
_USUAL_MODE = 5.0  # beyond which a mode is no good start for the next search
# By the number of effects: the first number of nodes, how it is raised, and its cap.
_FIRST, _GROWTH, _MOST = (
    (1, 7, 5, 4),
    ((1, 0), (1.5, 4), (1.35, 3), (1.25, 2)),
    (1, 210, 60, 21),
)
MOST_EFFECTS = len(_MOST) - 1


class AtNodes(NamedTuple):
    """The log-likelihood of n subjects, given each of K values of their q effects.

    Attributes
    ----------
    value : (n, K) ndarray
    slope : (n, q, K) ndarray
        Its derivative in the effects.
    pull : callable
        Takes (n, K) weights, and sums the derivatives in all else over the nodes.
    """

    value: Array
    slope: Array
    pull: Callable[[Array], list[Array]]


Integrand: TypeAlias = Callable[[Array], AtNodes]


@dataclass(frozen=True)
class Quadrature:
    """A rule that has been adapted to some subjects.

    Attributes
    ----------
    mode : (n, q, 1) ndarray
    root : (n, q, q) ndarray
        R, such that the nodes are the mode plus R times the `standard` ones.
    nodes : (n, q, K) ndarray
    at_nodes : AtNodes
        The integrand there, and then at any points near the mode that `gradient` needs.
    shares : (n, K) ndarray
        The posterior probability of each node.
    widening : float
        Multiplies the steps of the differences, for an integrand that has fewer exact digits.
    """

    integrand: Integrand
    mode: Array
    root: Array
    standard: Array
    nodes: Array
    at_nodes: AtNodes
    shares: Array
    log_integral: Array
    widening: float

    @classmethod
    def of(
        cls,
        integrand: Integrand,
        start: Array,
        n_nodes: int,
        widening: float = 1.0,
        *,
        for_gradient: bool = False,
    ) -> Self:
        """Adapt a rule, searching for the modes from an (n, q, 1) start.

        If it is `for_gradient`, a rule for one effect saves a call of the integrand.
        """
        n_effects = start.shape[1]
        last_step = _LAST_STEP if n_nodes >= _FEW_NODES else _LAST_STEP_OF_LAPLACE
        adapt = _adapt_to_one if n_effects == 1 else _adapt_to_several
        mode, root = adapt(integrand, start, last_step, 10 * _SHORT * widening)
        standard, log_weights = _rule(n_nodes, n_effects)
        points = nodes = mode + root @ standard
        if for_gradient and n_effects == 1:
            near = _near(mode, _DIFFERENCE * widening * root)
            points = np.concatenate([nodes, near], axis=2)
        at_nodes = integrand(points)
        values = at_nodes.value[:, : len(log_weights)]
        logs = values - np.sum(nodes**2, axis=1) / 2 + log_weights
        largest = logs.max(axis=1, keepdims=True)
        shares = np.exp(logs - largest)
        total = shares.sum(axis=1, keepdims=True)
        log_integral = (largest + np.log(total))[:, 0] + np.log(diagonal(root)).sum(
            axis=1
        )
        return cls(
            integrand,
            mode,
            root,
            standard,
            nodes,
            at_nodes,
            shares / total,
            log_integral,
            widening,
        )

    @property
    def next_start(self) -> Array:
        """Where to search for the modes at the next parameters."""
        return np.where(np.abs(self.mode) < _USUAL_MODE, self.mode, 0.0)

    def gradient(self) -> list[Array]:
        """Differentiate `log_integral` in whatever the integrand's `pull` covers."""
        _, size, n_nodes = self.nodes.shape
        if not size:
            return self.at_nodes.pull(self.shares)
        slope, near_slope = (
            self.at_nodes.slope[..., :n_nodes],
            self.at_nodes.slope[..., n_nodes:],
        )
        # How the sum changes as the nodes shift and stretch. Both vanish if it is exact.
        weighted = self.root.mT @ (slope - self.nodes) * self.shares[:, None]
        stretch = weighted @ self.standard.T + np.eye(size)
        if size == 1:
            sizes, axes = _finite(stretch[:, 0]) / 2, np.ones(stretch.shape)
        else:
            half = lower_half(stretch.mT)
            sizes, axes = np.linalg.eigh(_finite(half + half.mT) / 2)
        step, near = _DIFFERENCE * self.widening, None
        if not near_slope.size:
            near = self.integrand(_near(self.mode, step * self.root @ axes))
            near_slope = near.slope
        at_mode = -2 * sizes.sum(axis=1, keepdims=True)
        bends = np.concatenate([sizes, sizes, at_mode], axis=1) / step**2
        shift = (
            weighted.sum(axis=2, keepdims=True)
            + self.root.mT @ near_slope @ bends[..., None]
        )
        along = (axes.mT @ shift)[..., 0] / (2 * step)
        weights = bends + np.concatenate([along, -along, 0 * at_mode], axis=1)
        if near is None:
            return self.at_nodes.pull(np.concatenate([self.shares, weights], axis=1))
        return list(map(np.add, self.at_nodes.pull(self.shares), near.pull(weights)))

    def draw(self, rng: np.random.Generator) -> Array:
        """Choose one node for each subject, by its posterior probability."""
        return choose(self.shares, rng)


def choose(shares: Array, rng: np.random.Generator) -> Array:
    """Draw an index for each row of (n, K) probabilities."""
    below = np.cumsum(shares, axis=1)[:, :-1]
    return np.sum(below < rng.random((len(shares), 1)), axis=1)


def first_nodes(n_effects: int) -> int:
    """Return the number of nodes for each effect with which a fit begins."""
    return _FIRST[n_effects]


def more_nodes(n_nodes: int, n_effects: int) -> tuple[int, bool]:
    """Return the next number of nodes, and whether a fit may use that many by default."""
    factor, extra = _GROWTH[n_effects]
    more = int(factor * n_nodes) + extra
    return more, more <= _MOST[n_effects]


@lru_cache(maxsize=16)
def _rule(n_nodes: int, n_effects: int) -> tuple[Array, Array]:
    """Return the (q, K) nodes, and log weights that take out the normal's own kernel."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    nodes, weights = nodes[weights > 0], weights[weights > 0]
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    places = np.indices([len(nodes)] * n_effects).reshape(
        n_effects, len(nodes) ** n_effects
    )
    return nodes[places], logs[places].sum(axis=0)


def _near(mode: Array, steps: Array) -> Array:
    """Return the points of the central differences about the mode."""
    return mode + np.concatenate([steps, -steps, 0 * mode], axis=2)


def _adapt_to_one(
    integrand: Integrand, start: Array, last_step: float, spacing: float
) -> tuple[Array, Array]:
    """Return the mode and the root for one effect, by Halley's method.

    Three slopes give the curvature and its derivative, which carries it over the last step.
    """
    mode, probes = start[:, 0, 0], np.array([0.0, spacing, -spacing])
    best, curvature = np.full(len(mode), -np.inf), np.ones(len(mode))
    step, skew = np.zeros((2, len(mode)))
    for _ in range(_MOST_STEPS):
        trial = mode + step
        value, slope, _ = integrand(trial[:, None, None] + probes)
        here, above, below = slope[:, 0].T
        reached = value[:, 0] - trial**2 / 2
        is_better = reached >= best - 1e-11 * np.abs(best) - 1e-11
        # Only a random scale is not concave everywhere.
        bend = np.maximum(1 + _finite(below - above) / (2 * spacing), _LEAST_CURVATURE)
        in_bend = _finite(2 * here - above - below) / spacing**2
        newton = (here - trial) / bend
        halley = newton / _within(1 + newton * in_bend / (2 * bend), 0.5, 2.0)
        halley = _within(halley, -_LONGEST_STEP, _LONGEST_STEP)
        found = trial, reached, bend, in_bend, halley
        mode, best, curvature, skew, step = (
            found
            if is_better.all()
            else np.where(is_better, found, (mode, best, curvature, skew, step / 2))
        )
        if not (np.abs(step) > last_step).any():
            break
    curvature = np.maximum(curvature + skew * step, _LEAST_CURVATURE)
    return (mode + step)[:, None, None], 1 / np.sqrt(curvature)[:, None, None]


def _adapt_to_several(
    integrand: Integrand, start: Array, last_step: float, spacing: float
) -> tuple[Array, Array]:
    """Return the mode and the root for any other number of effects."""
    mode, axes = _find_mode(integrand, start, last_step), np.eye(start.shape[1])
    slope = integrand(mode + spacing * np.hstack([axes, -axes])).slope
    above, below = np.split(slope, 2, axis=2)
    lower = np.linalg.cholesky(_curvature((above - below) / (2 * spacing)))
    return mode, invert_lower(lower).mT


def _find_mode(integrand: Integrand, mode: Array, last_step: float) -> Array:
    """Maximize each subject's posterior by Newton's method, halving any step that loses."""
    size = mode.shape[1]
    probes = np.hstack([np.zeros((size, 1)), _SHORT * np.eye(size)])
    best, step = np.full((len(mode), 1, 1), -np.inf), np.zeros(mode.shape)
    for _ in range(_MOST_STEPS * bool(size)):
        trial = mode + step
        value, slope, _ = integrand(trial + probes)
        reached = (value[:, :1] - np.sum(trial**2, axis=1) / 2)[..., None]
        is_better = reached >= best - 1e-11 * np.abs(best) - 1e-11
        curvature = _curvature((slope[..., 1:] - slope[..., :1]) / _SHORT)
        newton = np.linalg.solve(curvature, slope[..., :1] - trial)
        newton /= np.maximum(
            np.abs(newton).max(axis=1, keepdims=True) / _LONGEST_STEP, 1
        )
        mode, best = (
            np.where(is_better, trial, mode),
            np.where(is_better, reached, best),
        )
        step = np.where(is_better, newton, step / 2)
        if not (np.abs(step) > last_step).any():
            break
    return mode + step


def _curvature(changes: Array) -> Array:
    """Return the posterior's negative Hessian, given the changes in the likelihood's slope."""
    size = changes.shape[1]
    curvature = np.eye(size) - _finite(changes + changes.mT) / 2
    # Where one direction is vastly curved, the error of the differences must not swamp another.
    largest = np.abs(curvature).max(axis=(1, 2), keepdims=True, initial=0.0)
    excess = np.maximum(largest * 1e-7 - 1, 0)
    return curvature + excess * np.eye(size)


def _finite(values: Array) -> Array:
    """Replace what is not finite by 0, at a fraction of the cost of `np.nan_to_num`."""
    return np.where(np.isfinite(values), values, 0.0)


def _within(values: Array, least: float, most: float) -> Array:
    """Clip without the overhead of `np.clip`."""
    return np.minimum(np.maximum(values, least), most)
