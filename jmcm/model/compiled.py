"""A model in the form that is fitted, apart from its public interface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from jmcm.core.partitions import Partitions
from jmcm.design.description import ModelDescription, read_formulas
from jmcm.design.design import Design
from jmcm.families.links import get_link
from jmcm.families.registry import get_family
from jmcm.inference.parameters import Parametrization
from jmcm.model.problem_setup import build_problem, compile_for, default_structure
from jmcm.solvers.problem import Problem
from jmcm.storage.state import Parts
from jmcm.structures.base import Structure
from jmcm.structures.registry import get_structure
from jmcm.typing import Data, LinkLike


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
    **reading: Any,
) -> CompiledModel:
    """Compile the arguments of `joint_model`. `caller` has the names that formulas may use."""
    formulas = formula, variance, dependence
    read = partial(read_formulas, data, formulas, caller, **reading)
    return compile_model(read, structure, link, dist, nu)


def compile_model(
    read: Callable[[], tuple[ModelDescription, Partitions]],
    structure: str | Structure | None,
    link: LinkLike,
    dist: str,
    nu: float | None,
) -> CompiledModel:
    """Check the named choices, and only then read the data and compile the design."""
    chosen_link, family = get_link(link), get_family(dist, nu)
    chosen = None if structure is None else get_structure(structure)
    description, tables = read()
    chosen = chosen or default_structure(description)
    design = compile_for(chosen, description, tables)
    return CompiledModel.of(Parts(design, chosen, chosen_link, family))
