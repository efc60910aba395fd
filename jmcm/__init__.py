"""Joint mean-covariance models for longitudinal data."""

import importlib
import importlib.util
import threading
from typing import TYPE_CHECKING

from jmcm.storage.moved import keep_old_names as _keep_old_names

# Each name is imported on its first use. Type checkers and editors read them here.
if TYPE_CHECKING:
    from jmcm import covariance, datasets, exceptions, observations, structures
    from jmcm.model import JointModel, joint_model
    from jmcm.prediction.components import PredictionResults
    from jmcm.rcall import jmcm
    from jmcm.reporting.tables.paper import Table
    from jmcm.resampling.bootstrap import BootstrapResults
    from jmcm.results import JointResults
    from jmcm.results.covariances import CovarianceResults
    from jmcm.results.delta_method import DeltaMethodResults
    from jmcm.results.influence import Influence
    from jmcm.results.marginal_means import MarginalMeans
    from jmcm.results.regularized import RegularizedResults
    from jmcm.results.sensitivity import SensitivityResults
    from jmcm.results.table import table
    from jmcm.saved import load
    from jmcm.workflow.comparison import Comparison, compare
    from jmcm.workflow.covariance_search import select_covariance
    from jmcm.workflow.cross_validation import CrossValidation, cross_validate
    from jmcm.workflow.planning import TrialPlan, plan_trial
    from jmcm.workflow.pooling import PooledResults, pool
    from jmcm.workflow.regressogram import Regressogram, regressogram
    from jmcm.workflow.selection import Selection, select
    from jmcm.workflow.trajectories import plot_subjects
    from jmcm.workflow.trial_simulation import SimulatedPower

__version__ = "0.5.0"

__all__ = [
    "BootstrapResults",
    "Comparison",
    "CovarianceResults",
    "CrossValidation",
    "DeltaMethodResults",
    "Influence",
    "JointModel",
    "JointResults",
    "MarginalMeans",
    "PooledResults",
    "PredictionResults",
    "Regressogram",
    "RegularizedResults",
    "Selection",
    "SensitivityResults",
    "SimulatedPower",
    "Table",
    "TrialPlan",
    "compare",
    "covariance",
    "cross_validate",
    "datasets",
    "exceptions",
    "jmcm",
    "joint_model",
    "load",
    "observations",
    "plan_trial",
    "plot_subjects",
    "pool",
    "regressogram",
    "select",
    "select_covariance",
    "structures",
    "table",
]

_MODULES = {
    "model": "JointModel joint_model",
    "prediction.components": "PredictionResults",
    "rcall": "jmcm",
    "resampling.bootstrap": "BootstrapResults",
    "results": "JointResults",
    "results.covariances": "CovarianceResults",
    "results.delta_method": "DeltaMethodResults",
    "results.influence": "Influence",
    "results.marginal_means": "MarginalMeans",
    "results.regularized": "RegularizedResults",
    "results.sensitivity": "SensitivityResults",
    "results.table": "table",
    "reporting.tables.paper": "Table",
    "saved": "load",
    "workflow.comparison": "Comparison compare",
    "workflow.covariance_search": "select_covariance",
    "workflow.cross_validation": "CrossValidation cross_validate",
    "workflow.planning": "TrialPlan plan_trial",
    "workflow.pooling": "PooledResults pool",
    "workflow.regressogram": "Regressogram regressogram",
    "workflow.selection": "Selection select",
    "workflow.trajectories": "plot_subjects",
    "workflow.trial_simulation": "SimulatedPower",
    "model.pickling": "_restore _restore_view",
}


# Two threads that enter the same packages by different modules can each be handed a module
# that the other has only begun, so the first uses of names take turns.
_importing = threading.RLock()

_keep_old_names()


if not TYPE_CHECKING:  # which would then accept a misspelt name

    def __getattr__(name: str) -> object:
        with _importing:
            return _import(name)


def _import(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names.split():
            found = getattr(importlib.import_module(f"jmcm.{module}"), name.lstrip("_"))
            return globals().setdefault(name, found)
    if name.isidentifier() and importlib.util.find_spec(f"jmcm.{name}"):
        return importlib.import_module(f"jmcm.{name}")
    raise AttributeError(f"module 'jmcm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
