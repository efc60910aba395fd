"""Marginal means and their contrasts, as labelled values, a table and a figure."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import pandas as pd
from statsmodels.iolib.summary import Summary

from jmcm.inference.hypotheses.true_size import warn_of_size
from jmcm.inference.means.estimation import Combinations
from jmcm.reporting.plots.axes import one_axes
from jmcm.reporting.plots.means import plot_means
from jmcm.reporting.tables.estimates import estimates_table, means_notes
from jmcm.reporting.tables.layout import Report
from jmcm.typing import AxesLike, FloatSeries, Matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class MarginalMeans:
    """Marginal means, or contrasts of them. Made by `JointResults.marginal_means`.

    Attributes
    ----------
    estimate, bse, df, tvalues, pvalues : Series
        On the scale of the linear predictor, unless from `response_scale`. `df` is
        infinite for a z test. A value that is not estimable is NaN.
    """

    estimate: FloatSeries
    bse: FloatSeries
    df: FloatSeries
    tvalues: FloatSeries
    pvalues: FloatSeries

    def __init__(self, combinations: Combinations) -> None:
        self._source = combinations
        effects, index = combinations.estimate_set, combinations.index
        self.estimate = pd.Series(effects.values, index, name="estimate", copy=True)
        self.bse = pd.Series(effects.sd, index, name="std_err")
        self.df = pd.Series(effects.errors.degrees, index, name="df", copy=True)
        self.tvalues = pd.Series(effects.statistics, index, name="statistic", copy=True)
        self.pvalues = pd.Series(effects.pvalues, index, name="pvalue", copy=True)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def conf_int(
        self, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return confidence intervals.

        After an adjustment, the intervals within one level of ``by`` are simultaneous.

        Parameters
        ----------
        alpha : float, default 0.05
        simultaneous : bool, default False
            Whether the intervals should cover all the rows of the table at once. With ``by``
            a fine grid of times, they form a band for a curve or a difference of curves.

        Returns
        -------
        DataFrame
            The lower and upper limits, as columns 0 and 1.
        """
        return pd.DataFrame(
            self._source.estimate_set.intervals(alpha, simultaneous), self._source.index
        )

    def contrast(
        self,
        kind: str | Matrix = "control",
        adjust: str | None = None,
        *,
        reference: Hashable = None,
    ) -> "MarginalMeans":
        """Compare the factor's levels, within each level of ``by``.

        After `response_scale`, these are differences on the response's scale, such as
        differences of probabilities, with standard errors by the delta method.

        Parameters
        ----------
        kind : {"control", "pairwise", "consecutive"} or array_like, default "control"
            Each level minus the first; each later level minus each earlier one; each level
            minus the one before it; or a matrix with a column for each level.
        adjust : str, optional
            A method of statsmodels' ``multipletests``, or ``"mvt"`` for the multivariate
            t, which gives Tukey's and Dunnett's tests. The contrasts within one level of
            ``by`` are a family.
        reference : hashable, optional
            For ``"control"``: the level to subtract.

        Returns
        -------
        MarginalMeans
        """
        contrasts = self._source.contrast(kind, adjust, reference)
        if not self._source.size_warning:  # which has been issued already
            warn_of_size(contrasts.size_warning)
        return MarginalMeans(contrasts)

    def response_scale(
        self, measure: str | None = None, *, population: bool = False
    ) -> "MarginalMeans":
        """Undo the link, a log or square root of the response, or the variance's logarithm.

        Contrasts of logarithms become ratios: of means, rates, odds or geometric means. The
        title of the table says which. Slopes become such ratios per unit of their variable.
        The means of an ordinal response become the probability of each class. Each of several
        responses has its own transform undone; the index keeps its label, such as ``log(y)``.

        Parameters
        ----------
        measure : {"difference", "ratio", "odds_ratio"}, optional
            For contrasts: how to compare the back-transformed means, whatever the link. With
            ``"ratio"`` a logistic fit gives risk ratios. Standard errors are by the delta
            method, on the logarithm of a ratio.
        population : bool, default False
            Whether to average over the random effects. Otherwise a discrete mixed model
            describes a subject whose effects are 0.

        Returns
        -------
        MarginalMeans
            Its tests, and the limits of its intervals, are computed on the linear scale.

        Raises
        ------
        ValueError
            If the response's transform is unknown, or a contrast is not a log ratio.
        """
        return MarginalMeans(self._source.on_response_scale(measure, population))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, their tests and their intervals.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``df``, ``statistic``, ``pvalue``, ``ci_lower``
            and ``ci_upper``.
        """
        return self._source.estimate_set.frame(alpha)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Lay out a table for a paper.

        Parameters
        ----------
        alpha : float, default 0.05
        title : str, optional

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        means = self._source
        title = means.heading if title is None else title
        table = estimates_table(
            self.summary_frame(alpha).set_axis(means.printed_index),
            alpha,
            title,
            means.has_tests,
        )
        return Report([table], means_notes(means))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        axes: AxesLike = None,
    ) -> "Figure":
        """Draw the estimates and their intervals, along the visits if they are a variable.

        Each of several responses has its own panel, and so needs its own axes.

        Parameters
        ----------
        ax, axes : Axes, optional
            Either name will do. The other plots take `axes`.
        alpha : float, default 0.05
        simultaneous : bool, default False
            As in `conf_int`.

        Returns
        -------
        Figure
        """
        return plot_means(self._source, alpha, simultaneous, one_axes(ax, axes))


def combinations_of(means: MarginalMeans) -> Combinations:
    """Return the combinations behind a public table of means."""
    return means._source  # noqa: SLF001
