"""The estimates of a fit, and what only some models and methods have."""

from functools import cached_property
from itertools import compress
from typing import Any, cast

import numpy as np
import pandas as pd

from jmcm.inference.estimates import Estimates
from jmcm.inference.smoothing import smoothing_names
from jmcm.solvers.methods import check_attribute
from jmcm.solvers.solution import Ending
from jmcm.typing import Array, FloatSeries


class ParameterResults:
    """The parameters of a fit, as labelled values. A part of `JointResults`."""

    params: FloatSeries
    bse: FloatSeries

    def __init__(self, model: Any, estimates: Estimates) -> None:
        self.model, self._estimates = model, estimates
        self._index = pd.Index(estimates.parametrization.names)
        self.method, self.cov_type = estimates.procedure.method, estimates.cov_type
        self.converged = estimates.converged
        self.n_iter = estimates.solution.ending.n_iter
        self.nobs, self.n_subjects = model.nobs, model.n_subjects
        self.n_dropped = estimates.design.n_dropped

        self.params, self.bse = self._named(estimates.values), self._named(estimates.sd)
        self.use_t = estimates.uncertainty.use_t
        self.on_boundary = list(compress(model.param_names, estimates.on_boundary))

        self.llf, self.aic, self.bic = estimates.llf, estimates.aic, estimates.bic
        self.llf_no_constant = estimates.llf_no_constant
        self.bic_per_subject = estimates.bic_per_subject
        self.edf = estimates.edf
        self.integration_error = estimates.solution.ending.integration_error

    @cached_property
    def tvalues(self) -> FloatSeries:
        """The estimates divided by their standard errors."""
        return self._named(self._estimates.estimate_set.statistics)

    @cached_property
    def pvalues(self) -> FloatSeries:
        """The two-sided p-values; NaN where zero is a bound of the parameter's range."""
        return self._named(self._estimates.estimate_set.pvalues)

    @cached_property
    def df_inference(self) -> FloatSeries:
        """The degrees of freedom of each parameter's test; infinite for a z test."""
        return self._named(self._estimates.degrees)

    @cached_property
    def mean_params(self) -> FloatSeries:
        """The mean's part of `params`, without the prefix."""
        return self._part("mean")

    @cached_property
    def variance_params(self) -> FloatSeries:
        """The variance's part of `params`, without the prefix."""
        return self._part("variance")

    @cached_property
    def dependence_params(self) -> FloatSeries:
        """The dependence's part of `params`, without the prefix."""
        return self._part("dependence")

    @cached_property
    def edf_by_term(self) -> FloatSeries:
        """Each term's share of `edf`."""
        return pd.Series(self._estimates.edf_by_term)

    @property
    def cov_re(self) -> pd.DataFrame:
        """G, the covariance of the subjects' effects; under the t, their scale matrix.

        Under ``gr(id, by=arm)`` each level has its own rows and columns, such as
        ``arm[a]:Intercept``, and the entries between levels are zero.
        """
        return self._effects("random")

    @property
    def cov_cluster(self) -> pd.DataFrame:
        """H, the covariance of the clusters' random effects."""
        return self._effects("cluster")

    @property
    def nu(self) -> float:
        """The degrees of freedom of the t; infinite for the normal."""
        return self._estimates.predictor.nu

    @property
    def qic(self) -> float:
        """The quasi-likelihood information criterion of a fit by GEE.

        For a non-Gaussian family it is Pan's (2001), with a dispersion of 1. For a continuous
        response it is Takeuchi's criterion, −2 llf + 2 tr(information × sandwich).
        """
        if not self._estimates.is_by_equations:
            self._ending("qic")
        return self._estimates.qic

    @property
    def pseudo_aic(self) -> float:
        """AIC of the Gaussian pseudo-likelihood. It equals `aic` if there is a likelihood."""
        return self._estimates.pseudo_aic

    @property
    def pseudo_bic(self) -> float:
        """BIC of the Gaussian pseudo-likelihood, which ranks fits that have no likelihood."""
        return self._estimates.pseudo_bic

    @property
    def variance_working_corr(self) -> float:
        """The working correlation of the squared innovations, of a fit by ``"gee"``."""
        return cast(float, self._ending("variance_working_corr").variance_working_corr)

    @property
    def smoothing(self) -> FloatSeries:
        """The smoothing parameters of a penalized fit."""
        values = self._ending("smoothing").smoothing
        return pd.Series(values, smoothing_names(self._estimates.design), copy=True)

    @property
    def orders(self) -> dict[str, tuple[int, ...]]:
        """The difference orders of each ``ps`` term of a penalized fit."""
        self._ending("orders")
        orders = self._estimates.spec.difference_orders
        return {".".join(key): value for key, value in orders.items()}

    @property
    def decay(self) -> "pd.Series[str]":
        """The envelope that was chosen for each term with ``decay=True``, in words."""
        envelopes = self._estimates.spec.envelopes
        if not envelopes:
            raise AttributeError(
                "decay belongs to a fit with a term such as ps(lag, decay=True)."
            )
        return pd.Series(
            {f"dependence.{term}": str(each) for term, each in envelopes.items()},
            name="decay",
        )

    @property
    def initial_params(self) -> FloatSeries:
        """A kernel fit's first, unweighted estimate of `mean_params`."""
        initial = self._ending("initial_params").initial
        conditioner = self._estimates.spec.components["mean"].conditioner
        return pd.Series(conditioner @ np.asarray(initial), self.mean_params.index)

    @property
    def bandwidths(self) -> FloatSeries:
        """A kernel fit's bandwidth in each component that has one."""
        self._ending("bandwidths")
        curves = self._estimates.solution.curves
        return pd.Series(
            {name: curves[name].smoother.bandwidth for name in sorted(curves)}
        )

    @property
    def bandwidth_cv(self) -> dict[str, pd.Series]:
        """By component, the cross-validation score of each bandwidth that was tried."""
        searches = self._ending("bandwidth_cv").bandwidth_scores
        return {
            name: pd.Series(
                tried[:, 1], pd.Index(tried[:, 0], name="bandwidth"), name="score"
            )
            for name, tried in searches.items()
            if tried is not None
        }

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates.

        Returns
        -------
        DataFrame
        """
        names = self._estimates.parametrization.names
        return pd.DataFrame(self._estimates.covariance(), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals. Those of correlations stay within their range.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The lower and upper limits, as columns 0 and 1.
        """
        return pd.DataFrame(
            self._estimates.estimate_set.intervals(alpha),
            self._estimates.parametrization.names,
        )

    def _effects(self, block: str) -> pd.DataFrame:
        """Return the covariance of the subjects' or the clusters' effects, if there are any."""
        effects = getattr(self._estimates.problem.model, block)
        if effects is None:
            whose, argument = (
                ("", "random")
                if block == "random"
                else (" of clusters", "cluster_random")
            )
            raise AttributeError(
                f"This model has no random effects{whose}. Add some with {argument}=."
            )
        own = self._estimates.predictor.block(block)
        return pd.DataFrame(effects.covariance(own), effects.names, effects.names)

    def _named(self, values: Array) -> FloatSeries:
        return pd.Series(values, self._index.copy(), copy=True)

    def _part(self, component: str) -> FloatSeries:
        prefix = f"{component}."
        is_own = np.array([name.startswith(prefix) for name in self._index], dtype=bool)
        names = [name.removeprefix(prefix) for name in self._index[is_own]]
        return pd.Series(self._estimates.values[is_own], names)

    def _ending(self, attribute: str) -> Ending:
        check_attribute(self.method, attribute)
        return self._estimates.solution.ending


def estimates_of(result: ParameterResults) -> Estimates:
    """Return the estimates behind a public result."""
    return result._estimates  # noqa: SLF001
