"""The names that users of statsmodels reach for."""

from typing import TYPE_CHECKING, NoReturn

import numpy as np

from jmcm.results.parameters import ParameterResults
from jmcm.typing import FloatSeries

_INSTEAD = {
    "summary2": "summary() for the table, or summary_frame() for its numbers",
    "bse_fe": "bse, whose names begin with 'mean.'",
    "cov_struct": "dependence_params, correlation() or covariance()",
    "rsquared": "jmcm.cross_validate, or aic and bic, to judge a fit",
    "remove_data": "save(path, data=False)",
    "resid_response": "resid",
    "get_robustcov_results": "model.fit(cov_type=...)",
    "get_margeff": "marginal_means(..., slope=...)",
}


class StatsmodelsNames(ParameterResults):
    """Attributes that statsmodels' results have. A part of `JointResults`."""

    @property
    def fe_params(self) -> FloatSeries:
        """The fixed effects, which are `mean_params`."""
        return self.mean_params

    @property
    def scale(self) -> float:
        """The residual variance or the dispersion, if the variance formula is a constant."""
        variance = self._estimates.spec.components["variance"]
        is_marginal = not self._estimates.structure.has_innovations
        if (
            not (is_marginal and variance.names in (["Intercept"], ["const"]))
            or variance.formula.offsets
        ):
            raise AttributeError(
                "This model has no one scale, because its variance differs between rows. Use "
                "predict(component='variance'), variance_params or covariance()."
            )
        return float(np.exp(self.variance_params.iloc[0]))

    @property
    def df_model(self) -> float:
        """The effective number of the mean's parameters, not counting the constant."""
        return self._mean_edf - 1

    @property
    def df_resid(self) -> float:
        """The rows minus the mean's parameters. Tests use `df_inference`, and not this."""
        return self.nobs - self._mean_edf

    @property
    def _mean_edf(self) -> float:
        return sum(
            edf
            for term, edf in self._estimates.edf_by_term.items()
            if term.startswith("mean.")
        )

    if not TYPE_CHECKING:  # which would then accept any attribute

        def __getattr__(self, name: str) -> NoReturn:
            if name in _INSTEAD:
                raise AttributeError(f"There is no {name} here. Use {_INSTEAD[name]}.")
            # Look again, so that a property that refuses keeps its own message.
            return object.__getattribute__(self, name)
