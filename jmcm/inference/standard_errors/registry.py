"""Estimators of standard errors by name."""

from jmcm.arguments import check_choice
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.bias_reduced import BiasReduced
from jmcm.inference.standard_errors.kenward_roger import KenwardRogerEstimator
from jmcm.inference.standard_errors.naive import Naive
from jmcm.inference.standard_errors.robust import Robust

ESTIMATORS: dict[str, Estimator] = {
    estimator.name: estimator
    for estimator in (Robust(), Naive(), BiasReduced(), KenwardRogerEstimator())
}


def get_estimator(cov_type: str) -> Estimator:
    """Return the estimator that ``cov_type`` names."""
    check_choice("cov_type", cov_type, ESTIMATORS)
    return ESTIMATORS[cov_type]
