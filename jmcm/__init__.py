"""Joint mean-covariance models for longitudinal data."""

from jmcm import covariance, datasets, structures
from jmcm.comparison import Comparison, compare
from jmcm.exploration import Regressogram, regressogram
from jmcm.inference.bootstrap import BootstrapResults
from jmcm.inference.prediction import PredictionResults
from jmcm.model import JointModel, joint_model
from jmcm.rcall import jmcm
from jmcm.results import JointResults
from jmcm.selection import Selection, select
from jmcm.validation import CrossValidation, cross_validate

__version__ = "0.1.0"

__all__ = [
    "BootstrapResults",
    "Comparison",
    "CrossValidation",
    "JointModel",
    "JointResults",
    "PredictionResults",
    "Regressogram",
    "Selection",
    "compare",
    "covariance",
    "cross_validate",
    "datasets",
    "jmcm",
    "joint_model",
    "regressogram",
    "select",
    "structures",
]
