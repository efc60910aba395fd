"""The results' tables and figures."""

from typing import TYPE_CHECKING

from statsmodels.iolib.summary import Summary

from jmcm.reporting.plots.components import plot_components
from jmcm.reporting.plots.diagnostics import plot_diagnostics
from jmcm.reporting.tables.summary import summarize
from jmcm.results.parameters import ParameterResults
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReportMethods(ParameterResults):
    """Tables and figures. A part of `JointResults`."""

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
        return summarize(self._estimates, alpha, title)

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
