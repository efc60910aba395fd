"""The complete rows of the columns that a model uses."""

import json
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jmcm.arguments import listing, quote
from jmcm.data.columns import (
    as_column,
    check_not_numbers,
    check_subject_labels,
    is_missing,
    is_text,
)
from jmcm.data.frames import RowOrder, get_column, plain_columns
from jmcm.data.timescale import TimeScale
from jmcm.typing import Array, Column

#: With several responses: the column of each row's response, as a category and as its code.
RESPONSE, WHICH = "response", "which(response)"


@dataclass(frozen=True)
class ModelFrame:
    """Plain columns, in the user's row order.

    Attributes
    ----------
    columns : dict
        The variables of the formulas, and time.
    index : Index
        The user's labels of the rows that are kept.
    kept : ndarray
        Which of the user's rows those are, as a mask.
    subject : ndarray
        Each row's position in `labels`.
    labels : Index
        The subjects' labels, sorted.
    cluster, cluster_labels : ndarray and Index, optional
        The same for the clusters.
    """

    columns: dict[Hashable, Column]
    index: pd.Index
    kept: Array
    subject: Array
    labels: pd.Index
    cluster: Array | None = None
    cluster_labels: pd.Index | None = None

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        names: Iterable[Hashable],
        *,
        groups: Hashable = None,
        clusters: Hashable = None,
        missing: str = "drop",
        text_allowed: Collection[Hashable] = (),
        responses: Collection[Hashable] = (),
    ) -> Self:
        """Read the named columns. Without `groups`, all rows are one subject's.

        Text that looks like numbers is refused outside `text_allowed`.
        """
        names = list(dict.fromkeys(names))
        needed = [key for key in (groups, clusters) if key is not None] + names
        series = {name: get_column(frame, name) for name in needed}
        kept = _complete_rows(series, len(frame), missing)
        index = frame.index
        if not kept.all():
            series = {name: values[kept] for name, values in series.items()}
            index = index[kept]
        columns = {name: as_column(series[name], name) for name in names}
        for name, column in columns.items():
            if is_text(column) and name not in text_allowed:
                check_not_numbers(
                    column, name, get_column(frame, name), name in responses
                )
        if groups is None:
            return cls(columns, index, kept, np.zeros(len(index), int), pd.Index([0]))
        subject, labels = _subjects(series[groups], groups)
        if RowOrder() in columns:
            columns[RowOrder()] = (
                pd.Series(subject).groupby(subject).cumcount().to_numpy() + 1.0
            )
        if clusters is None:
            return cls(columns, index, kept, subject, labels)
        cluster, cluster_labels = _subjects(series[clusters], clusters)
        own = np.zeros(len(labels), dtype=int)
        own[subject] = cluster
        if len(strays := np.flatnonzero(own[subject] != cluster)):
            row = strays[0]
            found = cluster_labels[[cluster[row], own[subject[row]]]]
            raise two_clusters_error(labels[subject[row]], found, groups, clusters)
        return cls(columns, index, kept, subject, labels, cluster, cluster_labels)

    def __len__(self) -> int:
        return len(self.index)

    def times(self, name: Hashable) -> Array:
        """Return a time column that is on its scale as numbers."""
        column = self.columns[name]
        return column.codes + 1.0 if isinstance(column, pd.Categorical) else column

    def take(self, rows: Array) -> Self:
        """Keep some rows, and only the subjects and clusters that still have any."""
        subjects, subject = np.unique(self.subject[rows], return_inverse=True)
        columns = {name: column[rows] for name, column in self.columns.items()}
        kept = np.ones(len(subject), dtype=bool)
        table = type(self)(
            columns, self.index[rows], kept, subject, self.labels[subjects]
        )
        if self.cluster is None or self.cluster_labels is None:
            return table
        clusters, cluster = np.unique(self.cluster[rows], return_inverse=True)
        return replace(
            table, cluster=cluster, cluster_labels=self.cluster_labels[clusters]
        )

    def regrouped(self, rows: Array, owners: Array) -> Self:
        """Make a subject, in no cluster, of the rows of each owner, in the owners' order."""
        _, first, subject = np.unique(owners, return_index=True, return_inverse=True)
        columns = {name: column[rows] for name, column in self.columns.items()}
        kept, labels = (
            np.ones(len(rows), dtype=bool),
            self.labels[self.subject[rows[first]]],
        )
        return type(self)(columns, pd.RangeIndex(len(rows)), kept, subject, labels)

    def on_scale(self, scale: TimeScale) -> Self:
        """Turn the time column, if there is one, into numbers or ordered categories."""
        if scale.name not in self.columns:
            return self
        time = scale.to_column(scale.to_numbers(self.columns[scale.name]))
        return replace(self, columns=self.columns | {scale.name: time})


def _complete_rows(
    series: Mapping[Hashable, pd.Series], n_rows: int, missing: str
) -> Array:
    absent = {name: is_missing(values) for name, values in series.items()}
    kept = np.ones(n_rows, dtype=bool)
    for mask in absent.values():
        kept &= ~mask
    if missing == "raise" and not kept.all():
        counts = [
            f"{mask.sum()} in column {name!r}"
            for name, mask in absent.items()
            if mask.any()
        ]
        raise ValueError(
            f"Values are missing: {', '.join(counts)}. Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    return kept


def _subjects(series: pd.Series, name: Hashable) -> tuple[Array, pd.Index]:
    # Not as_column: a float cannot hold a long integer identifier.
    values = np.asarray(series)
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:
        codes, labels = pd.factorize(values)
    check_subject_labels(labels, name)
    return codes, pd.Index(labels, name=name, tupleize_cols=False)


def two_clusters_error(
    subject: Hashable, found: Iterable[Hashable], groups: Hashable, clusters: Hashable
) -> ValueError:
    """Make the error for a subject whose rows are in several clusters."""
    both = json.dumps(list(map(str, dict.fromkeys(plain_columns([clusters, groups])))))
    return ValueError(
        f"Subject {quote(subject)} is in more than one cluster: {clusters} = {listing(found)}. "
        f"If the subjects' labels restart in each cluster, write groups={both}. If "
        f"{clusters} lies within {groups}, make it the subject instead. Otherwise "
        f"{groups} and {clusters} are crossed, and crossed effects are not supported."
    )
