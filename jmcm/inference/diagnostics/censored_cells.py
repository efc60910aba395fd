"""The cells of a design in which every response is censored."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jmcm.design.design import Design
from jmcm.formula.scope import Variable
from jmcm.typing import Array

_FEWEST_ROWS = 3  # in a cell of all the categories, unless some term has that cell
_MOST_VALUES = 2  # of a number that stands for a category


def censored_cells(design: Design) -> list[str]:
    """Describe the combinations of the mean's categories that are all beyond one limit."""
    visits, panel = design.visits.only("A warning"), design.panels.only("A warning")
    assert panel.status is not None
    formula, status = (
        design.spec.description.mean,
        pd.Series(visits.to_user_order(panel.status)),
    )
    columns = {
        name: pd.Series(column)
        for name in dict.fromkeys(formula.columns)
        for column in [visits.table.columns[name]]
        if design.is_category("mean", Variable(name))
        or len(pd.unique(column)) <= _MOST_VALUES
    }
    in_terms = [
        tuple(
            dict.fromkeys(
                v.name for code in term for v in formula.expressions[code].variables
            )
        )
        for term in formula.terms
    ]
    fewest = {tuple(columns): _FEWEST_ROWS} | dict.fromkeys(in_terms, 1)
    for names in sorted(filter(None, fewest), key=len):
        if set(names) <= columns.keys():
            cells = status.groupby(
                [columns[name] for name in names], observed=True
            ).agg(["mean", "size"])
            found = cells.index[
                (cells["mean"].abs() == 1) & (cells["size"] >= fewest[names])
            ]
            if len(found):
                return [
                    _described(design, names, values)
                    for values in found.to_frame().to_numpy(object)
                ]
    return []


def _described(design: Design, names: Sequence[Hashable], values: Array) -> str:
    shown = dict(zip(names, values, strict=True))
    if (time := design.spec.scale.name) in shown and isinstance(shown[time], float):
        shown[time] = design.spec.scale.to_labels(np.array([shown[time]]))[0]
    return " and ".join(
        f"{name} = {format(value, 'g') if isinstance(value, float) else value}"
        for name, value in shown.items()
    )
