"""A model in the form that is fitted, apart from its public interface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from jmcm.design.design import Design
from jmcm.design.learnt import Memory
from jmcm.design.reading import Reading, read_formulas
from jmcm.dropout.plan import Plan
from jmcm.inference.parameters import Parametrization
from jmcm.model.observing import choose_observation
from jmcm.model.problem_setup import (
    build_problem,
    compile_for,
    default_structure,
    recompile_for,
)
from jmcm.observations.base import Feature
from jmcm.observations.margins.links import get_link
from jmcm.observations.registry import default_link, get_observation, margin_of
from jmcm.solvers.methods import METHODS
from jmcm.solvers.problem import Problem
from jmcm.storage.state import Parts
from jmcm.structures.base import Structure
from jmcm.structures.registry import get_structure
from jmcm.typing import Data, FamilyLike, LinkLike


@dataclass(frozen=True)
class CompiledModel:
    """A model's parts, the problem that they pose, and the names of its parameters."""

    parts: Parts
    problem: Problem
    parametrization: Parametrization

    @classmethod
    def of(cls, parts: Parts) -> Self:
        """Set up the problem for a model's parts."""
        problem = build_problem(*parts)
        return cls(parts, problem, Parametrization(parts.design.spec, problem.model))

    @property
    def design(self) -> Design:
        """The learnt formulas and the fitted rows."""
        return self.parts.design

    def for_method(self, method: str | None) -> Self:
        """Return the model that a method fits. By likelihood, a family becomes a copula."""
        design, structure, link, observation = self.parts
        has_margin = (
            Feature.QUASI in observation.features and margin_of(observation) is not None
        )
        entry = METHODS.get(method) if isinstance(method, str) else None
        if not (has_margin and entry and Feature.INDIRECT in entry.supports):
            return self
        observation = choose_observation(
            observation, design.spec.description, structure, by_likelihood=True
        )
        return self.of(
            Parts(
                recompile_for(structure, observation, design),
                structure,
                link,
                observation,
            )
        )


def compile_formulas(
    formula: str,
    data: Data,
    caller: Mapping[str, object],
    *,
    variance: str = "1",
    dependence: str | None = None,
    structure: str | Structure | None = None,
    link: LinkLike = None,
    dist: str = "normal",
    nu: float | None = None,
    family: FamilyLike = None,
    memory: Memory | None = None,
    **reading: Any,
) -> CompiledModel:
    """Compile the arguments of `joint_model`. `caller` has the names that formulas may use."""
    formulas = formula, variance, dependence
    read = partial(read_formulas, data, formulas, caller, memory=memory, **reading)
    return compile_model(read, structure, link, dist, nu, family, memory)


def compile_model(
    read: Callable[..., Reading],
    structure: str | Structure | None,
    link: LinkLike,
    dist: str,
    nu: float | None,
    family: FamilyLike,
    memory: Memory | None = None,
) -> CompiledModel:
    """Check the named choices, and only then read the data and compile the design."""
    observation = get_observation(dist, nu, family)
    chosen_link = get_link(default_link(family) if link is None else link)
    chosen = None if structure is None else get_structure(structure)
    description, tables, source, unconverted = read(
        is_binomial=observation.is_binomial, is_ordinal=observation.is_ordinal
    )
    chosen = chosen or default_structure(description, observation)
    observation = choose_observation(observation, description, chosen)
    design = replace(
        compile_for(chosen, observation, description, tables, memory),
        source=source,
        unconverted=unconverted,
    )
    if (response := description.mean.response) is not None:
        stats = design.stats
        observation.check_range(stats.response_low, stats.response_high, response.name)
    if description.dropout is not None:
        Plan.of(design, "dropout=").check_ordered("dropout=")
    return CompiledModel.of(Parts(design, chosen, chosen_link, observation))
