"""The path of a selection of terms."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.reporting.plots.axes import get_axes, plain
from jmcm.typing import Array, AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED, _N_COLOURS = 20, 10
_LINE_STYLES = ("-", "--")
# Units of the criterion, beyond which the differences do not matter.
_SHOWN_ABOVE_BEST = 60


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
    named = list(sizes[selected].iloc[place].nlargest(_MOST_NAMED).index)
    if sizes.shape[1] <= _N_COLOURS:
        named += [name for name in sizes if name not in named]
    for k, name in enumerate(named):
        is_selected = name in selected
        upper.plot(
            x,
            sizes[name][is_shown],
            color=f"C{k % _N_COLOURS}",
            linestyle=_LINE_STYLES[k // _N_COLOURS] if is_selected else ":",
            label=plain(name if is_selected else f"{name} (not selected)"),
        )
    rest = sizes.drop(columns=named)
    for line in upper.plot(x, rest[is_shown], color="0.7", linewidth=0.8)[:1]:
        line.set_label("other terms" if set(rest) & set(selected) else "not selected")
    upper.legend(
        frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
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
