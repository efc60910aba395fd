"""The map between the records of `schema.py` and the package's classes.

A class may be moved or renamed, and may rename its fields, with a change to this file
alone. A field that a later format added takes its default when an older file is read.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from jmcm.core.panel import Covariates, Window
from jmcm.core.stats import PanelStats
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.model_frame import ModelFrame
from jmcm.data.schedule import Schedule
from jmcm.data.timescale import TimeScale
from jmcm.design.components.aliasing import Aliases
from jmcm.design.components.component import Component, Layout
from jmcm.design.components.kernel_terms import KernelTerms
from jmcm.design.components.penalties import Penalty
from jmcm.design.description import ModelDescription
from jmcm.design.multivariate.stacking import Responses
from jmcm.design.spec import DataRequirements, ModelSpec
from jmcm.design.summaries import ColumnSummary
from jmcm.formula.coding import Coding, Shape
from jmcm.formula.expression import Expression
from jmcm.formula.parsing import Formula
from jmcm.formula.random_terms import RandomTerms
from jmcm.formula.scope import Variable
from jmcm.formula.transforms.base import Transform
from jmcm.formula.transforms.envelope import Envelope
from jmcm.formula.transforms.kernel import Kernel
from jmcm.formula.transforms.natural_spline import NaturalSpline
from jmcm.formula.transforms.patsy_stateful import PatsyTransform
from jmcm.formula.transforms.polynomial import Polynomial
from jmcm.formula.transforms.pspline import Continued, PSpline
from jmcm.formula.transforms.smooth import MarginalBasis
from jmcm.formula.transforms.smoothing_spline import KernelBasis, SmoothingSpline
from jmcm.formula.transforms.spline import Spline
from jmcm.inference.estimates import Findings
from jmcm.inference.means.grid import ReferenceGrid
from jmcm.inference.standard_errors.small_sample import KenwardRoger, Satterthwaite
from jmcm.inference.standard_errors.uncertainty import Uncertainty
from jmcm.solvers.kernel.curves import MeanCurve, VarianceCurve
from jmcm.solvers.kernel.smoother import Smoother
from jmcm.solvers.methods import Procedure
from jmcm.solvers.solution import Controls
from jmcm.storage.schema import FIELDS
from jmcm.storage.values import Json, Reader, UnstorableError, Writer
from jmcm.typing import Array

CLASSES: dict[str, type] = {
    "description": ModelDescription,
    "responses": Responses,
    "formula": Formula,
    "random terms": RandomTerms,
    "variable": Variable,
    "poly": Polynomial,
    "spline": Spline,
    "ns": NaturalSpline,
    "envelope": Envelope,
    "ps": PSpline,
    "ss": SmoothingSpline,
    "kernel": Kernel,
    "patsy transform": PatsyTransform,
    "margin": MarginalBasis,
    "ps basis": Continued,
    "ss basis": KernelBasis,
    "window": Window,
    "spec": ModelSpec,
    "requirements": DataRequirements,
    "component": Component,
    "layout": Layout,
    "coding": Coding,
    "shape": Shape,
    "kernel terms": KernelTerms,
    "penalty": Penalty,
    "aliases": Aliases,
    "time scale": TimeScale,
    "schedule": Schedule,
    "known covariates": KnownCovariates,
    "rows": ModelFrame,
    "totals": PanelStats,
    "column summary": ColumnSummary,
    "procedure": Procedure,
    "controls": Controls,
    "mean curve": MeanCurve,
    "variance curve": VarianceCurve,
    "smoother": Smoother,
    "uncertainty": Uncertainty,
    "satterthwaite": Satterthwaite,
    "kenward-roger": KenwardRoger,
    "reference grid": ReferenceGrid,
    "covariates": Covariates,
    "findings": Findings,
}
#: Where a class has renamed a field: the attribute, by the record and its stored field.
ATTRIBUTES = {
    ("findings", "warnings"): "warning_texts",
    ("uncertainty", "blind"): "inestimable",
}
_NAMES = {kind: name for name, kind in CLASSES.items()}
_LIBRARIES = {"numpy": np, "pandas": pd, "math": math}


@dataclass(frozen=True)
class Callers:
    """One of the caller's objects. If it is no plain value, only its name is stored."""

    name: str
    value: object


class RecordWriter(Writer):
    """Also writes records, and collects the caller's objects that it could only name."""

    def __init__(self) -> None:
        super().__init__()
        self.named: dict[str, object] = {}

    def write(self, value: object) -> Json:
        if isinstance(value, Callers):
            return self._callers(value.name, value.value)
        if isinstance(value, Expression):
            state = value.state()
            state["caller"] = {
                name: Callers(name, v) for name, v in state["caller"].items()
            }
            return self._record("expression", state)
        if isinstance(value, Enum) and not isinstance(value, str | int):
            kind = type(value)
            self.named[kind.__name__] = kind
            return {"named": kind.__name__, "member": value.name}
        if type(value) not in _NAMES:
            return super().write(value)
        name = _NAMES[type(value)]
        return self._record(
            name,
            {
                key: getattr(value, _attribute(name, key))
                for key in FIELDS[name].split()
            },
        )

    def _record(self, name: str, fields: Mapping[str, object]) -> Json:
        return {
            "record": name,
            **{key: self.write(value) for key, value in fields.items()},
        }

    def _array(self, array: Array) -> Json:
        try:
            return super()._array(array)
        except UnstorableError as error:
            raise UnstorableError(
                f"{error} Convert such labels to text, with .astype(str), before fitting."
            ) from None

    def _callers(self, name: str, value: object) -> Json:
        for library, module in _LIBRARIES.items():
            if value is module:
                return {"library": library}
        function = getattr(value, "__name__", "")
        if isinstance(value, np.ufunc) and getattr(np, function, None) is value:
            return {"library": "numpy", "function": function}
        try:
            # A subclass of a plain type, such as a defaultdict, does more than it holds.
            containers = (dict, list, tuple)
            if isinstance(value, containers) and type(value) not in containers:
                raise UnstorableError
            return Writer.write(self, value)
        except UnstorableError:
            self.named[name] = value
            return {"named": name}


class RecordReader(Reader):
    """Also reads records, with the caller's objects from a namespace."""

    def __init__(
        self, arrays: Sequence[Array], namespace: Mapping[str, object]
    ) -> None:
        super().__init__(arrays)
        self.namespace = namespace

    def read(self, written: Json) -> Any:
        if not isinstance(written, dict) or "type" in written:
            return super().read(written)
        if "named" in written:
            named: Any = self.namespace[written["named"]]
            return named[written["member"]] if "member" in written else named
        if "library" in written:
            library = _LIBRARIES[written["library"]]
            return (
                getattr(library, written["function"])
                if "function" in written
                else library
            )
        fields = {
            key: self.read(value) for key, value in written.items() if key != "record"
        }
        if written["record"] == "expression":
            return Expression.restore(**fields)
        return make(written["record"], fields)


def _attribute(record: str, field: str) -> str:
    return ATTRIBUTES.get((record, field), field)


def make(record: str, stored: Mapping[str, object]) -> Any:
    """Make the object that a record stands for."""
    kind = CLASSES[record]
    fields = {_attribute(record, key): value for key, value in stored.items()}
    if not issubclass(kind, Transform):
        return kind(**fields)
    # A transform's constructor would learn its fields from data again.
    transform: object = object.__new__(kind)
    vars(transform).update(fields)
    return transform
