"""A model in the form that is fitted, apart from its public interface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from jmcm.design.design import Design
from jmcm.design.reading import Reading, read_formulas
from jmcm.dropout.plan import Plan
from jmcm.inference.parameters import Parametrization
from jmcm.model.problem_setup import build_problem, compile_for, default_structure
from jmcm.observations.base import Feature
from jmcm.observations.margins.links import get_link
from jmcm.observations.registry import default_link, get_observation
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
    **reading: Any,
) -> CompiledModel:
    """Compile the arguments of `joint_model`. `caller` has the names that formulas may use."""
    formulas = formula, variance, dependence
    read = partial(read_formulas, data, formulas, caller, **reading)
    return compile_model(read, structure, link, dist, nu, family)


def compile_model(
    read: Callable[..., Reading],
    structure: str | Structure | None,
    link: LinkLike,
    dist: str,
    nu: float | None,
    family: FamilyLike,
) -> CompiledModel:
    """Check the named choices, and only then read the data and compile the design."""
    observation = get_observation(dist, nu, family)
    chosen_link = get_link(default_link(family) if link is None else link)
    chosen = None if structure is None else get_structure(structure)
    description, tables, source, unconverted = read(is_binomial=observation.is_binomial)
    if description.has_effects and Feature.QUASI in observation.features:
        raise ValueError(
            f"family={observation.name!r} cannot take random effects. They would make a "
            "different, conditional model (a GLMM), and this one is marginal. Use "
            "structure='exchangeable' for a subject's intercept, and clusters= for a cluster's."
        )
    chosen = chosen or default_structure(description, observation)
    design = replace(
        compile_for(chosen, observation, description, tables),
        source=source,
        unconverted=unconverted,
    )
    if (response := description.mean.response) is not None:
        stats = design.stats
        observation.check_range(stats.response_low, stats.response_high, response.name)
    if description.dropout is not None:
        Plan.of(design, "dropout=").check_ordered("dropout=")
    return CompiledModel.of(Parts(design, chosen, chosen_link, observation))
