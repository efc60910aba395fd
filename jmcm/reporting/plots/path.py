"""The path of a selection of terms."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.reporting.plots.axes import get_axes, plain
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 20
_LINE_STYLES = ("-", "--")
_SHOWN_ABOVE_BEST = (
    60  # units of the criterion, beyond which the differences do not matter
)


def plot_path(
    alphas: Array,
    sizes: pd.DataFrame,
    selected: list[str],
    criterion: pd.Series,
    place: int,
    axes: AxesLike,
) -> "Figure":
    """Draw the terms' sizes and the refits' criterion against α, and mark the chosen α."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(
            2,
            sharex=True,
            figsize=(8.4, 5.6),
            height_ratios=[2, 1],
            layout="constrained",
        )[1]
    figure, (upper, *others) = get_axes(axes, 2, 1)
    is_shown = alphas > 0
    x = alphas[is_shown]
    named = sizes[selected].iloc[place].nlargest(_MOST_NAMED).index
    upper.plot(x, sizes.drop(columns=named)[is_shown], color="0.7", linewidth=0.8)
    for k, name in enumerate(named):
        style = {"color": f"C{k % 10}", "linestyle": _LINE_STYLES[k // 10]}
        upper.plot(x, sizes[name][is_shown], label=plain(name), **style)  # type: ignore[arg-type]
    if len(named):
        upper.legend(
            title="selected",
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    # A square root keeps the small terms, on which the choice turns, in sight.
    upper.set_yscale(
        "function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square)
    )
    upper.set(ylabel="size of the term (square-root scale)", ylim=(0, None))
    for lower in others[:1]:
        lower.plot(x, criterion[is_shown], color="0.2", drawstyle="steps-mid")
        best = criterion.min()
        span = min(criterion.max() - best, _SHOWN_ABOVE_BEST) or 1.0
        lower.set(
            ylabel=f"{criterion.name} of the refit",
            ylim=(best - span / 10, best + 1.1 * span),
        )
    drawn = [upper, *others[:1]]
    for ax in drawn:
        ax.set_xscale("log")
        ax.axvline(max(alphas[place], x.min()), color="0.2", linestyle=":")
    drawn[-1].set_xlabel("α, the strength of the penalty")
    return figure
