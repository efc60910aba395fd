"""The results' centiles and z-scores."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from jmcm.design.multivariate.stacking import several_responses_error
from jmcm.design.timing import warn_without_time
from jmcm.prediction.centiles import centiles, z_scores
from jmcm.reporting.plots.centiles import plot_centiles
from jmcm.results.parameters import ParameterResults
from jmcm.typing import AxesLike, Data, FloatSeries, Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL = (0.03, 0.1, 0.5, 0.9, 0.97)


class CentileMethods(ParameterResults):
    """Where a continuous response stands among new subjects. A part of `JointResults`."""

    def centiles(
        self, data: Data, q: Vector | float = _USUAL, *, given: Data | None = None
    ) -> pd.DataFrame:
        """Compute quantiles of a new subject's response, with the parameters taken as known.

        Under ``"mcd"``, ``"ma"`` and ``"acd"`` without a schedule, the variance depends on the
        earlier visits. The distribution is then averaged over those of the fitted subjects.

        Parameters
        ----------
        data : DataFrame
            Rows with the time and the covariates.
        q : sequence of float, default (0.03, 0.1, 0.5, 0.9, 0.97)
        given : DataFrame, optional
            Visits on which to condition, as in `predict`. Both frames then need ``groups``.

        Returns
        -------
        DataFrame
            With the index of `data`, and a column for each of `q`. A logarithm or a square
            root on the formula's left side is undone.

        Examples
        --------
        >>> import jmcm
        >>> children = jmcm.datasets.load_orthodont()
        >>> formula = "distance ~ age + (1 | child)"
        >>> result = jmcm.joint_model(formula, children, time="age").fit()
        >>> result.centiles({"age": 10}, q=[0.1, 0.9]).round(1).to_numpy().tolist()
        [[20.1, 26.6]]
        """
        self._check_one_response("centiles()")
        return centiles(self._estimates, data, q, given)

    def z_scores(
        self, data: Data | None = None, *, conditional: bool = False
    ) -> FloatSeries:
        """Express each response as a standard normal score among new subjects.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the time, the covariates and the response. The default is the fitted rows.
        conditional : bool, default False
            Whether to compare each row only with subjects who have the same earlier rows. This
            needs ``groups``. The scores of one subject are then independent.

        Returns
        -------
        Series
            With the index of `data`, and NaN for an incomplete or a censored row. Under a
            decreasing transform such as ``I(1 / y)``, a larger ``y`` has the larger score.
        """
        self._check_one_response("z_scores()")
        return z_scores(self._estimates, data, conditional)

    def plot_centiles(
        self,
        subjects: object = None,
        *,
        q: Vector | float = _USUAL,
        at: Mapping[Hashable, object] | None = None,
        axes: AxesLike = None,
    ) -> "Figure":
        """Draw the centiles against time, over the fitted rows.

        Parameters
        ----------
        subjects : hashable or list, optional
            Subjects of the fit to draw over the chart.
        q : sequence of float, default (0.03, 0.1, 0.5, 0.9, 0.97)
        at : dict, optional
            Values of covariates. Otherwise each combination of categories has a chart, and
            numbers are held at their means.
        axes : sequence of Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._check_one_response("plot_centiles()")
        warn_without_time(self._estimates.spec.scale.name, "A centile chart")
        return plot_centiles(self._estimates, subjects, q, at, axes)

    def _check_one_response(self, purpose: str) -> None:
        if self._estimates.spec.labels:
            raise several_responses_error(
                purpose,
                "centiles rank the values of one. Fit that one alone, or use "
                "get_prediction(given=...) for prediction intervals.",
            )
