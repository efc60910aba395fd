"""The results' fitted values, predictions and simulations."""

from collections.abc import Mapping
from functools import cached_property
from typing import Literal, overload

import pandas as pd

from jmcm.arguments import check_choice
from jmcm.core.batch import COMPONENTS
from jmcm.design.multivariate.stacking import several_responses_error
from jmcm.design.multivariate.unstacking import Unstacker
from jmcm.inference.means.scales import TOTALS, check_no_term
from jmcm.inference.smoothing import without_shrinkage
from jmcm.prediction import subjects
from jmcm.prediction.anova import anova_components
from jmcm.prediction.components import (
    PredictionResults,
    find_targets,
    predict,
    predict_with_errors,
    unstacked,
)
from jmcm.prediction.derived import PROBABILITIES, Derived, is_derived
from jmcm.prediction.forecast import Forecast, forecast
from jmcm.prediction.simulation import simulate
from jmcm.prediction.subject_curve import SUBJECT, SubjectCurve
from jmcm.prediction.totals import Totals
from jmcm.results.parameters import ParameterResults
from jmcm.typing import Data, FloatSeries, Params, Seed

_COMPONENTS = *COMPONENTS, *TOTALS, SUBJECT, PROBABILITIES


class PredictionMethods(ParameterResults):
    """What a fit says of its own rows and of new ones. A part of `JointResults`."""

    @cached_property
    def fittedvalues(self) -> FloatSeries:
        """The fitted means, with the index and order of the rows that were used.

        Under ``mvbind`` these and all the residuals have a column for each response, on the
        model's scale, with NaN where that response is missing.
        """
        return subjects.fitted_values(self._estimates)

    @cached_property
    def resid(self) -> FloatSeries:
        """The responses minus their fitted means. A censored response is a seeded draw."""
        return subjects.residuals(self._estimates)

    @cached_property
    def resid_pearson(self) -> FloatSeries:
        """(y − μ)/√(v(μ)/w). As in statsmodels' GEE, they are not divided by the dispersion."""
        return subjects.pearson_residuals(self._estimates)

    @property
    def cluster_effects(self) -> pd.DataFrame:
        """Each cluster's predicted effects: their means, given its subjects' responses."""
        self._effects("cluster")
        return subjects.cluster_effects(self._estimates)[0]

    @cached_property
    def resid_normalized(self) -> FloatSeries:
        """The standardized innovations: independent N(0, 1), or uncorrelated t, in theory.

        For a discrete likelihood, censoring or a random scale they are quantile residuals,
        which are drawn with a fixed seed. Each of several responses is conditioned on the
        earlier visits, and on the responses that are listed before it at its own visit.
        """
        return subjects.normalized_residuals(self._estimates)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's predicted effects: their means, given its responses."""
        return self._predicted_effects[0]

    @property
    def random_effects_se(self) -> pd.DataFrame:
        """The effects' conditional standard deviations, with the parameters taken as known."""
        return self._predicted_effects[1]

    @property
    def fittedvalues_subject(self) -> FloatSeries:
        """`fittedvalues` plus the predicted random effects of the subject and its cluster."""
        self._effects("cluster" if self._estimates.spec.cluster_random else "random")
        return subjects.conditional_means(self._estimates)

    @cached_property
    def subject_weights(self) -> FloatSeries:
        """(ν + m)/(ν + r'Σ⁻¹r) for each subject. A small one marks an outlier."""
        return subjects.subject_weights(self._estimates)

    @overload
    def predict(  # type: ignore[overload-overlap]
        self,
        data: Data | None = ...,
        *,
        component: Literal["probabilities"],
        given: Data | None = ...,
        term: str | None = ...,
        linear: bool = ...,
        population: bool = ...,
        exog: Data | None = ...,
    ) -> pd.DataFrame: ...

    @overload
    def predict(
        self,
        data: Data | None = ...,
        *,
        component: str = ...,
        given: Data | None = ...,
        term: str | None = ...,
        linear: bool = ...,
        population: bool = ...,
        exog: Data | None = ...,
    ) -> FloatSeries: ...

    def predict(
        self,
        data: Data | None = None,
        *,
        component: str = "mean",
        given: Data | None = None,
        term: str | None = None,
        linear: bool = False,
        population: bool = False,
        exog: Data | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Evaluate a fitted component, or forecast responses from those observed.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the columns of the component's formula; by default the fitted
            rows. For the dependence, either a row for each pair, with columns such as
            ``lag`` and ``mid``, or visits with the ``groups`` and ``time`` columns.
        component : str, default "mean"
            ``"mean"``, ``"variance"`` and ``"dependence"`` give
            μ, σ², and the coefficient, angle or correlation. Under
            ``"mcd"``, ``"ma"`` and ``"acd"``, σ² is the innovation variance, which is what is
            left after the earlier visits; `covariance` has the variance of the response.
            ``"sd"`` is the response's total standard deviation, and ``"correlation"`` is the
            total correlation of the responses at the row's time and a ``lag`` later. Both
            include any random effects, and describe a subject who is seen as often as the
            fitted subjects were. A covariate that follows the time moves with it. Any other
            keeps its value, unless a column ``later(x)`` gives another.
            ``"subject"``, with `given`, is the subject's own curve x'β + z'b, with any
            cluster's effects. ``"probabilities"`` gives the probability of each class of an
            ordinal response, whose mean is the expected class number, counted from 1.
        given : DataFrame, optional
            Visits already observed, of subjects in the fit or not. Each row of `data`
            is forecast from its subject's rows here. Both frames need ``groups``,
            ``time`` and every covariate; only this one needs the response. With random
            effects of clusters, the rows of a cluster's other subjects here are used too.
        term : str, optional
            Give just this term's share of the linear predictor.
        linear : bool, default False
            Whether to give g(μ) and log σ² in place of μ and σ².
        population : bool, default False
            Whether to average over the random effects. Otherwise a discrete mixed model
            describes a subject whose effects are 0. In any other model the two are equal.
        exog : DataFrame, optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            With the index of `data`, and NaN where a row has a missing value. Probabilities
            are a frame with a column for each class. The
            pairs of visits are indexed by subject, later time and earlier time.

        Notes
        -----
        Under ``mvbind`` the result has a column for each response, on the model's scale. Under
        ``responses=`` each row of `data` names its own. `given` may hold any of the responses,
        those of the visit to be forecast included. A response that it holds is returned as it
        is.

        For the dependence and the correlation, a column ``response`` names each row's two
        responses, as ``"a -> b"`` for an earlier a and a later b, or as ``"a"`` for
        ``"a -> a"``. Without it, the result has a column for every such pair. A correlation may
        have a lag of 0.

        Examples
        --------
        >>> import jmcm
        >>> milk = jmcm.datasets.load_milk()
        >>> result = jmcm.joint_model(
        ...     "protein ~ week + diet", milk, groups="cow", time="week", structure="ar1"
        ... ).fit()
        >>> result.predict({"week": [1, 10], "diet": "barley"}).round(2).tolist()
        [3.71, 3.54]
        """
        data = _either(data, exog)
        found = self._derived(data, component, given, term, linear, population)
        if found is not None:
            values = found.labelled()
        else:
            targets = find_targets(self._estimates.design, data, component, term)
            values = predict(self._estimates, targets, component, linear or bool(term))
        return Unstacker.of(self._estimates.design, data, component).as_columns(values)

    def get_prediction(
        self,
        data: Data | None = None,
        *,
        component: str = "mean",
        given: Data | None = None,
        term: str | None = None,
        linear: bool = False,
        population: bool = False,
        exog: Data | None = None,
    ) -> PredictionResults:
        """Predict, with standard errors and intervals.

        Parameters
        ----------
        data, component, given, term, linear, population, exog
            As in `predict`. With `given`, a continuous response has prediction intervals too.

        Returns
        -------
        PredictionResults

        Notes
        -----
        The forecast of new rows y₂ from given rows y₁ is μ₂ + Σ₂₁Σ₁₁⁻¹(y₁ − μ₁) for a
        normal response. Its prediction interval adds the conditional variance to the
        sampling variance of that forecast. The intervals cover different things:

        - ``mean_ci`` without `given` covers the component in the population.
        - ``mean_ci`` with `given` covers the forecast that the true parameters would give,
          which is the average of all subjects with that history. It is far too narrow for
          one subject's curve.
        - ``mean_ci`` with ``component="subject"`` covers that subject's own curve, since it
          includes the uncertainty of the random effects. For a censored or a discrete
          response, or with a random scale, it takes their distribution to be normal.
        - ``obs_ci`` covers a new response of the subject. A discrete response has none, and
          its ``mean_ci`` is no range for the next count.

        Examples
        --------
        >>> import jmcm
        >>> children = jmcm.datasets.load_orthodont()
        >>> formula = "distance ~ age + (1 | child)"
        >>> result = jmcm.joint_model(formula, children, time="age").fit()
        >>> boy = children.query("child == 'M01'")
        >>> forecast = result.get_prediction(boy[3:], given=boy[:3])
        >>> forecast.conf_int(obs=True).round(1).to_numpy().tolist()
        [[25.6, 32.1]]
        """
        estimates, data = self._estimates, _either(data, exog)
        found = self._derived(data, component, given, term, linear, population)
        if found is not None:
            results = found.with_errors()
        else:
            targets = find_targets(estimates.design, data, component, term)
            if term is not None:
                estimates = without_shrinkage(estimates, component, term)
            linear = linear or bool(term)
            results = predict_with_errors(estimates, targets, component, linear)
        return unstacked(results, Unstacker.of(estimates.design, data, component))

    def anova_components(
        self,
        data: Data | None = None,
        *,
        component: str = "dependence",
        term: str | None = None,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Split a penalized surface into its main effects and their interaction.

        Parameters
        ----------
        data : DataFrame, optional
            As in `predict`.
        component : str, default "dependence"
        term : str, optional
            Needed if the component has several penalized terms.
        alpha : float, optional
            Adds pointwise bands at this level. Each part then has the four columns of
            `PredictionResults.summary_frame`.

        Returns
        -------
        DataFrame
            A column for each part. Each has mean zero over the fitted rows, and
            together they add up to the term. With ``decay=True`` they are not centred.
            Several responses are labelled as in `PredictionResults.summary_frame`.
        """
        parts = anova_components(self._estimates, data, component, term, alpha)
        return Unstacker.of(self._estimates.design, data, component).as_rows(parts)

    def anova_norms(
        self, *, component: str = "dependence", term: str | None = None
    ) -> FloatSeries:
        """Measure each of `anova_components` by its root mean square in the fit.

        Parameters
        ----------
        component, term
            As in `anova_components`.

        Returns
        -------
        Series
        """
        if self._estimates.spec.labels:
            raise several_responses_error(
                "anova_norms()",
                "a root mean square would mix their units. Use anova_components().",
            )
        return (
            self.anova_components(component=component, term=term) ** 2
        ).mean() ** 0.5

    @overload
    def simulate(
        self,
        data: Data | None = ...,
        *,
        n_draws: None = ...,
        rng: Seed = ...,
        params: Params | None = ...,
    ) -> pd.Series: ...

    @overload
    def simulate(
        self,
        data: Data | None = ...,
        *,
        n_draws: int,
        rng: Seed = ...,
        params: Params | None = ...,
    ) -> pd.DataFrame: ...

    def simulate(
        self,
        data: Data | None = None,
        *,
        n_draws: int | None = None,
        rng: Seed = None,
        params: Params | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Draw responses from the fitted model.

        Parameters
        ----------
        data : DataFrame, optional
            A new design, with ``groups``, ``time`` and the covariates. The default is
            the fitted rows.
        n_draws : int, optional
        rng : int or numpy.random.Generator, optional
        params : array_like, Series or dict, optional
            Other values of the parameters. Those that a Series or a dict leaves out stay
            as they were fitted.

        Returns
        -------
        Series or DataFrame
            On the scale of the formula's left side. With `n_draws`, a column for each.
            Under ``mvbind`` each draw has a column for each response, so that ``draws[0]`` is
            one data set. Without `data`, a response that was missing stays so.

        Examples
        --------
        >>> import jmcm
        >>> children = jmcm.datasets.load_orthodont()
        >>> formula = "distance ~ age + (1 | child)"
        >>> result = jmcm.joint_model(formula, children, time="age").fit()
        >>> result.simulate(n_draws=5, rng=0).shape
        (108, 5)
        """
        if params is None:
            return simulate(
                self._estimates.design, self._estimates.predictor, data, n_draws, rng
            )
        if isinstance(params, pd.Series) and params.index.inferred_type == "string":
            params = params.to_dict()
        if isinstance(params, Mapping):
            params = self.params.to_dict() | dict(params)
        return self.model.simulate(params, data, n_draws=n_draws, rng=rng)

    @cached_property
    def _predicted_effects(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        self._effects("random")
        return subjects.random_effects(self._estimates)

    def _derived(
        self,
        data: Data | None,
        component: str,
        given: Data | None,
        term: str | None,
        linear: bool,
        population: bool,
    ) -> Forecast | Derived | Totals | SubjectCurve | None:
        """Set up any prediction that is more than a formula's own value."""
        estimates = self._estimates
        check_choice("component", component, _COMPONENTS)
        check_no_term(component, term)
        if component == SUBJECT:
            if data is None or given is None or term or population:
                raise ValueError(
                    "component='subject' needs the rows to predict as data, and the "
                    "subjects' observed visits as given=. It takes no term or population."
                )
            return SubjectCurve.of(estimates, data, given, linear)
        linear = linear or bool(term)
        if given is None:
            if component in TOTALS and not population:
                return Totals.of(estimates, data, component, linear)
            if is_derived(estimates, component, linear=linear, population=population):
                return Derived.of_means(estimates, data, component, population)
            return None
        if component not in ("mean", PROBABILITIES) or linear or population:
            raise ValueError(
                "given= forecasts a subject's response, so it takes no other component, "
                "term, linear or population."
            )
        if data is None:
            raise ValueError("With given=, pass the rows to forecast as data.")
        return forecast(estimates, data, given, component)


def _either(data: Data | None, exog: Data | None) -> Data | None:
    if data is not None and exog is not None:
        raise ValueError("exog= is another name for data=. Give only one of them.")
    return exog if data is None else data
