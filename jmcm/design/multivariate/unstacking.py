"""Values for stacked rows, put back in the shape of the user's frame."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jmcm.data.frames import as_frame, has_columns
from jmcm.data.model_frame import RESPONSE, WHICH
from jmcm.design.design import Design
from jmcm.typing import Array, Data


@dataclass(frozen=True)
class Unstacker:
    """Gives each response, or each pair of responses, its own column.

    Attributes
    ----------
    labels : tuple or None
        None where the rows are the user's own, so that everything is returned as it is.
    cells : ndarray or None
        Each stacked row's flat place in the table of results, if that table has gaps.
    """

    labels: tuple[Hashable, ...] | None = None
    cells: Array | None = None

    @classmethod
    def of(
        cls, design: Design, data: Data | None = None, component: str = "mean"
    ) -> Self:
        """Describe a component's values on some new data, or on the fitted rows."""
        description = design.spec.description
        responses = description.responses
        if responses is None:
            return cls()
        if component in ("dependence", "correlation"):
            if data is None:
                return cls()
            frame = as_frame(data, description.of_new_rows)
            lists_visits = component == "dependence" and has_columns(
                frame, [description.groups, description.time]
            )
            if lists_visits or responses.column_of_pairs(frame) is not None:
                return cls()
            return cls(tuple(responses.pair_labels))
        if not responses.is_wide:
            return cls()
        labels = responses.labels
        if data is not None:
            return cls(labels)
        visits = design.visits.only("Prediction without new data")
        visit = visits.to_user_order(np.cumsum(visits.opens_visit))
        row = np.cumsum(np.diff(visit, prepend=visit[0]) != 0)
        return cls(labels, row * len(labels) + visits.table.columns[WHICH].astype(int))

    def as_columns(self, values: Any) -> Any:
        """Turn a Series into a frame, and each column of a frame into a group of columns."""
        if self.labels is None:
            return values
        size = len(self.labels)
        row, code = np.divmod(self._cells(len(values)), size)
        index = values.index[np.unique(row, return_index=True)[1]]
        table = np.full((len(index), *values.shape[1:], size), np.nan)
        table[row, ..., code] = values.to_numpy()
        if values.ndim == 1:
            return pd.DataFrame(table, index, self._names)
        columns = pd.MultiIndex.from_product([values.columns, self._names])
        return pd.DataFrame(table.reshape(len(index), len(columns)), index, columns)

    def flatten(self, values: pd.Series | pd.DataFrame) -> Array:
        """Undo `as_columns` of a Series."""
        flat = values.to_numpy().ravel()
        return flat if self.cells is None else flat[self.cells]

    def as_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep a frame stacked, with the response as the last level of its index."""
        return frame.set_axis(self.index(frame.index))

    def index(self, stacked: pd.Index) -> pd.Index:
        """Add each row's response to its label."""
        if self.labels is None:
            return stacked
        levels = [stacked.get_level_values(k) for k in range(stacked.nlevels)]
        codes = self._cells(len(stacked)) % len(self.labels)
        return pd.MultiIndex.from_arrays([*levels, self._names[codes]])

    @property
    def _names(self) -> pd.Index:
        return pd.Index(list(self.labels or ()), name=RESPONSE)

    def _cells(self, count: int) -> Array:
        return np.arange(count) if self.cells is None else self.cells
