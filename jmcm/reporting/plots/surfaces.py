"""A dependence that varies with both visits' times, drawn as heat maps."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmcm.inference.estimates import Estimates
from jmcm.prediction.anova import anova_components
from jmcm.prediction.components import find_targets, predict
from jmcm.reporting.plots.axes import (
    dependence_label,
    lag_label,
    name_held,
    plain,
    tick_like,
    time_label,
    wrapped,
)
from jmcm.reporting.plots.grids import held_values, typical_rows
from jmcm.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_POINTS = 80
_N_PARTS = 3  # of a smooth term in two variables


class Surfaces:
    """A surface for each level of a factor, or else one surface and its ANOVA parts."""

    def __init__(self, estimates: Estimates, by: Hashable) -> None:
        self.estimates = estimates
        design, (visits, panel) = estimates.design, estimates.rows("A plot")
        first, last, stats = panel.time.min(), panel.time.max(), design.stats
        self.lag, self.mid = lag, mid = np.meshgrid(
            np.linspace(stats.shortest_lag, stats.longest_lag, _N_POINTS),
            np.linspace(first, last, _N_POINTS),
        )
        self.is_inside = (mid - lag / 2 >= first) & (mid + lag / 2 <= last)
        lag, mid = lag[self.is_inside], mid[self.is_inside]
        times: dict[Hashable, Array] = {"lag": lag, "mid": mid}
        times[f"later({design.spec.description.time})"] = mid + lag / 2
        self.factor, self.rows = typical_rows(
            design.spec.components["dependence"], visits.table, times, by
        )
        self.held = held_values(self.rows, [self.factor, *times])
        self.term = (
            _smooth_term(estimates) if by is None or len(self.rows) == 1 else None
        )

    @property
    def n_panels(self) -> int:
        return len(self.rows) if self.term is None else 1 + _N_PARTS

    def draw(self, axes: list["Axes"], title: str) -> None:
        """Draw as many panels as there are axes. The levels share one scale of colour."""
        estimates = self.estimates
        levels = list(self.rows)[: len(axes) if self.term is None else 1]
        surfaces = [
            predict(
                estimates,
                find_targets(estimates.design, self.rows[level], "dependence"),
                "dependence",
                False,
            )
            for level in levels
        ]
        low, high = np.nanmin(surfaces), np.nanmax(surfaces)
        meaning = dependence_label(
            estimates.structure.dependence_meaning, estimates.is_latent
        )
        for ax, level, surface in zip(axes, levels, surfaces, strict=False):
            named = title + f", {self.factor} = {level}" * (self.factor is not None)
            self._heat_map(ax, surface, named, meaning, vmin=low, vmax=high)
            name_held(ax, self.held, has_data=False)
        if self.term is not None and len(axes) > _N_PARTS:
            self._draw_parts(axes[1:], self.rows[levels[0]], self.term)

    def _draw_parts(self, axes: list["Axes"], rows: pd.DataFrame, term: str) -> None:
        parts = anova_components(self.estimates, rows, "dependence", term)
        parts = parts[
            [name for name in parts.columns if not name.startswith("constant")]
        ]
        # If the term has by=, the other levels' parts are zero on these rows.
        if parts.shape[1] > _N_PARTS:
            parts = parts.loc[:, parts.abs().max() > 1e-12 * parts.abs().max().max()]
        reach = parts.abs().max().max()
        for ax, (name, values) in zip(axes[:_N_PARTS], parts.items(), strict=False):
            self._heat_map(
                ax,
                values,
                f"ANOVA part: {name}",
                cmap="RdBu_r",
                vmin=-reach,
                vmax=reach,
            )

    def _heat_map(
        self, ax: "Axes", values: pd.Series, title: str, meaning: str = "", **style: Any
    ) -> None:
        design, times = self.estimates.design, self.estimates.rows("A plot")[1].time
        image = np.full(self.lag.shape, np.nan)
        image[self.is_inside] = values
        mesh = ax.pcolormesh(self.lag, self.mid, image, rasterized=True, **style)
        ax.figure.colorbar(mesh, ax=ax, label=meaning)
        ax.set(
            xlabel=lag_label(design),
            ylabel=wrapped(f"midpoint of the two visits ({time_label(design)})"),
            title=wrapped(plain(title)),
        )
        tick_like(ax, np.setdiff1d(times - times.min(), 0))


def _smooth_term(estimates: Estimates) -> str | None:
    component = estimates.spec.components["dependence"]
    for penalty in component.penalties:
        smooth = component.formula.expressions[penalty.term].transform
        if len(smooth.margins) == 2:
            return penalty.term
    return None
