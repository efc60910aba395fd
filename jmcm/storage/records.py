"""The package's own objects in a saved model: each is a named record of listed fields.

These names and fields are the format. A class may move or be renamed freely, but to change
a row of `RECORDS` is to make a new version, for which the old one needs a migration.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jmcm.core.panel import Window
from jmcm.core.stats import PanelStats
from jmcm.data.imputation import KnownCovariates
from jmcm.data.model_frame import ModelFrame
from jmcm.data.schedule import Schedule
from jmcm.data.timescale import TimeScale
from jmcm.design.components.aliasing import Aliases
from jmcm.design.components.component import Component, Layout
from jmcm.design.components.kernel_terms import KernelTerms
from jmcm.design.components.penalties import Penalty
from jmcm.design.description import ModelDescription
from jmcm.design.design import ColumnSummary
from jmcm.design.spec import DataRequirements, ModelSpec
from jmcm.formula.coding import Coding, Shape
from jmcm.formula.expression import Expression
from jmcm.formula.parsing import Formula
from jmcm.formula.random_terms import RandomTerms
from jmcm.formula.scope import Variable
from jmcm.formula.transforms.base import Transform
from jmcm.formula.transforms.kernel import Kernel
from jmcm.formula.transforms.natural_spline import NaturalSpline
from jmcm.formula.transforms.patsy_stateful import PatsyTransform
from jmcm.formula.transforms.polynomial import Polynomial
from jmcm.formula.transforms.pspline import Continued, PSpline
from jmcm.formula.transforms.smooth import Margin
from jmcm.formula.transforms.smoothing_spline import KernelBasis, SmoothingSpline
from jmcm.formula.transforms.spline import Spline
from jmcm.inference.estimates import Findings
from jmcm.inference.small_sample import KenwardRoger, Satterthwaite
from jmcm.inference.uncertainty import Uncertainty
from jmcm.solvers.kernel.curves import MeanCurve, VarianceCurve
from jmcm.solvers.kernel.smoother import Smoother
from jmcm.solvers.methods import Procedure
from jmcm.solvers.solution import Controls
from jmcm.storage.values import Json, Reader, UnstorableError, Writer
from jmcm.typing import Array

_SMOOTH = "orders levels margins products penalties means"
RECORDS: dict[str, tuple[type, str]] = {
    "description": (
        ModelDescription,
        "mean variance dependence groups time pair_columns has_plain_columns schedule "
        "weights aliased random",
    ),
    "formula": (Formula, "text terms expressions response"),
    "random terms": (RandomTerms, "formula blocks"),
    "variable": (Variable, "name role"),
    "poly": (Polynomial, "degree raw n_rows origin centres scales"),
    "spline": (Spline, "low high basis"),
    "ns": (NaturalSpline, "low high basis"),
    "ps": (PSpline, _SMOOTH),
    "ss": (SmoothingSpline, _SMOOTH),
    "kernel": (Kernel, "window is_plain levels"),
    "patsy transform": (PatsyTransform, "fields"),
    "margin": (Margin, "functions roughness"),
    "ps basis": (Continued, "basis low high"),
    "ss basis": (KernelBasis, "low width points combinations"),
    "window": (Window, "bandwidth shape"),
    "spec": (
        ModelSpec,
        "description requirements components scale categories groups schedule known random",
    ),
    "requirements": (
        DataRequirements,
        "has_formula models_dependence allows_ties time_use pair_variable owns_variances "
        "is_serial n_states",
    ),
    "component": (
        Component,
        "layout kept names terms parts smooth_terms penalties conditioner triangle aliases",
    ),
    "layout": (Layout, "formula coding kernel_terms n_constants collective"),
    "coding": (Coding, "names terms shapes products"),
    "shape": (Shape, "width levels"),
    "kernel terms": (KernelTerms, "expressions window has_intercept"),
    "penalty": (Penalty, "term name weights"),
    "aliases": (Aliases, "names places null"),
    "time scale": (TimeScale, "name origin labels is_duration is_nominal is_ordered"),
    "schedule": (Schedule, "times scale"),
    "known covariates": (KnownCovariates, "scale grid constant by_visit unknown"),
    "rows": (ModelFrame, "columns index kept subject labels"),
    "totals": (
        PanelStats,
        "n_rows n_subjects most_rows shortest_lag longest_lag total_span response_sum "
        "response_low response_high",
    ),
    "column summary": (ColumnSummary, "counts mean"),
    "procedure": (Procedure, "method controls options"),
    "controls": (Controls, "start maxiter tol"),
    "mean curve": (
        MeanCurve,
        "smoother coefficients remainder design influence resid autoregression",
    ),
    "variance curve": (VarianceCurve, "smoother squares"),
    "smoother": (Smoother, "kernel bandwidth shape"),
    "uncertainty": (Uncertainty, "model_root correction df satterthwaite is_observed"),
    "satterthwaite": (Satterthwaite, "mean_root slopes"),
    "kenward-roger": (KenwardRoger, "mean_root slopes"),
    "findings": (Findings, "term_tests warnings notes qic"),
}
_NAMES = {kind: name for name, (kind, _) in RECORDS.items()}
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
        if type(value) not in _NAMES:
            return super().write(value)
        name = _NAMES[type(value)]
        return self._record(
            name, {key: getattr(value, key) for key in RECORDS[name][1].split()}
        )

    def _record(self, name: str, fields: Mapping[str, object]) -> Json:
        return {
            "record": name,
            **{key: self.write(value) for key, value in fields.items()},
        }

    def _callers(self, name: str, value: object) -> Json:
        for library, module in _LIBRARIES.items():
            if value is module:
                return {"library": library}
        function = getattr(value, "__name__", "")
        if isinstance(value, np.ufunc) and getattr(np, function, None) is value:
            return {"library": "numpy", "function": function}
        try:
            # A subclass of a plain type, such as a defaultdict, does more than it holds.
            if isinstance(value, dict | list | tuple) and type(value) not in (
                dict,
                list,
                tuple,
            ):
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
            return self.namespace[written["named"]]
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
        return make(RECORDS[written["record"]][0], fields)


def make(kind: type, fields: Mapping[str, object]) -> Any:
    """Make an object from its fields. A transform's constructor would learn them afresh."""
    if not issubclass(kind, Transform):
        return kind(**fields)
    transform: object = object.__new__(kind)
    vars(transform).update(fields)
    return transform


class ModuleByName:
    """Lets a module go into a pickle by reference, as a function does."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[object, ...]:
        return import_module, (self.name,)
