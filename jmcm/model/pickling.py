"""Pickles and copies of models and results, which both go through the saved form."""

import copyreg
from collections.abc import Mapping
from importlib import import_module
from operator import getitem
from types import ModuleType
from typing import Any

from jmcm.formula.namespace import check_picklable
from jmcm.model.compiled import CompiledModel
from jmcm.model.joint import JointModel, compiled_form, public_model
from jmcm.results.joint_results import JointResults
from jmcm.results.parameters import estimates_of
from jmcm.storage.fingerprints import check_scores
from jmcm.storage.state import Packed, Parts, pack, read_fit, unpack
from jmcm.storage.values import Json
from jmcm.typing import Array


def restore(manifest: Json, arrays: list[Array], named: dict[str, object]) -> Any:
    """Make a model, or its results, from the saved form."""
    restored = assemble_saved(*unpack(Packed(manifest, arrays, named)))
    # This also catches a changed structure or link, and serves files without fingerprints.
    if manifest["needs"] and isinstance(restored, JointResults):
        check_scores(estimates_of(restored), manifest["needs"])
    return restored


def assemble_saved(parts: Parts, fit: Mapping[str, Any] | None) -> Any:
    """Make a model from its parts, or its results if there are the fields of a fit."""
    compiled = CompiledModel.of(parts)
    model = public_model(compiled)
    if fit is None:
        return model
    return JointResults(model, read_fit(fit, parts.design, compiled.problem))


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


# Pickles name this function as jmcm._restore, wherever its file goes.
restore.__module__, restore.__qualname__ = "jmcm", "_restore"
copyreg.pickle(JointModel, _reduce)
copyreg.pickle(JointResults, _reduce)
