"""The covariance models that a search may try, and the steps between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jmcm.design.attendance import count_together
from jmcm.design.design import Design
from jmcm.formula.parsing import as_code
from jmcm.formula.scope import FIRST
from jmcm.solvers.problem import Problem
from jmcm.structures.registry import get_structure

_MOST_VISITS = 12  # for a variance, or a correlation, of each
_MOST_LEVELS = 6

# The formula structures whose variance is that of the response.
_MARGINAL = ("hpc", "pac", "gzt")


class Covariance(NamedTuple):
    """A model, as a choice for each part. An empty one adds no term."""

    structure: str
    first: str = ""
    trend: str = ""
    by: tuple[str, ...] = ()
    decay: str = ""
    extras: tuple[str, ...] = ()
    random: str = ""

    @property
    def has_formula(self) -> bool:
        return get_structure(self.structure).has_formula

    def arguments(self) -> dict[str, str | None]:
        """Spell the model as `joint_model` takes it."""
        variance = " + ".join(filter(None, [self.first, self.trend, *self.by]))
        dependence = " + ".join(filter(None, [*self.extras, self.decay]))
        return {
            "structure": self.structure,
            "variance": variance or "1",
            "dependence": dependence or "1" if self.has_formula else None,
            "random": self.random or None,
        }

    def contains(self, other: "Covariance") -> bool:
        """Return True if another model is this one, or is this one with terms left out."""
        return (
            self.structure == other.structure
            and other.first in ("", self.first)
            and set(other.by) <= set(self.by)
            and set(other.extras) <= set(self.extras)
            and all(
                _spans(getattr(self, part), getattr(other, part))
                for part in ("trend", "decay", "random")
            )
        )


@dataclass(frozen=True)
class CovarianceSpace:
    """The choices for each part of a `Covariance`."""

    structures: list[str]
    first: list[str]
    trend: list[str]
    by: list[str]
    decay: list[str]
    extras: list[str]
    random: list[str]
    surfaces: list[Covariance]

    @classmethod
    def of(cls, design: Design, problem: Problem) -> Self:
        """Choose the candidates that suit the number, spacing and ties of the visits."""
        spec, visits, grid = design.spec, design.visits.only("A search"), design.grid
        time, is_spaced = as_code(spec.description.time), not spec.scale.is_nominal
        has_ties = (np.diff(visits.time)[visits.follows - 1] == 0).any()
        n_times = len(np.unique(visits.time))
        is_short = grid is not None and n_times <= _MOST_VISITS

        structures = ["independence", "exchangeable", *["arma11"] * is_spaced]
        if not has_ties and spec.scale.is_ordered:
            structures += ["ar1"] * is_spaced + ["mcd", "ma", "acd", "hpc"]
            structures += ["ar"] * (grid is not None) + [
                "toeplitz",
                "antedependence",
            ] * is_short
        if grid is not None and not has_ties and n_times <= 2 * _MOST_VISITS:
            together = count_together(grid, {}, grid.place(visits))
            if together.min() >= max(2 * n_times, n_times + 10):
                structures.append("unstructured")

        curves = [f"I({time})" if spec.scale.labels else time]
        curves += [
            f"poly({time}, {degree})" for degree in (2, 3) if degree < n_times - 1
        ]
        first = ["first"] * (FIRST.name not in visits.table.columns)
        in_lag = [
            "lag",
            "log(lag)",
            "poly(lag, 2)",
            "poly(lag, 3)",
            "poly(log(lag), 2)",
        ]
        by_time = ["mid", "I(step == 1):log(lag)", f"I(step == 1):later({time})"]
        categories = [
            name
            for name in dict.fromkeys(spec.description.mean.columns)
            if not len(visits.changes_in(name))
            and len(pd.unique(visits.table.columns[name])) <= _MOST_LEVELS
        ]
        splines = [f"spline({time}, knots=2)"] * (n_times > _MOST_VISITS)
        is_continuous = problem.model.observation.is_continuous
        takes_effects = is_continuous and problem.has_likelihood and not spec.random
        surfaces = [
            Covariance(
                name,
                first=first[0] if first else "",
                trend=f"ps({time})",
                decay=f"ps({variables}, decay=True)",
            )
            for name in ("mcd", "ma")
            for variables in ("lag", f"lag, later({time})")
            if name in structures
            and is_spaced
            and n_times > 3
            and problem.is_normal_or_t
        ]
        space = cls(
            structures=structures,
            first=["", *first],
            trend=["", *(curves + splines) * is_spaced, *[f"C({time})"] * is_short],
            by=[f"C({as_code(name)})" for name in categories],
            decay=["", *in_lag * is_spaced, "I(1 / step)"],
            extras=["I(step == 1)", "I(step == 2)", *first, *by_time * is_spaced],
            random=[""] if not takes_effects else ["", "1", *curves[:2] * is_spaced],
            surfaces=surfaces,
        )
        if is_continuous or problem.model.is_direct:
            return space
        # A discrete likelihood has only latent correlations.
        return replace(space, first=[""], trend=[""], by=[])

    def seeds(self) -> list[Covariance]:
        """List a plain model of each kind."""
        trend, first = self.trend[min(1, len(self.trend) - 1)], self.first[-1]
        decays = [
            decay for decay in self.decay if decay in ("lag", "log(lag)")
        ] or self.decay
        seeds = []
        for name in self.structures:
            plain = Covariance(name)
            if plain.has_formula:
                plain = plain._replace(
                    first=first * (name not in _MARGINAL), trend=trend
                )
                seeds.append(plain._replace(extras=("I(step == 1)",), decay=decays[0]))
                seeds.append(plain._replace(decay=decays[-1]))
            elif name == "unstructured":
                seeds.append(plain)
            else:
                seeds += [plain, plain._replace(trend=trend)]
            if name in ("independence", "ar1"):
                seeds += [plain._replace(random=random) for random in self.random[1:]]
        return seeds

    def moves(self) -> list[Callable[[Covariance], list[Covariance]]]:
        """List the steps of a sweep. Each gives the models that differ in one part."""
        return [
            partial(self.replacing, "trend"),
            partial(self.replacing, "first"),
            partial(self.replacing, "decay"),
            *(partial(self._toggling, "extras", term) for term in self.extras),
            *(partial(self._toggling, "by", term) for term in self.by),
            partial(self.replacing, "random"),
            self._restructuring,
        ]

    def replacing(self, part: str, model: Covariance) -> list[Covariance]:
        """List the model with each choice for one part."""
        return [_with(model, part, choice) for choice in getattr(self, part)]

    def _toggling(self, part: str, term: str, model: Covariance) -> list[Covariance]:
        chosen = set(getattr(model, part)) ^ {term}
        return [
            _with(model, part, tuple(t for t in getattr(self, part) if t in chosen))
        ]

    def _restructuring(self, model: Covariance) -> list[Covariance]:
        others = [model._replace(structure=name) for name in self.structures]
        return [
            other
            for other in others
            if other.has_formula == model.has_formula
            and other.structure != "unstructured"
        ]


def _spans(curve: str, other: str) -> bool:
    """Return True if one of the search's curves in time or lag includes another."""
    if other in ("", curve):
        return True
    if (
        not curve
        or other.startswith(("C(", "spline("))
        or "step" in curve + other
        or "ps(" in curve + other
    ):
        return False
    if other == "1" or curve.startswith(("C(", "spline(")):
        return True
    if curve == "1" or ("log(lag)" in curve) != ("log(lag)" in other):
        return False
    degrees = (
        int(term[-2]) if term.startswith("poly(") else 1 for term in (curve, other)
    )
    return next(degrees) > next(degrees)


def _with(model: Covariance, part: str, choice: str | tuple[str, ...]) -> Covariance:
    applies = model.has_formula or part not in ("decay", "extras")
    if not applies or model.structure == "unstructured":
        return model
    changed = Covariance._make((model._asdict() | {part: choice}).values())
    # A variance for each visit includes the first.
    return changed._replace(first="") if changed.trend.startswith("C(") else changed
