"""Joint mean-covariance models for longitudinal data."""

from jmcm import covariance, datasets, exceptions, observations, structures
from jmcm.model import JointModel, joint_model
from jmcm.model.pickling import restore as _restore  # noqa: F401
from jmcm.model.pickling import restore_view as _restore_view  # noqa: F401
from jmcm.prediction.components import PredictionResults
from jmcm.rcall import jmcm
from jmcm.resampling.bootstrap import BootstrapResults
from jmcm.results import JointResults
from jmcm.results.covariances import CovarianceResults
from jmcm.results.influence import Influence
from jmcm.results.marginal_means import MarginalMeans
from jmcm.results.sensitivity import SensitivityResults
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

__version__ = "0.4.0"

__all__ = [
    "BootstrapResults",
    "Comparison",
    "CovarianceResults",
    "CrossValidation",
    "Influence",
    "JointModel",
    "JointResults",
    "MarginalMeans",
    "PooledResults",
    "PredictionResults",
    "Regressogram",
    "Selection",
    "SensitivityResults",
    "SimulatedPower",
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
]
