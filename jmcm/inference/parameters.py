"""The parameters as users see them, and their relation to the basis of the fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.core.batch import COMPONENTS, Array
from jmcm.design.design import Design
from jmcm.solvers.problem import ResponseModel


@dataclass(frozen=True)
class Parametrization:
    """Names the parameters of a model, and converts them to and from its basis."""

    design: Design
    model: ResponseModel

    def names_in(self, component: str) -> list[str]:
        if component in self.design.components:
            return self.design.components[component].names
        return list(self.model.structure.param_names)

    def slice_of(self, component: str) -> slice:
        return self.model.slices[COMPONENTS.index(component)]

    @cached_property
    def names(self) -> list[str]:
        return [f"{c}.{name}" for c in COMPONENTS for name in self.names_in(c)]

    @cached_property
    def terms(self) -> dict[str, Array]:
        """The positions of each term's parameters, by its name with the prefix."""
        terms: dict[str, list[int]] = {}
        for name in COMPONENTS:
            component = self.design.components.get(name)
            labels = component.terms if component else self.names_in(name)
            for place, label in enumerate(labels, self.slice_of(name).start):
                terms.setdefault(f"{name}.{label}", []).append(place)
        return {term: np.array(places) for term, places in terms.items()}

    def report(self, params: Array) -> tuple[Array, Array]:
        """Return the users' values, and their Jacobian in the fitted ones."""
        part = self.model.slices[2]
        values, jacobian = params.copy(), np.eye(len(params))
        values[part], jacobian[part, part] = self.model.structure.report(params[part])
        return self._conditioner @ values, self._conditioner @ jacobian

    def read(self, given: Any, argument: str) -> Array:
        """Convert the users' values, given in order or by name."""
        is_named = isinstance(given, Mapping) or (
            isinstance(given, pd.Series)
            and not pd.api.types.is_integer_dtype(given.index)
        )
        if is_named:
            given = dict(given)
            if given.keys() != set(self.names):
                raise ValueError(
                    f"{argument} must have exactly the names {listing(self.names, 20)}; "
                    f"check {listing(given.keys() ^ set(self.names))}."
                )
            given = [given[name] for name in self.names]
        values = np.array(given, dtype=float)
        if values.shape != (len(self.names),) or not np.isfinite(values).all():
            raise ValueError(
                f"{argument} must be {len(self.names)} finite numbers, for "
                f"{listing(self.names, 20)}."
            )
        params = np.linalg.solve(self._conditioner, values)
        part = self.model.slices[2]
        params[part] = self.model.structure.unreport(params[part])
        return params

    @cached_property
    def _conditioner(self) -> Array:
        change = np.eye(len(self.names))
        for name, component in self.design.components.items():
            change[self.slice_of(name), self.slice_of(name)] = component.conditioner
        return change
