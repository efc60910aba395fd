"""The public measures of influence."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.arguments import frame_as_html
from jmcm.data.portable import PortableTables
from jmcm.inference.diagnostics.influence import deletions
from jmcm.inference.estimates import Estimates
from jmcm.reporting.plots.diagnostics import plot_influence
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Influence(PortableTables):
    """Each subject's or cluster's influence. Made by `JointResults.get_influence`."""

    def __init__(self, estimates: Estimates) -> None:
        found, table = deletions(estimates), estimates.rows("get_influence()")[0].table
        labels = table.labels if table.cluster_labels is None else table.cluster_labels
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.column_stack([*found[:2], found.changes / estimates.sd])
        names = [f"dfb_{name}" for name in estimates.parametrization.names]
        self._table = pd.DataFrame(
            values, labels, ["cooks_d", "cooks_d_covariance", *names]
        )
        self._unit = estimates.design.unit

    def __repr__(self) -> str:
        return f"{self._caption}\n{self._largest()}"

    def _repr_html_(self) -> str:
        return frame_as_html(self._largest(), self._caption)

    @property
    def _caption(self) -> str:
        return f"The most influential of {len(self._table)} {self._unit}s, by either distance"

    def _largest(self) -> pd.DataFrame:
        distances = self._table.iloc[:, :2]
        return distances.iloc[
            np.argsort(-distances.max(axis=1).to_numpy(), stable=True)[:10]
        ]

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the measures, with a row for each subject or cluster.

        Returns
        -------
        DataFrame
            ``cooks_d`` and ``cooks_d_covariance`` are Cook's distances for the parameters
            of the mean and of the covariance. Each ``dfb_<name>`` is the estimate minus the
            estimate without that subject, in the fit's own standard errors. It is NaN if
            that subject alone determines the parameter, and the distances then measure the
            other changes.
        """
        return self._table.copy()

    def plot(self, axes: AxesLike = None) -> "Figure":
        """Draw the two Cook's distances, and name the subjects with the largest.

        Parameters
        ----------
        axes : sequence of two Axes, optional

        Returns
        -------
        Figure
        """
        return plot_influence(self._table, self._unit, axes)
