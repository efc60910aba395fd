"""Pickles and copies of models, results and their views, which go through the saved form."""

import copyreg
from collections.abc import Mapping
from dataclasses import fields, replace
from importlib import import_module
from operator import getitem
from types import ModuleType
from typing import Any

from jmcm.formula.namespace import check_picklable
from jmcm.inference.means.estimation import Combinations
from jmcm.model.compiled import CompiledModel
from jmcm.model.joint import JointModel, compiled_form, public_model
from jmcm.resampling.bootstrap import BootstrapResults, replicates_of
from jmcm.results.joint_results import JointResults
from jmcm.results.marginal_means import MarginalMeans, combinations_of
from jmcm.results.parameters import estimates_of
from jmcm.solvers.likelihood.ml import with_rule
from jmcm.solvers.solution import Predictor
from jmcm.storage.fingerprints import check_scores
from jmcm.storage.records import RecordReader, RecordWriter
from jmcm.storage.state import Packed, Parts, SavedModel, pack, read_fit, unpack
from jmcm.storage.values import Json
from jmcm.typing import Array


def restore(manifest: Json, arrays: list[Array], named: dict[str, object]) -> Any:
    """Make a model, or its results, from the saved form."""
    restored = assemble_saved(*unpack(Packed(manifest, arrays, named)))
    # This also catches a changed structure or link, and serves files without fingerprints.
    if manifest["needs"] and isinstance(restored, JointResults):
        check_scores(estimates_of(restored), manifest["needs"])
    return restored


def assemble_saved(saved: SavedModel, fit: Mapping[str, Any] | None) -> Any:
    """Make a saved model again, or its results if there are the fields of a fit."""
    compiled = CompiledModel.restore(saved)
    if fit is None:
        return public_model(compiled)
    details = fit["details"]
    problem = with_rule(
        compiled.problem, details.get("resolution"), details.get("anchor")
    )
    return JointResults(
        public_model(replace(compiled, problem=problem)),
        read_fit(fit, saved.design, problem),
    )


def restore_view(
    kind: str, results: JointResults, written: Json, arrays: list[Array]
) -> object:
    """Make marginal means, or a bootstrap, from its fit and its own saved fields."""
    estimates, stored = estimates_of(results), RecordReader(arrays, {}).read(written)
    if kind == "means":
        return MarginalMeans(Combinations(estimates, **stored))
    predictors = {
        number: Predictor(estimates.problem.model, params, curves)
        for number, params, curves in stored["replicates"]
    }
    return BootstrapResults(estimates, predictors, stored["failures"])


class _ByReference:
    """One of the caller's objects. A pickle names it, and a copy shares it."""

    def __init__(self, name: str, value: object) -> None:
        self.name, self.value = name, value

    def __reduce__(self) -> tuple[object, ...]:
        if isinstance(self.value, ModuleType):
            return import_module, (self.value.__name__,)
        check_picklable({self.name: self.value})
        return getitem, ([self.value], 0)

    def __deepcopy__(self, memo: dict[int, object]) -> object:
        return self.value


def _reduce(subject: JointModel | JointResults) -> tuple[Any, ...]:
    if isinstance(subject, JointResults):
        estimates = estimates_of(subject)
        manifest, arrays, named = pack(Parts.of(estimates), estimates)
    else:
        manifest, arrays, named = pack(compiled_form(subject).parts, None)
    references = {name: _ByReference(name, value) for name, value in named.items()}
    return restore, (manifest, arrays, references)


def _reduce_view(view: MarginalMeans | BootstrapResults) -> tuple[Any, ...]:
    if isinstance(view, MarginalMeans):
        source = combinations_of(view)
        kind, stored = (
            "means",
            {each.name: getattr(source, each.name) for each in fields(source)},
        )
        estimates = stored.pop("estimates")
    else:
        estimates, predictors = replicates_of(view)
        replicates = [(number, p.params, p.curves) for number, p in predictors.items()]
        kind, stored = (
            "bootstrap",
            {"replicates": replicates, "failures": view.failures},
        )
    compiled = CompiledModel(
        Parts.of(estimates), estimates.problem, estimates.parametrization
    )
    writer = RecordWriter()
    results = JointResults(public_model(compiled), estimates)
    return restore_view, (kind, results, writer.write(stored), writer.arrays)


# Pickles name these functions as jmcm._restore and jmcm._restore_view, wherever this file goes.
restore.__module__, restore.__qualname__ = "jmcm", "_restore"
restore_view.__module__, restore_view.__qualname__ = "jmcm", "_restore_view"
copyreg.pickle(JointModel, _reduce)
copyreg.pickle(JointResults, _reduce)
copyreg.pickle(MarginalMeans, _reduce_view)
copyreg.pickle(BootstrapResults, _reduce_view)
