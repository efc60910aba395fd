"""Summaries of the fitted rows' columns, from which marginal means build their grid."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jmcm.data.visits import Visits
from jmcm.design.spec import ModelSpec
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import Variable
from jmcm.typing import Array

#: A numeric variable with at most this many distinct values can have a mean at each.
FEW_VALUES = 12


@dataclass(frozen=True)
class ColumnSummary:
    """A column's mean and standard deviation, and the number of rows at each value.

    Attributes
    ----------
    counts : Series or None
        A binomial response counts its trials, as if each had a row of its own.
        None for a continuous covariate, or where a saved fit withholds the values.
    mean, sd : float
        NaN unless the column is numeric.
    is_binned : bool
        Whether the column is continuous and a formula cuts it into categories. `counts`
        then has one value for each category: the mean of its rows.
    by_response : ndarray or None
        Its mean for each of several responses, if it differs between those of a visit.
    """

    counts: pd.Series | None
    mean: float
    sd: float = np.nan
    is_binned: bool = False
    by_response: Array | None = None

    @classmethod
    def of(cls, spec: ModelSpec, name: Hashable, counts: pd.DataFrame) -> Self:
        """Summarize a column, given the rows and the trials at each of its values."""
        rows, trials = counts["rows"], counts["trials"]
        if counts.index.dtype.kind != "f":
            return cls(trials, np.nan)
        mean = float(np.average(counts.index, weights=rows))
        sd = float(np.average((counts.index - mean) ** 2, weights=rows)) ** 0.5
        n_levels = [len(levels) for levels in spec.factor_levels(name)]
        if len(counts) <= max([FEW_VALUES, *n_levels]):
            return cls(trials, mean, sd)
        bins = bin_means(spec, name, rows)
        if bins is None:
            return cls(None, mean, sd)
        return cls(trials.groupby(bins.to_numpy()).sum(), mean, sd, is_binned=True)


def bin_means(spec: ModelSpec, name: Hashable, counts: pd.Series) -> pd.Series | None:
    """Map each value of a column to one that stands for its category, if it has one."""
    values, variable = counts.index.to_numpy(), Variable(name)
    cuts = [
        component.formula.expressions[code]
        for component in spec.components.values()
        for code in component.layout.coding.levels
        if component.formula.expressions[code].variables == [variable]
        and code not in component.layout.collective
    ]
    if not cuts:
        return None

    def categories(x: Array) -> pd.MultiIndex:
        found = (cut.evaluate(Inputs({variable: x}, len(x))) for cut in cuts)
        return pd.MultiIndex.from_arrays([np.asarray(each.data) for each in found])

    own = categories(values)
    codes = own.factorize()[0]
    means = (np.bincount(codes, values * counts) / np.bincount(codes, counts))[codes]
    # The mean of a category such as abs(x) > 1 may lie outside it.
    medians = pd.Series(values).groupby(codes).quantile(0.5, interpolation="lower")
    is_inside = categories(means) == own
    return pd.Series(np.where(is_inside, means, medians.to_numpy()[codes]), values)


def differ_by_response(names: list[Hashable], visits: Visits) -> bool:
    """Return True if any of some columns differs between the responses of a visit."""
    return not all(visits.opens_visit[visits.changes_in(name)].all() for name in names)


def sums_by_response(name: Hashable, size: int, visits: Visits) -> Array:
    """Sum a numeric column, and count its rows, for each of several responses."""
    which, column = np.asarray(visits.which), visits.table.columns[name][visits.order]
    return np.array([np.bincount(which, each, size) for each in (column, None)])


def count_rows(
    spec: ModelSpec, names: list[Hashable], visits: Visits, *, by_visit: bool = False
) -> pd.DataFrame:
    """Count the ``rows`` and the ``trials`` at each combination of some columns' values.

    With `by_visit`, the several responses of a visit count as one row.
    """
    frame = pd.DataFrame(
        {f"key {k}": visits.table.columns[name] for k, name in enumerate(names)}
    )
    trials = (
        spec.by_row(visits.table).get("weights", 1)
        if spec.description.is_binomial
        else 1
    )
    counted = frame.assign(rows=1, trials=trials)
    if by_visit:
        counted = counted[visits.to_user_order(visits.opens_visit)]
    return (
        counted.groupby(list(frame), observed=True, sort=False)
        .sum()
        .rename_axis([None] * len(names))
    )
