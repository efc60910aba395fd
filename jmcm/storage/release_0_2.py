"""Pickles of release 0.2.0 that name classes which have since moved.

A pickle of a model or a result holds the saved form, and needs nothing from here. Pickles
of summaries, marginal means, predictions and bootstraps name the classes inside them.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from jmcm.inference.means.estimation import Combinations

# The old module, and the new module of each of its classes.
_MOVED = {
    "data.imputation": {"KnownCovariates": "data.known_covariates"},
    "solvers.distributions": {
        "Normal": "families.normal",
        "StudentT": "families.student",
    },
    "solvers.gee": {"GEEEquations": "solvers.gee.squares"},
    "reporting.tables": dict.fromkeys(
        ["Report", "TextTable", "_EscapingTable"], "reporting.tables.layout"
    ),
}


def keep_old_names(means: type) -> None:
    """Make the old names importable, so that ``pickle.load`` opens those pickles too."""

    class MarginalMeans:
        def __setstate__(self, state: dict[str, Any]) -> None:
            self.__class__ = means
            means.__init__(self, Combinations(**vars(state["_source"])))  # type: ignore[misc]

    class OldCombinations:
        pass

    _alias("reporting.marginal_means", "MarginalMeans", MarginalMeans)
    _alias("reporting.marginal_means", "_Combinations", OldCombinations)
    for old, classes in _MOVED.items():
        for name, new in classes.items():
            _alias(old, name, getattr(import_module(f"jmcm.{new}"), name))


def _alias(module: str, name: str, kind: type) -> None:
    path = f"jmcm.{module}"
    setattr(sys.modules.setdefault(path, ModuleType(path)), name, kind)
