"""The data behind a fitted curve, for each level of the factor that splits the curves."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jmcm.core.batch import LEFT, RIGHT
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.data.visits import Visits
from jmcm.inference.diagnostics.fit_notes import unseen_responses
from jmcm.inference.diagnostics.rules import notes_of
from jmcm.inference.diagnostics.sample_covariance import (
    SampleCovariance,
    bin_values,
    has_low_innovations,
    sample_values,
)
from jmcm.inference.estimates import Estimates
from jmcm.inference.means.scales import HEAVY_TAILS
from jmcm.prediction.moments import Moments
from jmcm.reporting.plots.axes import (
    ON_LOW_INNOVATIONS,
    add_remark,
    draw_points,
    draw_sample,
)
from jmcm.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

_MOST_DISTINCT, _N_BINS = 20, 10
_FEWEST_BINS = 4  # of a regressogram, below which its circles have no shape to show


class Stratum(NamedTuple):
    """The sorted rows that belong to one curve, with that curve's label and colour."""

    rows: Array
    label: str = ""
    colour: "ColorType" = "0.4"


def level_codes(visits: Visits, factor: Hashable) -> tuple[Sequence[Hashable], Array]:
    """Return a column's levels, and each sorted row's place among them."""
    column = Categories(visits.table.columns[factor][visits.order])
    levels = merge_levels([Levels.of(column)], str(factor))
    return levels, encode(column, levels, str(factor))


def levels_of(
    visits: Visits, factor: Hashable, lines: Sequence["Line2D"]
) -> list[Stratum]:
    """Divide the rows among the curves, unless they are not split by a column."""
    if factor not in visits.table.columns:
        return [Stratum(np.ones(len(visits.time), dtype=bool))]
    codes = level_codes(visits, factor)[1]
    return [
        Stratum(codes == k, str(line.get_label()), line.get_color())
        for k, line in enumerate(lines)
    ]


def draw_responses(ax: "Axes", estimates: Estimates, x: Array, level: Stratum) -> None:
    """Draw the responses or, if they are binomial or ordinal, their means in bins."""
    panel, rows = estimates.rows("A plot")[1], level.rows
    if panel.status is not None:
        draw_censored(
            ax, x[rows], panel.response[rows], panel.status[rows], level.colour
        )
        rows = rows & (panel.status == 0)
    if not (estimates.spec.description.is_binomial or estimates.observation.is_ordinal):
        return draw_points(ax, x[rows], panel.response[rows], level.colour)
    is_few = len(np.unique(x[rows])) <= _MOST_DISTINCT
    centres, cell = bin_values(x[rows], _MOST_DISTINCT if is_few else _N_BINS)
    trials = np.ones(len(cell)) if panel.weights is None else panel.weights[rows]
    shares = np.bincount(cell, trials * panel.response[rows]) / np.bincount(
        cell, trials
    )
    draw_sample(ax, centres, shares, level.colour)


def draw_censored(
    ax: "Axes", x: Array, limits: Array, status: Array, colour: "ColorType" = "0.35"
) -> None:
    """Mark each censored response at its limit, with a triangle that points to the value."""
    for side, marker in ((LEFT, "v"), (RIGHT, "^")):
        if (is_here := status == side).any():
            ax.plot(
                x[is_here],
                limits[is_here],
                marker,
                color=colour,
                markersize=5,
                label="censored",
            )


def name_drawn_values(ax: "Axes", estimates: Estimates) -> None:
    """Say if the circles rest on draws of censored values, which pull them towards the fit."""
    if estimates.is_censored:
        add_remark(ax, "censored values are drawn from the fit")


def qualify_totals(ax: "Axes", estimates: Estimates) -> None:
    """Say if some totals owe much to what was not seen: a response, or the tails of a t."""
    for remark in notes_of(estimates, unseen_responses):
        add_remark(ax, remark.statement)
    if (nu := estimates.predictor.nu) <= HEAVY_TAILS:
        add_remark(ax, f"of a t with ν = {nu:.3g}, whose tails go beyond the data")


def draw_regressogram(
    ax: "Axes", estimates: Estimates, levels: Sequence[Stratum], component: str
) -> None:
    """Draw each level's sample values of the variance or the dependence."""
    time, binned, is_biased = estimates.rows("A plot")[1].time, [], False
    for level in levels:
        if sample := observed_moments(estimates, level):
            on_rows, on_pairs = sample
            is_binned = len(on_rows) < len(np.unique(time[level.rows]))
            if is_binned and len(on_rows) < _FEWEST_BINS:
                continue
            if component == "variance":
                draw_sample(ax, on_rows["time"], on_rows["log_variance"], level.colour)
                is_biased |= has_low_innovations(on_rows, estimates.structure)
            else:
                draw_sample(ax, on_pairs["lag"], on_pairs["value"], level.colour)
            if is_binned:
                binned.append(level.label)
    if is_biased:
        add_remark(ax, ON_LOW_INNOVATIONS)
    if binned:
        whose = f" of {', '.join(binned)}" if len(binned) < len(levels) else ""
        add_remark(
            ax, f"the circles{whose} are for bins of time, and show only the shape"
        )
    name_drawn_values(ax, estimates)


def observed_moments(
    estimates: Estimates, level: Stratum
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Tabulate a level's sample variances and dependence values, if it has enough subjects."""
    visits, panel = estimates.rows("A plot")
    if estimates.structure.has_formula and level.rows[visits.tied].any():
        # The sample has one row for each time, and a formula's values depend on all the rows.
        return None
    resid = estimates.predictor.residuals(panel)
    resid = resid if panel.weights is None else resid * np.sqrt(panel.weights)
    subject = np.unique(visits.subject[level.rows], return_inverse=True)[1]
    with suppress(ValueError):
        sample = SampleCovariance.of(subject, panel.time[level.rows], resid[level.rows])
        return sample_values(sample, estimates.structure)
    return None


def fitted_moments(estimates: Estimates, level: Stratum) -> Moments | None:
    """Average a level's fitted variances and correlations, unless its series are too long."""
    with suppress(ValueError):
        return Moments.of(estimates, level.rows)
    return None
