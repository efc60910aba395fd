"""Pickles of releases 0.2.0 and 0.3.0 that name classes which have since moved.

A pickle of a model or a result holds the saved form, and needs nothing from here. Pickles
of summaries, marginal means, predictions and the like name the classes inside them.
"""

import sys
from importlib import import_module
from types import ModuleType

from jmcm.inference.means.estimation import Combinations

# Each module that is gone, and those that now hold its classes and functions.
_MOVED = {
    "core.risk_sets": ["solvers.gee.staying"],
    "data.imputation": ["data.known_covariates"],
    "dropout.pooling": ["dropout.analysis"],
    "dropout.sensitivity": ["dropout.comparisons"],
    "families.links": ["observations.margins.links"],
    "families.normal": ["observations.direct"],
    "families.quasi": ["observations.quasi"],
    "families.student": ["observations.student"],
    "inference.combinations": ["inference.intervals.effects"],
    "inference.scale": ["inference.intervals.scale"],
    "inference.small_sample": ["inference.standard_errors.small_sample"],
    "inference.uncertainty": ["inference.standard_errors.uncertainty"],
    "solvers.distributions": ["observations.direct", "observations.student"],
    "solvers.kernel.two_step": ["solvers.kernel.varying"],
    "solvers.response_model": ["observations.model"],
}
# Each module that is now a package, the module that holds its classes, and their names.
_SPLIT = {
    "solvers.gee": ("squares", ["GEEEquations"]),
    "reporting.tables": ("layout", ["Report", "TextTable", "_EscapingTable"]),
}


class _FormerModule(ModuleType):
    """Finds each name in the modules that have taken this one's place."""

    def __getattr__(self, name: str) -> object:
        successors = (
            [] if name.startswith("__") else _MOVED[self.__name__.removeprefix("jmcm.")]
        )
        for module in (import_module(f"jmcm.{each}") for each in successors):
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(name)


def keep_old_names(means: type) -> None:
    """Make the old names importable, so that ``pickle.load`` opens those pickles too."""

    class MarginalMeans:
        def __setstate__(self, state: dict[str, object]) -> None:
            self.__class__ = means
            means.__init__(self, Combinations(**vars(state["_source"])))  # type: ignore[misc]

    former = ModuleType("jmcm.reporting.marginal_means")
    vars(former).update(MarginalMeans=MarginalMeans, _Combinations=type("Old", (), {}))
    for module in (former, *(_FormerModule(f"jmcm.{name}") for name in _MOVED)):
        sys.modules[module.__name__] = module
    for package, (name, classes) in _SPLIT.items():
        found = vars(import_module(f"jmcm.{package}.{name}"))
        vars(sys.modules[f"jmcm.{package}"]).update(
            {key: found[key] for key in classes}
        )
