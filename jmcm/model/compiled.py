"""A model in the form that is fitted, apart from its public interface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from jmcm.design.design import Design
from jmcm.design.learnt import Memory
from jmcm.design.model_arguments import ModelArguments
from jmcm.design.multivariate.formulas import expand
from jmcm.design.reading import Reading, read_formulas
from jmcm.dropout.plan import Plan
from jmcm.inference.parameters import Parametrization
from jmcm.model.cautions import CONSTANT_VARIANCE
from jmcm.model.observing import choose_observation
from jmcm.model.problem_setup import (
    build_problem,
    compile_for,
    default_structure,
    recompile_for,
)
from jmcm.observations.margins.links import get_link
from jmcm.observations.registry import get_family
from jmcm.observations.traits import Feature
from jmcm.solvers.problem import Problem
from jmcm.storage.state import Parts, SavedModel
from jmcm.structures.registry import get_structure
from jmcm.typing import Data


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

    @classmethod
    def restore(cls, saved: SavedModel) -> Self:
        """Set up a saved model, with the observation model that it had."""
        design, structure, link, family, method = saved
        description = design.spec.description
        observation = choose_observation(family, link, description, structure, method)
        return cls.of(Parts(design, structure, link, observation))

    def for_method(self, method: str | None) -> Self:
        """Return the model that a method fits. By likelihood, a family becomes a copula."""
        design, structure, link, present = self.parts
        if (
            Feature.QUASI not in present.features
        ):  # no other model depends on the method
            return self
        family = get_family(family=present.arguments()["family"])
        description = design.spec.description
        observation = choose_observation(family, link, description, structure, method)
        if type(observation) is type(present):
            return self
        design = recompile_for(structure, observation, design)
        return self.of(Parts(design, structure, link, observation))


def compile_formulas(
    formula: str,
    data: Data,
    caller: Mapping[str, object],
    *,
    memory: Memory | None = None,
    **given: Any,
) -> CompiledModel:
    """Compile the arguments of `joint_model`. `caller` has the names that formulas may use."""
    arguments = ModelArguments(**given)
    read = partial(read_formulas, data, formula, caller, memory=memory)
    return compile_model(read, arguments, memory)


def compile_model(
    read: Callable[..., Reading],
    arguments: ModelArguments,
    memory: Memory | None = None,
) -> CompiledModel:
    """Check the named choices, and only then read the data and compile the design."""
    family = get_family(arguments.dist, arguments.nu, arguments.family)
    link = get_link(family.default_link if arguments.link is None else arguments.link)
    named = None if arguments.structure is None else get_structure(arguments.structure)
    description, tables, source, unconverted, outside, scope = read(
        arguments, is_binomial=family.is_binomial, is_ordinal=family.is_ordinal
    )
    structure = named or default_structure(description, family.is_continuous)
    if description.responses is not None:
        assert scope is not None
        description = expand(
            description,
            scope,
            has_formula=structure.has_formula,
            has_variance=arguments.variance is not CONSTANT_VARIANCE,
        )
    observation = choose_observation(family, link, description, structure, None)
    design = replace(
        compile_for(structure, observation, description, tables, memory),
        source=source,
        unconverted=unconverted,
        outside=outside,
    )
    if (response := description.mean.response) is not None:
        stats = design.stats
        observation.check_range(stats.response_low, stats.response_high, response.name)
    if description.dropout is not None:
        Plan.of(design, "dropout=").check_ordered("dropout=")
    return CompiledModel.of(Parts(design, structure, link, observation))
