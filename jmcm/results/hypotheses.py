"""The results' tests, marginal means and checks."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jmcm.arguments import check_choice
from jmcm.core.batch import COMPONENTS
from jmcm.inference.diagnostics.checks import check_table
from jmcm.inference.diagnostics.fit_warnings import no_convergence
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.diagnostics.rules import notes_of
from jmcm.inference.hypotheses import wald
from jmcm.inference.hypotheses.delta_method import delta_method
from jmcm.inference.hypotheses.likelihood_ratio import likelihood_ratio_test
from jmcm.inference.hypotheses.term_tests import surface_tests, term_tests
from jmcm.inference.hypotheses.terms import cross_lag_contrasts
from jmcm.inference.hypotheses.true_size import warn_of_size
from jmcm.inference.means.estimation import Combinations
from jmcm.inference.means.scales import TOTALS
from jmcm.prediction.totals import total_means
from jmcm.reporting.tables.estimates import ON_MEANING, errors_note, size_remark
from jmcm.resampling.bootstrap import BootstrapResults, bootstrap
from jmcm.results.delta_method import DeltaMethodResults
from jmcm.results.influence import Influence
from jmcm.results.marginal_means import MarginalMeans
from jmcm.results.parameters import ParameterResults, estimates_of
from jmcm.typing import Hypotheses, Seed

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class InferenceMethods(ParameterResults):
    """Tests and comparisons. A part of `JointResults`."""

    def delta_method(self, function: Callable[[pd.Series], Any]) -> DeltaMethodResults:
        """Estimate any smooth function of the parameters, with errors and intervals.

        Parameters
        ----------
        function : callable
            Takes a Series like `params`, and returns a number, a dict or a Series.

        Returns
        -------
        DeltaMethodResults

        Notes
        -----
        The variance is g'Vg, where g is the numerical gradient and V is `cov_params`. The
        degrees of freedom are those of `t_test` for g. A value that depends on a parameter
        without a standard error has none either. Intervals are symmetric, so for a ratio or
        a variance it is better to return the logarithm, and to exponentiate the limits.

        Examples
        --------
        >>> import jmcm
        >>> children = jmcm.datasets.load_orthodont()
        >>> result = jmcm.joint_model("distance ~ age + (1 | child)", children).fit()
        >>> years = result.delta_method(lambda params: 1 / params["mean.age"])
        >>> years.summary_frame()["estimate"].round(2).tolist()
        [1.51]
        """
        estimates = self._estimates
        found, warning = delta_method(estimates, function)
        warn_of_size(warning)
        notes: list[str | Remark] = [
            *notes_of(estimates, no_convergence, *ON_MEANING),
            errors_note(estimates, is_of_mean=False),
        ]
        if warning:
            notes.append(size_remark(warning, estimates))
        return DeltaMethodResults(found, notes)

    def t_test(
        self, r_matrix: Hypotheses, *, use_t: bool | None = None
    ) -> "ContrastResults":
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"mean.packs = 0"``, a matrix R for Rθ = 0, or ``(R, q)``. The
            mean's terms may be named without their prefix, as in ``"packs = 0"``.
        use_t : bool, optional
            Whether to refer to t rather than the normal. The default is `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.t_test(self._estimates, r_matrix, use_t)

    def wald_test(
        self, r_matrix: Hypotheses, *, use_f: bool | None = None, scalar: bool = True
    ) -> "ContrastResults":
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

    def f_test(self, r_matrix: Hypotheses) -> "ContrastResults":
        """Test linear hypotheses jointly, as `wald_test` does with ``use_f=True``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.wald_test(self._estimates, r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        typ: int | None = None,
    ) -> "WaldTestResults":
        """Return the Wald test of each term of the three formulas.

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
            score statistic has mean ``df`` under the null hypothesis. With several responses,
            a term such as ``mean.response:arm`` is tested over all of them. Under a formula
            structure, a further row ``dependence.response[a -> b]`` tests all the coefficients
            by which an earlier ``a`` predicts a later ``b``. Under ``"unstructured"``, the
            variance's row tests whether the variance is the same at every visit. The ``test``
            is "none" where the data say nothing about a term, or a curve nearly separates them.

        Notes
        -----
        A score test sums each independent unit's score for the term, less the part that the
        other parameters explain. Its reference distribution is that of the same sum under
        random signs.

        References
        ----------
        Boos (1992). On generalized score tests. The American Statistician 46, 327–333.

        Hemerik, Goeman and Finos (2020). Robust testing in generalized linear models by
        sign flipping score contributions. Journal of the Royal Statistical Society B 82,
        841–864.

        Examples
        --------
        >>> import jmcm
        >>> milk = jmcm.datasets.load_milk()
        >>> result = jmcm.joint_model(
        ...     "protein ~ week + diet", milk, groups="cow", time="week", structure="ar1"
        ... ).fit()
        >>> result.test_terms().loc["mean.diet", "df"].round().item()
        2.0
        """
        estimates = self._estimates
        names = [*estimates.parametrization.terms, *cross_lag_contrasts(estimates)]
        tests = term_tests(estimates, names)
        return pd.DataFrame(list(tests.values()), list(tests))

    def test_surface(
        self, component: str = "dependence", term: str | None = None
    ) -> pd.DataFrame:
        """Test each main effect and the interaction of a penalized surface.

        Parameters
        ----------
        component : str, default "dependence"
        term : str, optional
            Needed if the component has several penalized terms.

        Returns
        -------
        DataFrame
            Like that of `test_terms`, with a row for each part of `anova_norms`. If one
            variable is ``lag``, the row ``lag only`` tests the null hypothesis that the
            dependence coefficients are a function of the lag alone.
        """
        term = self._estimates.spec.penalized_term(component, term)
        tests = surface_tests(self._estimates, component, term)
        return pd.DataFrame(list(tests.values()), list(tests))

    def marginal_means(
        self,
        factor: Hashable | list[Hashable],
        by: Hashable | list[Hashable] = None,
        at: Mapping[Hashable, object] | None = None,
        weights: str = "equal",
        component: str = "mean",
        *,
        slope: Hashable = None,
    ) -> MarginalMeans:
        """Estimate least-squares means, on the scale of the linear predictor.

        For an ordinal response the mean of the thresholds is subtracted, as in emmeans. Beside
        random effects, the variance and the dependence are those of the residuals.

        Several responses are never averaged: ``response`` comes first in `by`, unless it is
        named there or is the `factor`, and `at` may choose some of its levels. For the
        dependence and the correlation these are the pairs ``"a -> b"``. A covariate that
        differs between the responses of a visit, such as a baseline, is held at each one's own
        mean.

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
        component : {"mean", "variance", "dependence", "sd", "correlation"}
            The last two are totals, as in `predict`, and are reported as they are. They are
            averaged, and their intervals are formed, on the log scale or on Fisher's z. A
            correlation needs its ``lag``. Unless the time is given or compared, they are
            averaged over any shared visits, and otherwise taken at the mean time.
        slope : str, optional
            A numeric variable. The result then holds the derivative of each mean in that
            variable, as emmeans' ``emtrends`` does. If the formula has ``within(x)``, that may
            be named here and in `at`, and it is held fixed while ``between(x)`` moves.

        Returns
        -------
        MarginalMeans

        Examples
        --------
        >>> import jmcm
        >>> milk = jmcm.datasets.load_milk()
        >>> result = jmcm.joint_model(
        ...     "protein ~ week + diet", milk, groups="cow", time="week", structure="ar1"
        ... ).fit()
        >>> result.marginal_means("diet").contrast().estimate.round(2).tolist()
        [-0.1, -0.21]
        """
        check_choice("component", component, [*COMPONENTS, *TOTALS])
        estimate = total_means if component in TOTALS else Combinations.of_means
        means = estimate(self._estimates, factor, by, at, weights, component, slope)
        warn_of_size(means.size_warning)
        return MarginalMeans(means)

    def compare_lr_test(self, restricted: ParameterResults) -> tuple[float, float, int]:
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

        References
        ----------
        Stram and Lee (1994). Variance components testing in the longitudinal mixed effects
        model. Biometrics 50, 1171–1177.

        Examples
        --------
        >>> import jmcm
        >>> keys = {"data": jmcm.datasets.load_milk(), "groups": "cow", "time": "week"}
        >>> plain = jmcm.joint_model("protein ~ C(week)", structure="ar1", **keys).fit()
        >>> noisy = jmcm.joint_model("protein ~ C(week)", structure="arma11", **keys).fit()
        >>> statistic, pvalue, df = noisy.compare_lr_test(plain)
        >>> print(f"{statistic:.1f} on {df} df, p = {pvalue:.0e}")
        87.7 on 1 df, p = 4e-21
        """
        return likelihood_ratio_test(self._estimates, estimates_of(restricted))

    def check(self) -> pd.DataFrame:
        """Test the normalized residuals for what the covariance model has missed.

        Returns
        -------
        DataFrame
            A row for each check, with its ``statistic`` and ``pvalue``, whether it is
            ``flagged`` after allowing for the number of checks, and ``advice``: what to
            pass to `joint_model` if it is, and otherwise empty. If subjects leave early,
            the row ``dropout`` tests whether leaving depends on earlier responses. A check
            that could not be made is NaN. The column ``note`` says why, and also why a
            p-value below 0.05 is not flagged.

        Notes
        -----
        Each of several responses has its own rows, such as ``albumin: heavy tails``. They test
        what is left of it after all the responses of earlier visits, so they do not depend on
        the order of the responses. The row ``a -> b: correlation of neighbours`` tests whether
        that part of ``a`` still predicts the next ``b``.

        Examples
        --------
        >>> import jmcm
        >>> milk = jmcm.datasets.load_milk()
        >>> result = jmcm.joint_model(
        ...     "protein ~ week + diet", milk, groups="cow", time="week", structure="ar1"
        ... ).fit()
        >>> result.check()["flagged"].any().item()
        True
        """
        return check_table(self._estimates)

    def get_influence(self) -> Influence:
        """Measure how much each subject, or cluster, moves the estimates.

        Each deletion is approximated by one scoring step, so nothing is refitted.

        Returns
        -------
        Influence

        Notes
        -----
        Without unit i the estimates move by about −(A − Aᵢ)⁻¹sᵢ, where sᵢ and Aᵢ are that
        unit's score and information, and A is the whole information. An integrated likelihood
        has the observed information, and subtracts Aᵢ only for the mean and any thresholds.
        A normal fit's step also allows for the information between the mean and the covariance.
        """
        return Influence(self._estimates)

    def bootstrap(
        self, n_boot: int = 1000, *, rng: Seed = None, n_jobs: int | None = None
    ) -> BootstrapResults:
        """Refit to subjects, or to clusters, drawn with replacement.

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

        Examples
        --------
        >>> import jmcm
        >>> children = jmcm.datasets.load_orthodont()
        >>> formula = "distance ~ age + (1 | child)"
        >>> result = jmcm.joint_model(formula, children, time="age").fit()
        >>> result.bootstrap(20, rng=0).conf_int().shape
        (4, 2)
        """
        return bootstrap(self._estimates, n_boot, rng, n_jobs)
