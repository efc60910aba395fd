"""The parameters as users see them, and their relation to the basis of the fit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.design.components.component import Component
from jmcm.design.spec import ModelSpec
from jmcm.exceptions import FitError
from jmcm.observations.model import ResponseModel
from jmcm.structures.parameters import ParameterBlock
from jmcm.typing import Array, Params


def prefix_of(block: str) -> str:
    """Return what the names of a block's parameters begin with."""
    return "dependence" if block == "innovations" else block


@dataclass(frozen=True)
class Parametrization:
    """Names the parameters of a model, and converts them to and from its basis."""

    spec: ModelSpec
    model: ResponseModel

    def names_in(self, component: str) -> list[str]:
        if component in self.spec.components:
            return self.spec.components[component].names
        return list(self.model.blocks.get(component, ParameterBlock()).param_names)

    def slice_of(self, component: str) -> slice:
        return self.model.slices[component]

    @cached_property
    def names(self) -> list[str]:
        return [
            f"{prefix_of(c)}.{name}"
            for c in self.model.widths
            for name in self.names_in(c)
        ]

    @cached_property
    def terms(self) -> dict[str, Array]:
        """The positions of each term's parameters, by its name with the prefix."""
        terms: dict[str, list[int]] = {}
        for name in self.model.widths:
            component = self.spec.components.get(name)
            labels = component.terms if component else self.names_in(name)
            for place, label in enumerate(labels, self.slice_of(name).start):
                terms.setdefault(f"{prefix_of(name)}.{label}", []).append(place)
        return {term: np.array(places) for term, places in terms.items()}

    def component_of(self, term: str) -> Component | None:
        """Return the formula that has a term, or None if it is a parameter of its own."""
        name, _, label = term.partition(".")
        component = self.spec.components.get(name)
        return component if component and label in component.terms else None

    def is_intercept(self, term: str) -> bool:
        """Return True for an intercept, or for the term that holds several responses' own."""
        component, label = self.component_of(term), term.partition(".")[2]
        if component is None or "Intercept" in component.terms:
            return label == "Intercept"
        responses = self.spec.description.responses
        return responses is not None and label in responses.keys

    def report(self, params: Array) -> tuple[Array, Array]:
        """Return the users' values, and their Jacobian in the fitted ones."""
        values, jacobian = params.copy(), np.eye(len(params))
        for name, block in self.model.blocks.items():
            part = self.slice_of(name)
            values[part], jacobian[part, part] = block.report(params[part])
        for name, component in self.spec.components.items():
            part = self.slice_of(name)
            values[part] = component.conditioner @ values[part]
            jacobian[part, part] = component.conditioner @ jacobian[part, part]
        return values, jacobian

    def derivatives(self, params: Array, in_fitted: Array) -> Array:
        """Turn derivatives in the fitted parameters, along the first axis, into the users'.

        They are NaN for a block at a boundary where that map has no inverse.
        """
        jacobian, found = self.report(params)[1], np.full(in_fitted.shape, np.nan)
        for part in self.model.slices.values():
            with suppress(np.linalg.LinAlgError):
                found[part] = np.linalg.solve(jacobian[part, part].T, in_fitted[part])
        return found

    def read(self, given: Params, argument: str) -> Array:
        """Convert the users' values, given in order or by name."""
        if isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(
            given.index
        ):
            given = given.to_dict()
        if isinstance(given, Mapping):
            if given.keys() != set(self.names):
                raise FitError(
                    f"{argument} must have exactly the names {listing(self.names, 20)}; "
                    f"check {listing(given.keys() ^ set(self.names))}."
                )
            given = [given[name] for name in self.names]
        values = np.array(given, dtype=float)
        finite = values.ravel()[: self.model.own.start]  # ν may be infinite
        is_valid = np.isfinite(finite).all() and not np.isnan(values).any()
        if values.shape != (len(self.names),) or not is_valid:
            raise FitError(
                f"{argument} must be {len(self.names)} finite numbers, for "
                f"{listing(self.names, 20)}."
            )
        params = values
        for name, component in self.spec.components.items():
            part = self.slice_of(name)
            params[part] = np.linalg.solve(component.conditioner, values[part])
        for name, block in self.model.blocks.items():
            params[self.slice_of(name)] = block.unreport(params[self.slice_of(name)])
        return params
