"""Joint mean-covariance models for longitudinal data."""

from jmcm import covariance, datasets, exceptions, structures
from jmcm.loading.files import load
from jmcm.model import JointModel, joint_model
from jmcm.model import _restore as _restore
from jmcm.prediction.components import PredictionResults
from jmcm.rcall import jmcm
from jmcm.reporting.marginal_means import MarginalMeans
from jmcm.resampling.bootstrap import BootstrapResults
from jmcm.results import JointResults
from jmcm.workflow.comparison import Comparison, compare
from jmcm.workflow.covariance_search import select_covariance
from jmcm.workflow.cross_validation import CrossValidation, cross_validate
from jmcm.workflow.regressogram import Regressogram, regressogram
from jmcm.workflow.selection import Selection, select

__version__ = "0.2.0"

__all__ = [
    "BootstrapResults",
    "Comparison",
    "CrossValidation",
    "JointModel",
    "JointResults",
    "MarginalMeans",
    "PredictionResults",
    "Regressogram",
    "Selection",
    "compare",
    "covariance",
    "cross_validate",
    "datasets",
    "exceptions",
    "jmcm",
    "joint_model",
    "load",
    "regressogram",
    "select",
    "select_covariance",
    "structures",
]
