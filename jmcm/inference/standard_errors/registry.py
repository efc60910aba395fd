"""Estimators of standard errors by name."""

from jmcm.arguments import check_choice
from jmcm.inference.standard_errors.base import Estimator
from jmcm.inference.standard_errors.kenward_roger import KenwardRogerEstimator
from jmcm.inference.standard_errors.naive import Naive
from jmcm.inference.standard_errors.sandwich import BiasReduced, Robust

ESTIMATORS: dict[str, Estimator] = {
    estimator.name: estimator
    for estimator in (Robust(), Naive(), BiasReduced(), KenwardRogerEstimator())
}
_INSTEAD = {
    "satterthwaite": "fit('reml', cov_type='naive'), whose tests use Satterthwaite's degrees",
    "nonrobust": "cov_type='naive'",
    "empirical": "cov_type='robust'",
    "cluster": "cov_type='robust', and give joint_model clusters= if those exceed the subjects",
    "kr": "fit('reml', cov_type='kenward_roger')",
}


def get_estimator(cov_type: str) -> Estimator:
    """Return the estimator that ``cov_type`` names."""
    if isinstance(cov_type, str) and cov_type in _INSTEAD:
        raise ValueError(
            f"There is no cov_type={cov_type!r}. Write {_INSTEAD[cov_type]}."
        )
    check_choice("cov_type", cov_type, ESTIMATORS)
    return ESTIMATORS[cov_type]
