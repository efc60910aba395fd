"""The results' tables and figures."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import pandas as pd
from statsmodels.iolib.summary import Summary

from jmcm.design.multivariate.stacking import several_responses_error
from jmcm.design.timing import warn_without_time
from jmcm.prediction.variogram import Bins, variogram
from jmcm.reporting.plots.axes import one_axes
from jmcm.reporting.plots.bandwidths import plot_bandwidths
from jmcm.reporting.plots.components import plot_components
from jmcm.reporting.plots.covariance import plot_covariance, plot_variogram
from jmcm.reporting.plots.diagnostics import plot_diagnostics
from jmcm.reporting.plots.subjects import plot_effects, plot_fitted_subjects
from jmcm.reporting.tables.estimates import parameter_frame
from jmcm.reporting.tables.paper import Table
from jmcm.reporting.tables.summary import summarize
from jmcm.results.parameters import ParameterResults
from jmcm.results.table import table
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReportMethods(ParameterResults):
    """Tables and figures. A part of `JointResults`."""

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, eform: bool = False
    ) -> Summary:
        """Summarize the fit, with a table for each component.

        Each of several responses has its own table of the mean, and each term is then tested
        over all of them. Under a formula structure, so are the coefficients of each ``a -> b``.

        Parameters
        ----------
        alpha : float, default 0.05
        title : str, optional
        eform : bool, default False
            Whether to show the mean's coefficients as odds ratios or rate ratios, under a logit
            or a log link, or as hazard ratios, for a binomial response under cloglog. Their
            tests, and the limits of their intervals, come from the coefficients themselves.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import jmcm
        >>> milk = jmcm.datasets.load_milk()
        >>> result = jmcm.joint_model(
        ...     "protein ~ week + diet", milk, groups="cow", time="week", structure="ar1"
        ... ).fit()
        >>> latex = result.summary().as_latex()
        """
        return summarize(self._estimates, alpha, title, eform)

    def table(self, **options: Any) -> Table:
        """Lay out the fit as the table of a paper.

        Parameters
        ----------
        **options
            As in `jmcm.table`.

        Returns
        -------
        Table
        """
        return table(self, **options)

    def summary_frame(
        self, alpha: float = 0.05, *, eform: bool = False
    ) -> pd.DataFrame:
        """Tabulate every parameter, with its test and interval.

        Parameters
        ----------
        alpha : float, default 0.05
        eform : bool, default False
            As in `summary`.

        Returns
        -------
        DataFrame
            Indexed like `params`, with the columns of `MarginalMeans.summary_frame`.
        """
        return parameter_frame(self._estimates, alpha, eform)

    def plot(
        self,
        axes: AxesLike = None,
        *,
        alpha: float = 0.05,
        by: Hashable = None,
        simultaneous: bool = False,
    ) -> "Figure":
        """Draw the fitted components with bands, over the data or the sample values.

        Variables that are not drawn are held at their mean, or at their commonest level. The
        circles are the regressogram of the residuals. If a panel says that they are for bins of
        time, their level can differ from the curve's, and only their shape should be compared.

        With random effects, the variance and the dependence are those of the residuals, and two
        more panels follow: the total standard deviation, and the total correlation of the usual
        first visit with the later ones.

        Several responses each have a row, with the mean and the variance. If the model has a
        time, a panel follows for each two, with their total correlation against the signed lag.
        The earlier of the two is at the usual first visit.

        Parameters
        ----------
        axes : sequence of Axes, optional
            Three, for the components. If the dependence is a surface, further ones take the
            other levels of `by`, or else the three ANOVA parts of a smooth term. The totals
            are drawn only in a new figure. Several responses need two each, and further ones
            take the cross-correlations.
        alpha : float, default 0.05
        by : str, optional
            The factor for whose levels curves are drawn. The default is the first that
            interacts with time, or else the first of all.
        simultaneous : bool, default False
            Whether each band should cover its whole curve at once.

        Returns
        -------
        Figure
        """
        return plot_components(self._estimates, axes, alpha, by, simultaneous)

    def plot_subjects(
        self, subjects: object = None, *, axes: AxesLike = None
    ) -> "Figure":
        """Draw the fitted means over each subject's responses, in a panel for each subject.

        With random effects, the subject's own curve is drawn beside that of the fixed effects.

        Parameters
        ----------
        subjects : hashable or list, optional
            Values of the ``groups`` column. The default is twelve, evenly spread over the
            labels.
        axes : sequence of Axes, optional
            One for each subject.

        Returns
        -------
        Figure
        """
        self._require_one_response(
            "plot_subjects()", "its panels share one scale. Draw fittedvalues instead."
        )
        return plot_fitted_subjects(self._estimates, subjects, axes)

    def plot_random_effects(
        self, axes: AxesLike = None, *, alpha: float = 0.05
    ) -> "Figure":
        """Draw the subjects' predicted effects and intervals, ranked by the first effect.

        The intervals take the parameters as known, as lme4's do, so with few subjects they
        are much too short. Under ``gr(id, by=arm)``, each arm has a colour. A new figure
        also has a panel for each effect of any clusters.

        Parameters
        ----------
        axes : sequence of Axes, optional
            One for each effect.
        alpha : float, default 0.05

        Returns
        -------
        Figure
        """
        if self._estimates.problem.model.random is None:
            raise ValueError(
                "This model has no random effects of the subject. Add some with random=."
            )
        return plot_effects(self._estimates, alpha, axes)

    def plot_covariance(
        self, axes: AxesLike = None, *, by: Hashable = None
    ) -> "Figure":
        """Draw the response's standard deviation and correlation, fitted beside observed.

        The observed values are sample statistics of y − μ, about its mean at each time, so they
        do not show a bias of the fitted mean. For the correlations, each residual is first
        divided by its fitted standard deviation. The correlation of two visits is Pearson's,
        for the subjects who were seen at both. More than 30 times or lags are put in 15 bins.

        Under a discrete likelihood both are of y − μ itself, and not of the latent vector. The
        fitted ones are then their medians in seeded samples from the fit, and a correlation is
        left out where the response does not vary. A censored value is replaced by a draw from
        the fit, which pulls the observed values towards the fitted ones.

        Parameters
        ----------
        axes : sequence of Axes, optional
            Two, for the standard deviation against time and the correlation against lag. If the
            subjects share their visits, two more take heat maps of the correlations.
        by : str, optional
            A column of the model that is constant within subjects. Each of its levels gets
            a colour, and no heat maps are drawn.

        Returns
        -------
        Figure
        """
        self._require_one_response(
            "plot_covariance()",
            "it pools a subject's pairs of rows by their lag. Use plot() or get_covariance().",
        )
        warn_without_time(self._estimates.spec.scale.name, "A plot of the covariance")
        return plot_covariance(self._estimates, axes, by)

    def variogram(self, bins: Bins = None, by: Hashable = None) -> pd.DataFrame:
        """Tabulate the variogram of the residuals y − μ, observed and fitted.

        The residuals are about the population's mean, so any random effects are in them.
        Censored responses, and discrete ones that are fitted by likelihood, are refused.

        Parameters
        ----------
        bins : int or sequence of float, optional
            The number of bins, which hold equal shares of the pairs, or their edges. A bin
            includes its upper edge, and the first its lower one too. By default up to 20
            distinct lags are each a bin, and more are cut at quantiles into at most 15.
        by : str, optional
            A column of the model that is constant within subjects. Its levels share the bins.

        Returns
        -------
        DataFrame
            A row for each bin that holds a pair of one subject's rows, with the level of `by`
            first in the index. ``lag`` is the mean lag of its ``pairs``, ``observed`` is the
            mean of half the squared difference of their residuals, and ``fitted`` is the
            model's expectation of that, over the same pairs. Each of several responses has its
            own rows, from its own pairs, with ``response`` first in the index.

        References
        ----------
        Diggle (1988). An approach to the analysis of repeated measurements. Biometrics 44,
        959–971.

        Examples
        --------
        >>> import jmcm
        >>> milk = jmcm.datasets.load_milk()
        >>> result = jmcm.joint_model(
        ...     "protein ~ week + diet", milk, groups="cow", time="week", structure="ar1"
        ... ).fit()
        >>> result.variogram()["lag"].head(3).tolist()
        [1.0, 2.0, 3.0]
        """
        return variogram(self._estimates, bins, by)

    def plot_variogram(
        self,
        bins: Bins = None,
        by: Hashable = None,
        *,
        ax: AxesLike = None,
        axes: AxesLike = None,
    ) -> "Figure":
        """Draw the `variogram` against lag, with a colour for each level of `by`.

        Parameters
        ----------
        bins : int or sequence of float, optional
            The number of bins, which hold equal shares of the pairs, or their edges. A bin
            includes its upper edge, and the first its lower one too. By default up to 20
            distinct lags are each a bin, and more are cut at quantiles into at most 15.
        by : str, optional
            A column of the model that is constant within subjects. Its levels share the bins.
        ax, axes : Axes, optional
            Either names the axes to draw on.

        Returns
        -------
        Figure
        """
        table = self.variogram(bins, by)
        return plot_variogram(self._estimates, table, one_axes(ax, axes), by)

    def plot_bandwidths(self, axes: AxesLike = None) -> "Figure":
        """Draw a kernel fit's cross-validation criterion against the bandwidth.

        Parameters
        ----------
        axes : sequence of Axes, optional
            One for each component whose bandwidth was chosen.

        Returns
        -------
        Figure
        """
        return plot_bandwidths(self._estimates, axes)

    def plot_diagnostics(self, axes: AxesLike = None) -> "Figure":
        """Draw the normalized residuals, and the fitted against the sample covariance.

        Parameters
        ----------
        axes : sequence of Axes, optional
            Five: residuals against time and fitted value, their Q-Q plot, their
            correlation by lag, and the covariances. Under the t a sixth takes the
            subjects' weights. For a binomial response the residuals are averaged in bins,
            and observed against fitted proportions replace the Q-Q plot. Several responses
            each have the first three, for their residuals given the earlier visits.

        Returns
        -------
        Figure
        """
        warn_without_time(self._estimates.spec.scale.name, "A plot of residuals by lag")
        return plot_diagnostics(self._estimates, axes)

    def _require_one_response(self, what: str, reason: str) -> None:
        if self._estimates.spec.labels:
            raise several_responses_error(what, reason)
