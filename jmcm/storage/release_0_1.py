"""Format 0: the pickles of release 0.1.0, which name the modules of that time.

Its objects are read as plain records, and today's are made from their fields.
"""

import io
import pickle
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple, Self

import numpy as np

from jmcm.core.panel import Covariates
from jmcm.data.levels import Categories
from jmcm.data.model_frame import ModelFrame
from jmcm.design.compiler import rebuild
from jmcm.design.components.aliasing import Aliases
from jmcm.design.design import Design
from jmcm.design.spec import DataRequirements, ModelSpec
from jmcm.formula.coding import Coding, Shape
from jmcm.formula.expression import Expression
from jmcm.formula.scope import callers_own
from jmcm.formula.transforms.pspline import Continued
from jmcm.formula.transforms.spline import continue_linearly
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.estimate_set import Errors
from jmcm.inference.intervals.scale import Scale
from jmcm.observations.margins.links import power_of
from jmcm.observations.registry import get_family
from jmcm.prediction.components import ForecastError, PredictionResults, Targets
from jmcm.reporting.tables.layout import Report, TextTable
from jmcm.resampling.bootstrap import BootstrapResults
from jmcm.solvers.solution import Predictor
from jmcm.storage.pickles import stand_in
from jmcm.storage.records import make
from jmcm.storage.schema import FIELDS
from jmcm.storage.state import OF_SOLUTION, SavedModel
from jmcm.structures.registry import BY_NAME

# Every pickle of that release names one of these modules, and none of today's does.
_FIRST_ONLY = re.compile(
    rb"jmcm\.(design\.request|inference\.prediction|comparison|validation|exploration)\b"
)
_UNCHANGED: dict[str, object] = {kind.__name__: kind for kind in BY_NAME.values()}
_UNCHANGED |= {"Categories": Categories, "continue_linearly": continue_linearly}
# The classes that are now records of the same fields, but for some new or renamed ones.
_RECORDS = {
    "Request": "description",
    "Formula": "formula",
    "Variable": "variable",
    "Polynomial": "poly",
    "Spline": "spline",
    "PSpline": "ps",
    "SmoothingSpline": "ss",
    "Kernel": "kernel",
    "Foreign": "patsy transform",
    "Margin": "margin",
    "_Functions": "ss basis",
    "Window": "window",
    "Layout": "layout",
    "LocalTerms": "kernel terms",
    "Penalty": "penalty",
    "TimeScale": "time scale",
    "Procedure": "procedure",
    "Controls": "controls",
    "MeanCurve": "mean curve",
    "VarianceCurve": "variance curve",
    "Smoother": "smoother",
    "Uncertainty": "uncertainty",
    "Satterthwaite": "satterthwaite",
    "Component": "component",
}
_FORMERLY = {"expressions": "factors", "kernel_terms": "local", "kernel": "local"}
_EQUATIONS = {
    "Equations": "score", "RestrictedEquations": "reml", "WorkingEquations": "gee",
    "TwoStepEquations": "two-step",
}  # fmt: skip
_OF_FRAMES = ("Selection", "CrossValidation", "Regressogram")


class Builders(NamedTuple):
    """What makes the public objects, which this layer does not import.

    Attributes
    ----------
    classes : dict
        The public classes, by name.
    assemble : callable
        Makes a saved model again, or its results from that and the fields of a fit.
    estimates_of : callable
        Returns the estimates behind a result.
    """

    classes: Mapping[str, Any]
    assemble: Callable[[SavedModel, Mapping[str, Any] | None], Any]
    estimates_of: Callable[[Any], Estimates]


class Old:
    """An object of release 0.1.0. Its class's name says what it was."""

    def __new__(cls, *values: object) -> Self:
        record = super().__new__(cls)
        vars(record)["values"] = values  # those of a named tuple
        return record

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {"state": state})

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


class FirstUnpickler(pickle.Unpickler):
    """Reads the classes of release 0.1.0 as `Old`, and all else as usual."""

    def __init__(self, content: bytes, namespace: Mapping[str, object]) -> None:
        super().__init__(io.BytesIO(content))
        self.namespace = namespace
        is_summary = b"jmcm.reporting.tables" in content and b"_sources" in content
        self.is_old = is_summary or _FIRST_ONLY.search(content) is not None
        self._kinds: dict[str, type] = {}

    def find_class(self, module: str, name: str) -> Any:
        if substitute := stand_in(module, name):
            return substitute
        if module.partition(".")[0] != "jmcm":
            try:
                return super().find_class(module, name)
            except (AttributeError, ImportError) as error:
                if name in self.namespace:
                    return self.namespace[name]
                raise ValueError(
                    f"This pickle uses {name!r} of {module}, which is not there. Pass it as "
                    f"jmcm.load(path, namespace={{{name!r}: ...}})."
                ) from error
        if not self.is_old:
            return super().find_class(module, name)
        if name in _UNCHANGED:
            return _UNCHANGED[name]
        return self._kinds.setdefault(name, type(name, (Old,), {}))


class Migration:
    """Converts old objects, each once."""

    def __init__(self, builders: Builders) -> None:
        self.builders = builders
        self._done: dict[int, object] = {}

    def convert(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.convert, value))
        if type(value) is dict:
            return {
                self.convert(key): self.convert(item) for key, item in value.items()
            }
        if isinstance(value, partial) and value.func is continue_linearly:
            return Continued(*value.args, **value.keywords)
        if not isinstance(value, Old):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = self._convert(type(value).__name__, value)
        return self._done[id(value)]

    def _convert(self, kind: str, old: Old) -> object:
        if kind in _RECORDS:
            return self._record(kind, old)
        if kind in _OF_FRAMES:
            fields = {k: self.convert(v) for k, v in vars(old).items() if k != "values"}
            return self.builders.classes[kind](**fields)
        converters: dict[str, Callable[[Old], object]] = {
            "Factor": self._expression,
            "Design": self._design,
            "JointModel": lambda old: self.builders.assemble(
                self._saved_model(old._design, old._problem), None
            ),
            "JointResults": self._results,
            "BootstrapResults": self._bootstrap,
            "PredictionResults": _predictions,
            "Comparison": partial(_report, self.builders.classes["Comparison"]),
            "Report": partial(_report, Report),
        }
        if kind not in converters:
            raise ValueError(
                f"This pickle holds a {kind}, which was internal to jmcm 0.1.0."
            )
        return converters[kind](old)

    def _record(self, kind: str, old: Old) -> object:
        record = _RECORDS[kind]
        stored, fields = vars(old), {}
        for name in FIELDS[record].split():
            key = name if name in stored else _FORMERLY.get(name)
            if key in stored and name != "coding":
                fields[name] = self.convert(stored[key])
        if kind == "Layout":
            fields["coding"] = _coding(old.coding)
        if kind == "Component":
            width = len(old.layout.coding.names) + old.layout.n_constants
            fields["aliases"] = Aliases(
                [], np.zeros(0, dtype=int), np.zeros((width, 0))
            )
        return make(record, fields)

    def _expression(self, old: Old) -> Expression:
        modules, kept = old._namespace.state
        caller = callers_own(
            kept | {name: import_module(m) for name, m in modules.items()}
        )
        columns = [
            variable.name for variable in old.variables if variable.role != "pair"
        ]
        on_pairs = any(variable.role != "column" for variable in old.variables)
        # The columns of a model built from arrays were named as they are, not as code.
        code = (
            f"Q({old.name!r})" if columns == [old.name] and not on_pairs else old.name
        )
        component = "dependence" if on_pairs else "mean"
        return Expression.restore(
            code, component, old.name, columns, caller, self.convert(old._learnt)
        )

    def _design(self, old: Old) -> Design:
        table, needs = old.visits.pieces[0].table, old.needs
        requirements = DataRequirements(
            needs.has_formula,
            needs.models_dependence,
            needs.allows_ties,
            time_use="order",
            pair_variable="lag",
            owns_variances=False,
            is_serial=False,
            n_states=1,
        )
        description, components, scale = self.convert(
            [old.request, old.components, old.scale]
        )
        spec = ModelSpec(
            description, requirements, components, scale, old.categories, {}, None, None
        )
        rows = ModelFrame(
            table.columns, table.index, table.kept, table.subject, table.labels
        )
        return rebuild(spec, rows, old.n_dropped)

    def _saved_model(self, design: Old, problem: Old) -> SavedModel:
        family = problem.family
        return SavedModel(
            self.convert(design), family.structure, family.link, get_family()
        )

    def _fit(self, old: Old) -> dict[str, Any]:
        estimate, procedure = old.estimate, self.convert(old.procedure)
        fit = self.convert(
            {
                name: getattr(estimate, name)
                for name in (*OF_SOLUTION, "n_iter", "failure", "details")
            }
        )
        equations = {
            k: v
            for k, v in vars(estimate.equations).items()
            if k not in ("family", "values")
        }
        partialled = None
        if estimate.curves:
            panel = estimate.problem.panels.pieces[0]
            partialled = panel.response, panel.mean.linear, panel.variance_offset
        if "variance" in estimate.curves:  # so that refits are by the same estimator
            fit["details"]["iterate"] = False
            procedure = replace(procedure, options={"iterate": False})
        if "smoothing" in estimate.details:
            fit["details"]["is_held"] = np.zeros(
                len(estimate.details["smoothing"]), dtype=bool
            )
        fit |= {
            "score_sums": estimate.moments.values,
            "equations": (_EQUATIONS[type(estimate.equations).__name__], equations),
            "partialled": partialled,
            "procedure": procedure,
            "uncertainty": self.convert(old.uncertainty),
            "cov_type": old.cov_type,
            "findings": None,
        }
        return fit

    def _results(self, old: Old) -> object:
        parts = self._saved_model(old.model._design, old.model._problem)
        return self.builders.assemble(parts, self._fit(old._inferred))

    def _bootstrap(self, old: Old) -> BootstrapResults:
        parts = self._saved_model(
            old._inferred.parametrization.design, old._inferred.problem
        )
        result = self.builders.assemble(parts, self._fit(old._inferred))
        estimates = self.builders.estimates_of(result)
        fits = [
            Predictor(estimates.problem.model, f.params, self.convert(f.curves))
            for f in old._fits
        ]
        numbered = dict(zip(old.replicates.index, fits, strict=True))
        return BootstrapResults(estimates, numbered, old.failures)


def _coding(old: Old) -> Coding:
    """Add the numeric expressions' widths, from the suffixes of their columns' names."""
    shapes = {name: Shape(len(levels), levels) for name, levels in old.levels.items()}
    for name in {name for term in old.terms for name in term} - shapes.keys():
        pattern = re.compile(rf"(?:^|:){re.escape(name)}\[(\d+)\]")
        places = [int(k) for column in old.names for k in pattern.findall(column)]
        shapes[name] = Shape(max(places, default=0) + 1)
    return Coding(old.names, old.terms, shapes, old.products)


def _predictions(old: Old) -> PredictionResults:
    index, scale = old.predicted_mean.index, old._scale
    targets = Targets(
        Covariates.of(np.empty((len(index), 0))), index, np.ones(len(index), bool)
    )
    errors = Errors(old._sd, old._degrees, 0 * old._sd, old._sd)
    is_power = power_of(getattr(scale.function, "__self__", None)) is not None
    noise = None
    if old.se_obs is not None:
        noise = ForecastError(
            old.se_obs.to_numpy() ** 2 - old._sd**2, np.full(len(index), np.inf)
        )
    scale = Scale(scale.function, scale.derivative, scale.limits, is_power)
    return PredictionResults(targets, old._linear, errors, scale, noise)


def _report(kind: type[Report], old: Old) -> Report:
    report = kind.__new__(kind)
    tables = [TextTable(t.rows, t.aligns, t.headers, t.title) for t in old._sources]
    Report.__init__(report, tables, (old.extra_txt or "").splitlines())
    for name in vars(old).keys() & {"params", "bse", "table"}:
        setattr(report, name, getattr(old, name))
    return report
