"""The starts from which to look for a higher maximum of a likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np

from jmcm.observations.model import ResponseModel
from jmcm.solvers.likelihood.near_starts import from_moments
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.risk import has_competing_parts
from jmcm.solvers.likelihood.start import Start
from jmcm.structures.parameters import Search
from jmcm.typing import Array

_SHARE_WITH_LINK = 0.3
_SEED = 0
_MOST_HALVINGS = 5


class Candidate(NamedTuple):
    """A start, and the parameters that are held there while the others first adapt."""

    point: Array
    is_held: Array


class _Scatter(NamedTuple):
    """How far a random start moves each part of the model.

    The `mean` is in residual standard deviations. The `variance` and its `level` are on the
    log scale. For the `dependence` and the `other` blocks, 1 is wide.
    """

    mean: float = 0.0
    variance: float = 0.0
    level: float = 0.0
    dependence: float = 0.0
    other: float = 0.0


_USUAL = (
    _Scatter(dependence=0.25, other=0.25),
    _Scatter(mean=1.5),
    _Scatter(dependence=1.0, other=1.0),
    _Scatter(mean=1.0, variance=0.7, dependence=0.5, other=0.5),
    _Scatter(variance=0.3, dependence=0.5, other=0.5),
    _Scatter(mean=0.75, variance=0.5, dependence=0.2, other=0.2),
)
# Random effects keep the covariance regular even where the residuals' part is nearly singular.
# The highest maxima often lie there, with a low variance and an extreme dependence.
_IF_COMPETING = (
    _Scatter(mean=1.0, variance=0.5, dependence=0.2),
    _Scatter(level=-3.0, dependence=3.0),
    _Scatter(mean=0.3, level=-2.0, dependence=0.5, other=0.7),
    _Scatter(dependence=1.0),
    _Scatter(mean=1.0, variance=1.0, level=-2.0, dependence=0.2),
    _Scatter(mean=0.3, variance=0.5, dependence=1.0, other=0.7),
    _Scatter(mean=0.3, variance=1.5, level=-3.0, other=0.7),
    _Scatter(mean=0.5, variance=1.0, level=-2.0, dependence=3.0, other=0.7),
)
_NEARBY = (
    _Scatter(mean=0.75, variance=0.5, dependence=0.2),
    _Scatter(mean=0.3, level=-2.0, other=0.7),
    _Scatter(variance=1.0, dependence=0.7),
)
# The multiples of a maximum's dependence curve that are tried.
_STRETCHES = (3.0, -2.0, 5.0, 1.7)


@dataclass(frozen=True)
class OtherStarts:
    """Seeded starts for a likelihood, apart from the usual one."""

    likelihood: Likelihood
    start: Start
    rng: np.random.Generator = field(
        default_factory=lambda: np.random.default_rng(_SEED)
    )

    @cached_property
    def box(self) -> Search:
        return self.start.searches(self.likelihood.problem)[-1]

    @property
    def model(self) -> ResponseModel:
        return self.likelihood.problem.model

    def distant(self) -> Iterator[Candidate]:
        """Yield the nested models, and then random points without end."""
        plain = self.box.starts[0]
        yield from _nested(self.model, plain)
        for scatter in cycle(
            _IF_COMPETING if has_competing_parts(self.model) else _USUAL
        ):
            yield self._scattered(plain, scatter)

    def about(self, maximum: Array) -> Iterator[Candidate]:
        """Yield distortions of a maximum, and then random points near it without end."""
        if has_competing_parts(self.model):
            constant = self.start.constant
            own = maximum[self.model.slices["dependence"]]
            independent = self.model.structure.neutral * constant
            yield self._stretched(maximum, independent, -1.0)
            flat = (self.start.average @ own) * constant
            for factor in _STRETCHES * (len(own) > 1):
                yield self._stretched(maximum, flat, factor)
        for scatter in cycle(_NEARBY):
            yield self._scattered(maximum, scatter)

    def _stretched(self, centre: Array, pivot: Array, factor: float) -> Candidate:
        """Stretch the dependence away from a `pivot`, and lower the variance to match.

        This steps over the singular covariances that can wall off a higher maximum.
        """
        point, is_held = centre.copy(), np.zeros(len(centre), dtype=bool)
        part = self.model.slices["dependence"]
        point[part], is_held[part] = pivot + factor * (centre[part] - pivot), True
        point[self.model.slices["variance"]] -= np.log(factor**2) * self.start.level
        return Candidate(point, is_held)

    def _scattered(self, centre: Array, scatter: _Scatter) -> Candidate:
        model, start, rng = self.model, self.start, self.rng
        point, is_held = centre.copy(), np.zeros(len(centre), dtype=bool)
        sd = np.sqrt(start.resid_variance)
        if model.link is not None:  # the residuals are then on another scale
            sd = _SHARE_WITH_LINK * np.sqrt(start.linear_variance)
        sizes = (
            scatter.mean * sd * self.likelihood.problem.scales.mean,
            scatter.variance,
        )
        for name, spread in zip(("mean", "variance"), sizes, strict=True):
            point[model.slices[name]] += spread * rng.standard_normal(
                model.widths[name]
            )
        point[model.slices["variance"]] += scatter.level * start.level
        for name, block in model.blocks.items():
            part = model.slices[name]
            size = scatter.dependence if name == "dependence" else scatter.other
            point[part] = block.scatter(
                point[part], self.box.lower[part], self.box.upper[part], size, rng
            )
        if model.structure.owns_variances:
            point = from_moments(self.likelihood, point)
        elif not model.structure.has_formula:
            point = self._positive_definite(point, centre)
        # A mean that was moved alone would fall straight back to least squares.
        is_held[model.slices["mean"]] = scatter == _Scatter(mean=scatter.mean)
        return Candidate(point, is_held)

    def _positive_definite(self, point: Array, centre: Array) -> Array:
        """Move a point's correlations towards those of `centre` until they are valid."""
        part = self.model.slices["dependence"]
        for _ in range(_MOST_HALVINGS):
            if np.isfinite(self.likelihood.value(point)):
                break
            point[part] = (point[part] + centre[part]) / 2
        return point


def _nested(model: ResponseModel, plain: Array) -> Iterator[Candidate]:
    """Yield the models without the random effects, or with a shorter formula.

    A formula keeps only its first column, or loses only its last. The conditioned columns are
    orthogonalized in order, so zeros at the end drop the user's own last columns.
    """
    places = np.arange(len(plain))
    dropped = [
        places[model.slices[name]]
        for name in ("random", "cluster")
        if name in model.slices
    ]
    formulas = ["variance"] * (not model.structure.owns_variances)
    formulas += ["dependence"] * model.structure.has_formula
    for columns in (places[model.slices[name]] for name in formulas):
        dropped += [columns[1:], *[columns[-1:]] * (len(columns) > 2)]
    for part in filter(len, dropped):
        is_held = np.isin(places, part)
        yield Candidate(np.where(is_held, 0.0, plain), is_held)
