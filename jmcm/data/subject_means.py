"""Each subject's mean of a covariate, which ``between(x)`` and ``within(x)`` stand on.

The mean becomes a column named ``between(x)``, so that all else sees an ordinary covariate
that is constant within subjects.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from jmcm.data.frames import get_column, has_columns
from jmcm.data.model_frame import ModelFrame
from jmcm.typing import Array

_ROUNDING = 1e-13


def add_subject_means(table: ModelFrame, sources: Mapping[str, Hashable]) -> ModelFrame:
    """Add the subjects' means of some columns, each under its own name."""
    means: dict[Hashable, Array] = {}
    sizes = np.bincount(table.subject)
    for name, source in sources.items():
        column = table.columns[source]
        if column.dtype.kind not in "fb":
            raise ValueError(
                f"between() and within() need a numeric column, and {source!r} is not one. "
                "Compute a number, or a condition, as a column beforehand."
            )
        means[name] = (np.bincount(table.subject, column) / sizes)[table.subject]
        # The rounding error of a mean must not pass for variation within the subjects.
        if column.dtype.kind == "f" and np.allclose(means[name], column, _ROUNDING, 0):
            means[source] = means[name]
    return replace(table, columns=table.columns | means)


def means_by_subject(names: Iterable[str], table: ModelFrame) -> dict[str, pd.Series]:
    """Label the subjects' means that a table holds."""
    rows = np.unique(table.subject, return_index=True)[1]
    return {name: pd.Series(table.columns[name][rows], table.labels) for name in names}


def with_subject_means(
    sources: Mapping[str, Hashable],
    groups: Hashable,
    fitted: Mapping[str, pd.Series],
    frames: list[pd.DataFrame],
) -> list[pd.DataFrame]:
    """Give a fitted subject its fitted mean, and a new one its mean over all the frames.

    A frame that has the column already keeps it, and one without subjects is left as it is.
    """
    for name, source in sources.items():
        can_take = [name not in f.columns and has_columns(f, [groups]) for f in frames]
        means = fitted[name]
        supplied = [
            ModelFrame.read(frame, [source], groups=groups)
            for frame in compress(frames, can_take)
            if has_columns(frame, [source]) and len(frame)
        ]
        if supplied:
            values = pd.concat(
                [
                    pd.Series(t.columns[source], t.labels[t.subject], float)
                    for t in supplied
                ]
            )
            codes, labels = pd.factorize(values.index)
            own = pd.Series(
                np.bincount(codes, values) / np.bincount(codes),
                pd.Index(labels, tupleize_cols=False),
            )
            means = pd.concat([means, own[means.index.get_indexer(own.index) < 0]])
        frames = [
            frame.assign(**{name: _look_up(means, get_column(frame, groups))})
            if is_open
            else frame
            for frame, is_open in zip(frames, can_take, strict=True)
        ]
    return frames


def _look_up(means: pd.Series, subjects: pd.Series) -> Array:
    labels = pd.Index(np.asarray(subjects), tupleize_cols=False)
    return np.append(means, np.nan)[means.index.get_indexer(labels)]
