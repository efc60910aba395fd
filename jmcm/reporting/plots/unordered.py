"""The dependence of rows that have no order, such as the pupils of a school."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.core.ragged import count_pairs, list_pairs
from jmcm.data.frames import RowOrder
from jmcm.formula.scope import SIDES
from jmcm.inference.estimates import Estimates
from jmcm.prediction.components import Targets, predict, predict_with_errors
from jmcm.reporting.plots.axes import plain, set_categories
from jmcm.reporting.plots.curves import Style
from jmcm.reporting.plots.observed import level_codes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MOST_PAIRS = 200_000  # beyond which an evenly spread sample of the subjects is used
_MOST_POINTS = 200


def is_unordered(estimates: Estimates) -> bool:
    """Return True if there is no time, and the order of the rows does not stand for one."""
    spec = estimates.spec
    uses_order = any(
        variable.role in ("pair", "visit")
        for formula in spec.description.formulas
        for variable in formula.variables
    )
    is_timeless = spec.scale.name == RowOrder()
    return is_timeless and estimates.structure.plain.allows_ties and not uses_order


def draw_kinds_of_pairs(
    estimates: Estimates, ax: "Axes", factor: Hashable, style: Style
) -> list["Line2D"]:
    """Draw the dependence of the fitted pairs, by what their two rows have in common."""
    visits, panel = estimates.rows("A plot")
    step = max(-(-int(count_pairs(panel.sizes).sum()) // _MOST_PAIRS), 1)
    subjects = np.arange(0, len(panel.sizes), step)
    rows, panel = panel.rows_of(subjects), panel.take(subjects)
    later, earlier = (rows[each] for each in list_pairs(panel.starts, panel.sizes))
    if not len(later):
        return []
    kinds, distance = np.full(len(later), "", dtype=object), None
    sided = [v.name for v in estimates.spec.pair_variables if v.role in SIDES]
    for name in dict.fromkeys(sided):
        if not len(visits.changes_in(name)):
            continue
        column = visits.table.columns[name][visits.order]
        if column.dtype.kind == "f" and not _is_compared(estimates, name):
            distance = distance or (name, np.abs(column[later] - column[earlier]))
        else:
            codes = pd.factorize(column)[0]
            is_same = codes[later] == codes[earlier]
            kinds += np.where(is_same, f"same {name}\n", f"different {name}\n")
    place, distinct = pd.factorize(kinds, sort=True)
    names = [name.strip() or "any two rows" for name in distinct[::-1]]
    place = len(names) - 1 - place

    levels, codes = [""], np.zeros(len(later), dtype=int)
    if factor is not None:
        found, codes = level_codes(visits, factor)
        levels, codes = list(map(str, found)), codes[later]
    if distance:
        x, codes = distance[1], codes * len(names) + place
        levels = [
            ", ".join(filter(None, [level, *name.split("\n") * (len(names) > 1)]))
            for level in levels
            for name in names
        ]
        ax.set_xlabel(plain(f"difference in {distance[0]} between two rows"))
    else:
        x = place + 0.25 * (codes - (len(levels) - 1) / 2) / len(levels)
        set_categories(ax, names, f"pairs within {visits.table.labels.name}")

    def targets(pairs: np.ndarray) -> Targets:
        is_kept = np.ones(len(pairs), dtype=bool)
        return Targets(design.take(pairs), pd.RangeIndex(len(pairs)), is_kept)

    design, lines = panel.on_pairs(), []
    for code, level in enumerate(levels):
        own = np.flatnonzero(codes == code)
        if not len(own):
            continue
        fitted = predict(estimates, targets(own), "dependence", False)
        points = np.column_stack([x[own], fitted]).round(10)
        own = own[np.unique(points, axis=0, return_index=True)[1]]
        own = own[:: -(-len(own) // _MOST_POINTS)]
        band = predict_with_errors(estimates, targets(own), "dependence", False)
        y, low, high = style.values(band).T
        is_few = len(own) <= len(names)
        lines += ax.plot(x[own], y, "o" if is_few else ".", label=plain(level))
        opacity = 1.0 if is_few else 0.2
        ax.vlines(x[own], low, high, color=lines[-1].get_color(), alpha=opacity)
    return lines


def _is_compared(estimates: Estimates, name: Hashable) -> bool:
    formula = estimates.spec.description.dependence
    return formula is not None and f"same({name})" in formula.expressions
