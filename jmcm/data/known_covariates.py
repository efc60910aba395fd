"""The values of covariates at missed visits, where the attended visits determine them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from jmcm.core.partitions import Partitions
from jmcm.data.columns import as_column, join_columns
from jmcm.data.model_frame import ModelFrame
from jmcm.data.schedule import Schedule
from jmcm.data.timescale import TimeScale
from jmcm.data.visits import Visits
from jmcm.typing import Array, Column


@dataclass(frozen=True)
class KnownCovariates:
    """The columns that are constant within subjects, or fixed by the time.

    Attributes
    ----------
    grid : Schedule or None
    constant : list
    by_visit : dict
        For a column that the time fixes: the places on the grid at which it has been
        seen, and its values there.
    unknown : list
        The other columns that were asked about.
    """

    scale: TimeScale
    grid: Schedule | None
    constant: list[Hashable]
    by_visit: dict[Hashable, tuple[Array, Column]]
    unknown: list[Hashable]

    @classmethod
    def of(
        cls,
        visits: Partitions[Visits],
        names: Iterable[Hashable],
        scale: TimeScale,
        grid: Schedule | None,
    ) -> Self:
        known = cls(scale, grid, [], {}, [])
        for name in dict.fromkeys(name for name in names if name != scale.name):
            if not any(visits.collect(partial(_varies, name))):
                known.constant.append(name)
                continue
            if grid is not None:
                seen = pd.concat(visits.collect(partial(_by_place, name, grid)))
                seen = seen.drop_duplicates().sort_values("place")
                if seen["place"].is_unique:
                    values = as_column(seen["value"], name)
                    known.by_visit[name] = seen["place"].to_numpy(), values
                    continue
            known.unknown.append(name)
        return known

    def unsettled(self, times: Array) -> dict[Hashable, Array]:
        """Mark, for each column, the times at which a missed visit's value is unknown."""
        marks = {name: np.ones(len(times), dtype=bool) for name in self.unknown}
        for name, (places, _) in self.by_visit.items():
            assert self.grid is not None
            marks[name] = ~np.isin(self.grid.find(times), places)
        return marks

    def complete(
        self, visits: Visits, sizes: Array, times: Array, own: Array
    ) -> Visits:
        """Add the missed visits to some subjects. `own` indexes the rows that they attended."""
        subject, table = np.repeat(np.arange(len(sizes)), sizes), visits.table
        row_of = np.full(len(times), -1)
        row_of[own] = visits.order
        missed = np.flatnonzero(row_of < 0)
        for name, is_unsettled in self.unsettled(times[missed]).items():
            if is_unsettled.any():
                raise unknown_covariate_error(name)
        one_row = np.empty(len(sizes), dtype=int)
        one_row[subject[own]] = visits.order

        columns = {self.scale.name: self.scale.to_column(times)}
        for name in [*self.constant, *self.by_visit, *self.unknown]:
            column, rows = table.columns[name], row_of.copy()
            if name in self.by_visit and self.grid is not None:
                places, values = self.by_visit[name]
                found = np.searchsorted(places, self.grid.find(times[missed]))
                rows[missed], column = len(column) + found, join_columns(column, values)
            elif np.isin(subject[own[visits.changes_in(name)]], subject[missed]).any():
                raise unknown_covariate_error(name)
            else:
                rows[missed] = one_row[subject[missed]]
            columns[name] = column[rows]
        index, labels = pd.RangeIndex(len(times)), table.labels[table.subject[one_row]]
        filled = ModelFrame(columns, index, np.ones(len(times), bool), subject, labels)
        return Visits(filled, np.arange(len(times)), sizes, times)


def unknown_covariate_error(name: Hashable) -> ValueError:
    """Make the error for a column that has no value at a missed visit."""
    return ValueError(
        f"The covariance needs {name!r} at visits that were missed, and it is neither "
        "constant within subjects nor fixed by the time there. Take it out of the variance "
        "and the dependence, use its baseline value, or leave out schedule=."
    )


def _varies(name: Hashable, visits: Visits) -> bool:
    return len(visits.changes_in(name)) > 0


def _by_place(name: Hashable, grid: Schedule, visits: Visits) -> pd.DataFrame:
    """List up to two of a column's values at each visit."""
    values = visits.table.columns[name][visits.order]
    seen = pd.DataFrame({"place": grid.places(visits.time), "value": values})
    return seen.drop_duplicates().groupby("place").head(2)
