"""The power of a planned trial against its size."""

from typing import TYPE_CHECKING

import pandas as pd

from jmcm.reporting.plots.axes import add_legend, get_axes
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_power(powers: pd.DataFrame, axes: AxesLike) -> "Figure":
    """Draw a frame with a row for each size and a column for each effect."""
    figure, (ax, *_) = get_axes(axes, 1, width=1.2)
    lines = [
        ax.plot(powers.index, powers[effect], label=f"{effect:g}")[0]
        for effect in powers
    ]
    ax.set(xlabel="patients in the first arm", ylabel="power", ylim=(0, 1))
    ax.grid(alpha=0.3)
    add_legend(ax, lines, "effect")
    return figure
