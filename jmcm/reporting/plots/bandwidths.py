"""A kernel fit's cross-validation criterion against the bandwidth."""

from typing import TYPE_CHECKING

import numpy as np

from jmcm.inference.estimates import Estimates
from jmcm.reporting.plots.axes import get_axes
from jmcm.typing import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_bandwidths(estimates: Estimates, axes: AxesLike) -> "Figure":
    """Draw the criterion of each component whose bandwidth was chosen, and mark the choice."""
    solution = estimates.solution
    searches = {
        c: s for c, s in solution.ending.bandwidth_scores.items() if s is not None
    }
    if not searches:
        raise ValueError(
            "plot_bandwidths() needs a kernel() term whose bandwidth was chosen by "
            "cross-validation, and this fit has none."
        )
    figure, axes = get_axes(axes, len(searches))
    for ax, (component, tried) in zip(axes, searches.items(), strict=False):
        chosen = solution.curves[component].smoother.bandwidth
        ax.plot(*tried[np.isfinite(tried[:, 1])].T, ".-")
        ax.axvline(chosen, color="0.5", linestyle="--", linewidth=1)
        ax.set(
            xscale="log",
            xlabel="bandwidth",
            ylabel="cross-validated "
            + ("squared error" if component == "mean" else "deviance"),
            title=f"{component.capitalize()}: chosen bandwidth {chosen:.3g}",
        )
        ax.xaxis.set_major_formatter("{x:g}")
    return figure
