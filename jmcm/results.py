"""The results of a fit."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from jmcm.inference.checks import check_table
from jmcm.inference.estimates import Estimates, Findings
from jmcm.inference.fit_warnings import find_warnings
from jmcm.inference.hypotheses import wald
from jmcm.inference.hypotheses.likelihood_ratio import likelihood_ratio_test
from jmcm.inference.hypotheses.term_tests import term_tests
from jmcm.inference.smoothing import smoothing_names, without_shrinkage
from jmcm.prediction import subjects
from jmcm.prediction.anova import anova_components
from jmcm.prediction.components import (
    PredictionResults,
    find_targets,
    predict,
    predict_with_errors,
)
from jmcm.prediction.covariances import (
    inflation,
    schedule_covariance,
    subject_covariance,
    to_correlation,
)
from jmcm.prediction.forecast import Forecast
from jmcm.prediction.simulation import simulate
from jmcm.reporting.components import plot_components
from jmcm.reporting.diagnostics import plot_diagnostics
from jmcm.reporting.marginal_means import MarginalMeans, marginal_means
from jmcm.reporting.notes import list_notes
from jmcm.reporting.summary import summarize
from jmcm.resampling.bootstrap import BootstrapResults, bootstrap
from jmcm.storage.archive import write_archive
from jmcm.storage.state import pack
from jmcm.structures.wrappers.random_effects import RandomEffects
from jmcm.typing import Array, AxesLike, Data, Hypotheses, Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jmcm.model import JointModel


class JointResults:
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
        Parameters at an end of their range, or left undetermined by one
        that is. Their errors are NaN.
    llf, aic, bic : float
        With the 2π constant. BIC takes the number of subjects as the sample size.
    llf_no_constant, bic_per_subject : float
        The same on the scale of the literature and of R's jmcm.
    edf : float
        The effective number of parameters, which AIC and BIC use.
    nobs, n_subjects, n_dropped : int
        Rows used, subjects, and rows dropped for missing values.
    converged : bool
    n_iter : int
    """

    def __init__(self, model: "JointModel", estimates: Estimates) -> None:
        self.model, self._estimates = model, estimates
        self._index = pd.Index(estimates.parametrization.names)
        self.method, self.cov_type = estimates.procedure.method, estimates.cov_type
        self.converged = estimates.solution.failure is None
        self.n_iter = estimates.solution.n_iter
        self.nobs, self.n_subjects = model.nobs, model.n_subjects
        self.n_dropped = estimates.design.n_dropped

        self.params, self.bse = self._named(estimates.values), self._named(estimates.sd)
        self.use_t = estimates.uncertainty.use_t
        self.on_boundary = list(compress(model.param_names, estimates.on_boundary))

        self.llf, self.aic, self.bic = estimates.llf, estimates.aic, estimates.bic
        self.llf_no_constant = estimates.llf_no_constant
        constant = self.llf_no_constant - self.llf
        self.bic_per_subject = (self.bic - 2 * constant) / self.n_subjects
        self.edf = estimates.edf

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        structure = self._estimates.structure.name
        return (
            f"<JointResults: {structure} by {self.method}, llf={self.llf:.2f}{state}>"
        )

    def __reduce__(self) -> tuple[object, ...]:
        return self.model._reduce(self._estimates)

    def __deepcopy__(self, memo: dict[int, object]) -> "JointResults":
        return cast(JointResults, self.model._copy(self._estimates))

    @cached_property
    def tvalues(self) -> pd.Series:
        """The estimates over their errors."""
        return self._named(self._estimates.statistics)

    @cached_property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values; NaN where zero is an end of the parameter's range."""
        return self._named(self._estimates.pvalues)

    @cached_property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each parameter's test; infinite for a z test."""
        return self._named(self._estimates.degrees)

    @cached_property
    def mean_params(self) -> pd.Series:
        """The mean's part of `params`, without the prefix."""
        return self._part("mean")

    @cached_property
    def variance_params(self) -> pd.Series:
        """The variance's part of `params`, without the prefix."""
        return self._part("variance")

    @cached_property
    def dependence_params(self) -> pd.Series:
        """The dependence's part of `params`, without the prefix."""
        return self._part("dependence")

    @cached_property
    def edf_by_term(self) -> pd.Series:
        """Each term's share of `edf`."""
        return pd.Series(self._estimates.edf_by_term)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, with the index and order of the rows that were used."""
        return subjects.fitted_values(self._estimates)

    @cached_property
    def resid(self) -> pd.Series:
        """The responses less their fitted means."""
        return subjects.residuals(self._estimates, normalized=False)

    @cached_property
    def resid_normalized(self) -> pd.Series:
        """The standardized innovations: independent N(0, 1), or uncorrelated t, in theory."""
        return subjects.residuals(self._estimates, normalized=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """G, the covariance of the random effects; under the t, their scale matrix."""
        effects, own = (
            self._effects(),
            self._estimates.solution.predictor.block("random"),
        )
        return pd.DataFrame(effects.covariance(own), effects.names, effects.names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's predicted effects: their means, given its responses."""
        return self._predicted_effects[0]

    @property
    def random_effects_se(self) -> pd.DataFrame:
        """Their conditional standard deviations, with the parameters taken as known."""
        return self._predicted_effects[1]

    @property
    def fittedvalues_subject(self) -> pd.Series:
        """`fittedvalues` plus each subject's predicted random effects."""
        return self._predicted_effects[2]

    @property
    def nu(self) -> float:
        """The degrees of freedom of the t; infinite for the normal."""
        own = self._estimates.solution.predictor.block("distribution")
        return self._estimates.problem.model.distribution.nu(own)

    @cached_property
    def subject_weights(self) -> pd.Series:
        """(ν + m)/(ν + r'Σ⁻¹r) for each subject. A small one marks an outlier."""
        return subjects.subject_weights(self._estimates)

    @property
    def qic(self) -> float:
        """Takeuchi's criterion, −2 llf + 2 tr(information × sandwich), for ``"gee"``."""
        self._details("qic", "gee")
        return self._estimates.qic

    @property
    def variance_working_corr(self) -> float:
        """The working correlation of the squared innovations, of a fit by ``"gee"``."""
        return self._details("variance_working_corr", "gee")["variance_working_corr"]

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing parameters of a penalized fit."""
        values = self._details("smoothing", "penalized")["smoothing"]
        return pd.Series(values, smoothing_names(self._estimates.design), copy=True)

    @property
    def orders(self) -> dict[str, tuple[int, ...]]:
        """The difference orders of each ``ps`` term of a penalized fit."""
        self._details("orders", "penalized")
        orders = self._estimates.spec.difference_orders
        return {".".join(key): value for key, value in orders.items()}

    @property
    def initial_params(self) -> pd.Series:
        """A kernel fit's first, unweighted estimate of `mean_params`."""
        initial = self._details("initial_params", "kernel")["initial"]
        conditioner = self._estimates.spec.components["mean"].conditioner
        return pd.Series(conditioner @ initial, self.mean_params.index)

    @property
    def bandwidths(self) -> pd.Series:
        """A kernel fit's bandwidth in each component that has one."""
        self._details("bandwidths", "kernel")
        curves = self._estimates.solution.curves
        return pd.Series(
            {name: curves[name].smoother.bandwidth for name in sorted(curves)}
        )

    @property
    def bandwidth_cv(self) -> dict[str, pd.Series]:
        """By component, the cross-validation score of each bandwidth that was tried."""
        searches = self._details("bandwidth_cv", "kernel")["bandwidth_scores"]
        return {
            name: pd.Series(
                tried[:, 1], pd.Index(tried[:, 0], name="bandwidth"), name="score"
            )
            for name, tried in searches.items()
            if tried is not None
        }

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the estimates.

        Returns
        -------
        DataFrame
        """
        names = self._estimates.parametrization.names
        return pd.DataFrame(self._estimates.covariance(), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals. Those of correlations stay within their range.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The lower and upper limits, as columns 0 and 1.
        """
        return pd.DataFrame(
            self._estimates.intervals(alpha), self._estimates.parametrization.names
        )

    def covariance(
        self, subject: Hashable = None, *, at: Data | None = None
    ) -> pd.DataFrame:
        """Give the fitted covariance on the visit schedule, or of one subject's visits.

        Parameters
        ----------
        subject : hashable, optional
            A value of the ``groups`` column.
        at : dict or one-row DataFrame, optional
            Without a subject: the covariates on which the covariance depends.

        Returns
        -------
        DataFrame
            In time order, labelled by time. What no subject informs is NaN. Under the t
            it is ν/(ν − 2) times the scale matrix.
        """
        return inflation(self._estimates) * self._scale_matrix(subject, at)

    def correlation(
        self, subject: Hashable = None, *, at: Data | None = None
    ) -> pd.DataFrame:
        """Give the fitted correlation on the visit schedule, or of one subject's visits.

        Parameters
        ----------
        subject, at
            As in `covariance`.

        Returns
        -------
        DataFrame
        """
        return to_correlation(self._scale_matrix(subject, at))

    def t_test(
        self, r_matrix: Hypotheses, *, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"mean.packs = 0"``, a matrix R for Rθ = 0, or ``(R, q)``.
        use_t : bool, optional
            Whether to refer to t rather than the normal. The default is `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.t_test(self._estimates, r_matrix, use_t)

    def wald_test(
        self, r_matrix: Hypotheses, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        With a sandwich and several constraints this rejects too often, even with 100
        subjects. For whole terms use `test_terms`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Whether to refer to F rather than chi-squared. The default is `use_t`.
        scalar : bool, default True
            Taken as statsmodels does; the statistic is always a number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.wald_test(self._estimates, r_matrix, use_f)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        typ: int | None = None,
    ) -> WaldTestResults:
        """Give the Wald test of each term of the three formulas.

        With a sandwich these reject too often for terms of several columns, as they do
        for penalized terms. Prefer `test_terms` for those.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms with one column.
        extra_constraints : list of (str, hypotheses), optional
            Further tests, each with its label.
        combine_terms : list of str, optional
            For each, test together all the parameters whose names contain it.
        scalar : bool, default True
            Taken as statsmodels does; the statistics are always numbers.
        typ : {None, 2, 3}
            None tests each term's coefficients, so a main effect beside an interaction
            is tested at the other variable's reference level. Type 3 averages over that
            variable's levels, and type 2 leaves the interaction out.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        return wald.wald_test_terms(
            self._estimates,
            skip_single,
            extra_constraints or (),
            combine_terms or (),
            typ,
        )

    def test_terms(self) -> pd.DataFrame:
        """Test each term, by tests that keep their size with few subjects.

        Under a sandwich `cov_type` these are score tests that stay valid when the
        covariance model is wrong. Under ``"naive"`` they trust that model: they are
        Wald tests or, for penalized terms, score tests.

        Returns
        -------
        DataFrame
            A row for each term, named as in `wald_test_terms`, with the ``statistic``,
            its ``df`` and any ``df_denom``, the ``pvalue`` and the kind of ``test``. A
            score statistic has mean ``df`` under the null hypothesis.
        """
        tests = term_tests(self._estimates, list(self._estimates.parametrization.terms))
        return pd.DataFrame(list(tests.values()), list(tests))

    def marginal_means(
        self,
        factor: Hashable | list[Hashable],
        by: Hashable | list[Hashable] = None,
        at: Mapping[Hashable, object] | None = None,
        weights: str = "equal",
        component: str = "mean",
    ) -> MarginalMeans:
        """Estimate least-squares means, on the scale of the linear predictor.

        Parameters
        ----------
        factor : str or list of str
            The variable whose levels are compared. A numeric one takes its values in
            `at`, or else its few distinct ones.
        by : str or list of str, optional
            A variable within each level of which that is done.
        at : dict, optional
            A value, or a list of them, for any variable. Other numeric covariates stand
            at their mean over the fitted rows. The dependence needs its ``lag`` here.
        weights : {"equal", "proportional"}
            How the other categories are averaged: alike, or by their joint frequencies in
            the fitted rows.
        component : {"mean", "variance", "dependence"}

        Returns
        -------
        MarginalMeans
        """
        return marginal_means(self._estimates, factor, by, at, weights, component)

    def compare_lr_test(self, restricted: "JointResults") -> tuple[float, float, int]:
        """Test a nested model against this one by their likelihood ratio.

        A null on the boundary, as with one random effect fewer or ``ar1`` within
        ``arma11``, is referred to the 50:50 mixture of chi-squared distributions.

        Parameters
        ----------
        restricted : JointResults

        Returns
        -------
        statistic, pvalue : float
        df : int
            The difference in the number of parameters.

        Raises
        ------
        ValueError
            If the likelihoods are not comparable, or the models are not nested.
        """
        return likelihood_ratio_test(self._estimates, restricted._estimates)

    def check(self) -> pd.DataFrame:
        """Test the normalized residuals for what the covariance model has missed.

        Returns
        -------
        DataFrame
            A row for each check, with its ``statistic`` and ``pvalue``, whether it is
            ``flagged`` after allowing for the number of checks, and ``advice``: what to
            pass to `joint_model` if it is.
        """
        return check_table(self._estimates)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Summarize the fit, with a table for each component.

        Parameters
        ----------
        alpha : float, default 0.05
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summarize(self._estimates, self._warnings, alpha, title)

    def predict(
        self,
        data: Data | None = None,
        *,
        component: str = "mean",
        given: Data | None = None,
        term: str | None = None,
        linear: bool = False,
    ) -> pd.Series:
        """Evaluate a fitted component, or forecast responses from those observed.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the columns of the component's formula; by default the fitted
            rows. For the dependence, either a row for each pair, with columns such as
            ``lag`` and ``mid``, or visits with the ``groups`` and ``time`` columns.
        component : {"mean", "variance", "dependence"}
            These give μ, σ², and the coefficient, angle or correlation.
        given : DataFrame, optional
            Visits already observed, of subjects in the fit or not. Each row of `data`
            is forecast from its subject's rows here. Both frames need ``groups``,
            ``time`` and every covariate; only this one needs the response.
        term : str, optional
            Give just this term's share of the linear predictor.
        linear : bool, default False
            Whether to give g(μ) and log σ² in place of μ and σ².

        Returns
        -------
        Series
            With the index of `data`, and NaN where a row has a missing value. The
            pairs of visits are indexed by subject, later time and earlier time.
        """
        if given is not None:
            return self._forecast(data, component, given, term, linear).as_series()
        targets = find_targets(self._estimates.design, data, component, term)
        return predict(self._estimates, targets, component, linear or bool(term))

    def get_prediction(
        self,
        data: Data | None = None,
        *,
        component: str = "mean",
        given: Data | None = None,
        term: str | None = None,
        linear: bool = False,
    ) -> PredictionResults:
        """Predict, with standard errors and pointwise intervals.

        Parameters
        ----------
        data, component, given, term, linear
            As in `predict`. With `given` there are prediction intervals too.

        Returns
        -------
        PredictionResults
        """
        estimates = self._estimates
        if given is not None:
            return self._forecast(data, component, given, term, linear).with_errors(
                estimates
            )
        targets = find_targets(estimates.design, data, component, term)
        if term is not None:
            estimates = without_shrinkage(estimates, component, term)
        return predict_with_errors(estimates, targets, component, linear or bool(term))

    def anova_components(
        self,
        data: Data | None = None,
        *,
        component: str = "dependence",
        term: str | None = None,
    ) -> pd.DataFrame:
        """Split a penalized surface into its main effects and their interaction.

        Parameters
        ----------
        data : DataFrame, optional
            As in `predict`.
        component : str, default "dependence"
        term : str, optional
            Needed if the component has several penalized terms.

        Returns
        -------
        DataFrame
            A column for each part. Each has mean zero over the fitted rows, and
            together they add up to the term.
        """
        return anova_components(self._estimates, data, component, term)

    def anova_norms(
        self, *, component: str = "dependence", term: str | None = None
    ) -> pd.Series:
        """Measure each of `anova_components` by its root mean square in the fit.

        Parameters
        ----------
        component, term
            As in `anova_components`.

        Returns
        -------
        Series
        """
        return (
            self.anova_components(component=component, term=term) ** 2
        ).mean() ** 0.5

    def simulate(
        self,
        data: Data | None = None,
        *,
        n_draws: int | None = None,
        rng: Seed = None,
    ) -> pd.Series | pd.DataFrame:
        """Draw responses from the fitted model.

        Parameters
        ----------
        data : DataFrame, optional
            A new design, with ``groups``, ``time`` and the covariates. The default is
            the fitted rows.
        n_draws : int, optional
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Series or DataFrame
            On the scale of the formula's left side. With `n_draws`, a column for each.
        """
        return simulate(
            self._estimates.design,
            self._estimates.solution.predictor,
            data,
            n_draws,
            rng,
        )

    def bootstrap(
        self, n_boot: int = 1000, *, rng: Seed = None, n_jobs: int | None = None
    ) -> BootstrapResults:
        """Refit to subjects drawn with replacement; one drawn twice counts as two.

        Knots, polynomials, smoothing parameters and bandwidths stay as fitted.

        Parameters
        ----------
        n_boot : int, default 1000
        rng : int or numpy.random.Generator, optional
        n_jobs : int, optional
            The number of processes, as in joblib. It does not affect the answer.

        Returns
        -------
        BootstrapResults
        """
        return bootstrap(self._estimates, n_boot, rng, n_jobs)

    def plot(self, axes: AxesLike = None, *, alpha: float = 0.05) -> "Figure":
        """Draw the fitted components with bands, over the data or the sample values.

        Parameters
        ----------
        axes : sequence of Axes, optional
            Three, for the components. Three more take the ANOVA parts of a surface.
        alpha : float, default 0.05

        Returns
        -------
        Figure
        """
        return plot_components(self._estimates, axes, alpha)

    def plot_diagnostics(self, axes: AxesLike = None) -> "Figure":
        """Draw the normalized residuals, and the fitted against the sample covariance.

        Parameters
        ----------
        axes : sequence of Axes, optional
            Five: residuals against time and fitted value, their Q-Q plot, their
            correlation by lag, and the covariances. Under the t a sixth takes the
            subjects' weights.

        Returns
        -------
        Figure
        """
        return plot_diagnostics(self._estimates, axes)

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
            findings = Findings(
                {name: (*row,) for name, *row in self.test_terms().itertuples()},
                [(type(warning).__name__, str(warning)) for warning in self._warnings],
                list_notes(estimates),
                estimates.qic if self.method == "gee" else np.nan,
            )
            estimates = replace(estimates, findings=findings)
        elif estimates.findings is None and not estimates.design.panels.is_local:
            raise ValueError("A fit's rows on Dask cannot be saved. Pass data=False.")
        write_archive(path, pack(self.model._parts, estimates))

    @cached_property
    def _warnings(self) -> list[Warning]:
        return find_warnings(self._estimates)

    def _scale_matrix(self, subject: Hashable, at: Data | None) -> pd.DataFrame:
        if subject is None:
            return schedule_covariance(self._estimates, at)
        if at is not None:
            raise ValueError(
                "Give a subject or at=, not both: a subject has its covariates."
            )
        return subject_covariance(self._estimates, subject)

    def _effects(self) -> RandomEffects:
        effects = self._estimates.problem.model.random
        if effects is None:
            raise AttributeError(
                "This model has no random effects. Add some with random=."
            )
        return effects

    @cached_property
    def _predicted_effects(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
        self._effects()
        return subjects.random_effects(self._estimates)

    def _named(self, values: Array) -> pd.Series:
        return pd.Series(values, self._index.copy(), copy=True)

    def _part(self, component: str) -> pd.Series:
        parametrization = self._estimates.parametrization
        values = self._estimates.values[parametrization.slice_of(component)]
        return pd.Series(values, parametrization.names_in(component), copy=True)

    def _details(self, attribute: str, method: str) -> dict[str, Any]:
        if self.method != method:
            raise AttributeError(
                f"{attribute} belongs to fits by method={method!r}, not {self.method!r}."
            )
        return self._estimates.solution.details

    def _forecast(
        self,
        data: Data | None,
        component: str,
        given: Data,
        term: str | None,
        linear: bool,
    ) -> Forecast:
        if component != "mean" or term is not None or linear:
            raise ValueError(
                "given= forecasts the response, so it takes no other component, term or linear."
            )
        return Forecast.of(self._estimates, data, given)
