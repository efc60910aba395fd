"""Cook's distances of the subjects or clusters."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.reporting.plots.axes import get_axes, plain, tick_like
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_N_NAMED = 3


def plot_influence(table: pd.DataFrame, unit: str, axes: AxesLike) -> "Figure":
    """Draw the two distances in the units' order, and name the largest."""
    figure, axes = get_axes(axes, 2)
    places = np.arange(1, len(table) + 1)
    for ax, column, part in zip(
        axes, table.columns, ("mean", "covariance"), strict=False
    ):
        values = table[column].to_numpy()
        ax.vlines(places, 0, values, linewidth=1, rasterized=len(table) > 5000)
        for k in np.argsort(-values)[:_N_NAMED]:
            ax.annotate(
                plain(table.index[k]),
                (places[k], values[k]),
                (0, 2),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
        ax.set(
            xlabel=f"{unit}s, in order of their labels",
            ylabel="Cook's distance",
            title=f"Influence on the {part}",
            ylim=(0, 1.1 * values.max()),
        )
        tick_like(ax, places)
    return figure
