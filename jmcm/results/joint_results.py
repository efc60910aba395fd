"""The results of a fit."""

import os
from dataclasses import replace

import numpy as np

from jmcm.inference.diagnostics.rules import to_findings
from jmcm.results.centiles import CentileMethods
from jmcm.results.covariances import CovarianceMethods
from jmcm.results.dropout import DropoutMethods
from jmcm.results.hypotheses import InferenceMethods
from jmcm.results.predictions import PredictionMethods
from jmcm.results.reports import ReportMethods
from jmcm.results.statsmodels_names import StatsmodelsNames
from jmcm.storage.archive import write_archive
from jmcm.storage.state import Parts, pack


class JointResults(
    InferenceMethods,
    PredictionMethods,
    CovarianceMethods,
    CentileMethods,
    DropoutMethods,
    ReportMethods,
    StatsmodelsNames,
):
    """A fitted joint model. Made by `JointModel.fit`.

    Attributes
    ----------
    model : JointModel
    method, cov_type : str
    params, bse : Series
        The estimates and their standard errors: ordered mean, variance, dependence, random
        effects and ν, and named as in ``mean.packs``.
    use_t : bool
        Whether tests refer to t and F distributions.
    on_boundary : list of str
        Parameters on the boundary of their range, or unidentified because another one is.
        Their standard errors are NaN.
    llf, aic, bic : float
        With the 2π constant. BIC takes the number of subjects as the sample size. They are NaN
        for the GEE of a non-Gaussian family and with ``dropout=``, which have no likelihood.
    llf_no_constant, bic_per_subject : float
        The log-likelihood and BIC on the scale that the literature and R's jmcm use.
    integration_error : float
        An estimate of the error in `llf` from numerical integration; 0 if there is none.
    edf : float
        The effective number of parameters, which AIC and BIC use.
    nobs, n_subjects, n_dropped : int
        Rows used, subjects, and rows dropped for missing values.
    converged : bool
    n_iter : int
    """

    def __repr__(self) -> str:
        estimates, state = self._estimates, "" if self.converged else ", not converged"
        fit = (
            estimates.observation.name if np.isnan(self.llf) else f"llf={self.llf:.2f}"
        )
        return (
            f"<JointResults: {estimates.structure.name} by {self.method}, {fit}{state}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the fit to a file that `jmcm.load` opens, in this release or a later one.

        Parameters
        ----------
        path : str or path
            An earlier file there is replaced, but only once the new one is whole.
        data : bool, default True
            If False, no row and no subject's label is stored. The fit then still
            summarizes, tests and predicts.
        """
        estimates = self._estimates
        if not data and estimates.findings is None:
            tests = {name: (*row,) for name, *row in self.test_terms().itertuples()}
            findings = to_findings(estimates, tests)
            estimates = replace(estimates, findings=findings)
        elif estimates.findings is None and not estimates.design.panels.is_local:
            raise ValueError("A fit's rows on Dask cannot be saved. Pass data=False.")
        write_archive(path, pack(Parts.of(estimates), estimates))
