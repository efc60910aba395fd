"""Pickles of releases 0.2.0 to 0.4.0 that name classes which have since moved.

A pickle of a model or a result holds the saved form, and needs nothing from here. Pickles
of summaries, marginal means, predictions and the like name the classes inside them.
This module loads with the package, so it imports the others only when a name is asked for.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType

# Each module that is gone, and those that now hold its classes and functions.
_MOVED = {
    "core.risk_sets": ["solvers.gee.dropout_model"],
    "data.imputation": ["data.known_covariates"],
    "dropout.pooling": ["dropout.analysis"],
    "dropout.sensitivity": ["dropout.comparisons"],
    "families": [],
    "families.links": ["observations.margins.links"],
    "families.normal": ["observations.direct"],
    "families.quasi": ["observations.quasi"],
    "families.student": ["observations.student"],
    "inference.combinations": ["inference.intervals.estimate_set"],
    "inference.intervals.effects": ["inference.intervals.estimate_set"],
    "inference.scale": ["inference.intervals.scale"],
    "inference.small_sample": ["inference.standard_errors.small_sample"],
    "inference.uncertainty": ["inference.standard_errors.uncertainty"],
    "solvers.distributions": ["observations.direct", "observations.student"],
    "solvers.kernel.two_step": ["solvers.kernel.varying"],
    "solvers.response_model": ["observations.model"],
}
# Each module that is now a package, and the one that holds its classes.
_SPLIT = {
    "solvers.gee": ["solvers.gee.squares"],
    "reporting.tables": ["reporting.tables.layout"],
}
# Each class that has another name now.
_RENAMED = {"Effects": "EstimateSet"}


class _MarginalMeans:
    """Turns into today's class when release 0.2.0's state is restored."""

    def __setstate__(self, state: dict[str, object]) -> None:
        means = import_module("jmcm").MarginalMeans
        source = import_module("jmcm.inference.means.estimation").Combinations
        self.__class__ = means
        means.__init__(self, source(**vars(state["_source"])))


def keep_old_names() -> None:
    """Make the old names importable, so that ``pickle.load`` opens those pickles too."""
    former = {name: _empty(name) for name in _MOVED}
    packages = {name: import_module(f"jmcm.{name}") for name in _SPLIT}
    for name, module in (former | packages).items():
        vars(module)["__getattr__"] = partial(_find, (_MOVED | _SPLIT)[name])
    means = _empty("reporting.marginal_means")
    vars(means).update(MarginalMeans=_MarginalMeans, _Combinations=type("Old", (), {}))
    sys.modules.update({each.__name__: each for each in (means, *former.values())})


def _empty(name: str) -> ModuleType:
    return module_from_spec(ModuleSpec(f"jmcm.{name}", None))


def _find(successors: list[str], name: str) -> object:
    """Find a class or a function in the modules that have taken another's place."""
    name = _RENAMED.get(name, name)
    for each in [] if name.startswith("__") else successors:
        if hasattr(module := import_module(f"jmcm.{each}"), name):
            return getattr(module, name)
    raise AttributeError(name)
