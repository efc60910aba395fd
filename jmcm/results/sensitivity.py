"""The public results of a sensitivity analysis."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import pandas as pd
from statsmodels.iolib.summary import Summary

from jmcm.data.portable import PortableTables
from jmcm.dropout.comparisons import Sensitivity
from jmcm.reporting.plots.assumptions import plot_forest, plot_tipping_point
from jmcm.reporting.plots.axes import one_axes
from jmcm.reporting.tables.estimates import estimates_table
from jmcm.reporting.tables.layout import Report
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SensitivityResults(PortableTables):
    """Each arm minus the reference, at each visit, under several assumptions about dropout.

    Made by `JointResults.sensitivity`.

    Attributes
    ----------
    n_failed : int
        The number of refits that failed, and are left out of the standard errors.
    failures : Series
        The reason for each.
    """

    def __init__(self, sensitivity: Sensitivity) -> None:
        self._source = sensitivity
        self.failures, self.n_failed = sensitivity.failures, len(sensitivity.failures)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the comparisons, by assumption, then by visit, then by arm.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            With the columns of `MarginalMeans.summary_frame`.
        """
        return self._source.table().frame(alpha)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Lay out a table for a paper.

        Parameters
        ----------
        alpha : float, default 0.05
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        title = (
            f"Sensitivity to dropout: {self._source.response_name}"
            if title is None
            else title
        )
        return Report(
            [estimates_table(self.summary_frame(alpha), alpha, title)],
            self._source.notes,
        )

    def tipping_point(
        self, arm: Hashable = None, visit: Hashable = None, alpha: float = 0.05
    ) -> pd.Series:
        """Find how far an arm's imputed values must shift to change the conclusion.

        Parameters
        ----------
        arm : hashable, optional
            The arm whose values are shifted, from its subjects' events on and on top of any
            ``delta``. The default is the only arm other than the reference.
        visit : hashable, optional
            The visit of the comparison. The default is the last.
        alpha : float, default 0.05

        Returns
        -------
        Series
            By assumption, the shift nearest to zero at which the p-value equals `alpha`. It is
            NaN if no shift gives that p-value.
        """
        arm, visit = self._source.settle(arm, visit)
        names = pd.Index(self._source.assumptions, name="assumption")
        points = [self._source.tipping_point(name, arm, visit, alpha) for name in names]
        return pd.Series(points, names, name="tipping_point")

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        visit: Hashable = None,
        alpha: float = 0.05,
        axes: AxesLike = None,
    ) -> "Figure":
        """Draw a forest plot of the comparisons at one visit, by assumption.

        Parameters
        ----------
        ax, axes : Axes, optional
            Either name will do. The other plots take `axes`.
        visit : hashable, optional
            The default is the last.
        alpha : float, default 0.05

        Returns
        -------
        Figure
        """
        return plot_forest(
            self._source,
            self._source.settle(self._source.others[0], visit)[1],
            alpha,
            one_axes(ax, axes),
        )

    def plot_tipping_point(
        self,
        arm: Hashable = None,
        visit: Hashable = None,
        alpha: float = 0.05,
        *,
        ax: "Axes | None" = None,
        axes: AxesLike = None,
    ) -> "Figure":
        """Draw a comparison's p-value against the shift, with a line for each assumption.

        Parameters
        ----------
        arm, visit, alpha
            As in `tipping_point`.
        ax, axes : Axes, optional
            Either name will do. The other plots take `axes`.

        Returns
        -------
        Figure
        """
        return plot_tipping_point(
            self._source, *self._source.settle(arm, visit), alpha, one_axes(ax, axes)
        )
