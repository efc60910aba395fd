"""The groups of subjects that ``by=`` names."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.data.visits import Visits
from jmcm.typing import Array

_MOST_LEVELS = 20


def subject_levels(visits: Visits, by: Hashable) -> tuple[tuple[Hashable, ...], Array]:
    """Return the levels of a column that groups the subjects, and each sorted row's code.

    Without a column, all rows are of one level.
    """
    if by is None:
        return (None,), np.zeros(len(visits.time), dtype=int)
    columns = visits.table.columns
    if not pd.api.types.is_hashable(by) or by not in columns:
        raise ValueError(
            f"by={by!r} is not one of the columns that the model uses as a covariate, which "
            f"are {listing(columns)}. Put it in one of the formulas. The columns that name the "
            "subjects and the clusters do not count."
        )
    if len(changes := visits.changes_in(by)):
        raise ValueError(
            f"by= needs a column that is constant within subjects, and {by!r} varies within "
            f"subject {visits.label(changes[0])}."
        )
    levels = merge_levels([Levels.of(Categories(columns[by]))], str(by))
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"by={by!r} has {len(levels)} values, and the most allowed is {_MOST_LEVELS}. "
            "Cut it into a few groups."
        )
    return levels, encode(columns[by], levels, str(by))[visits.order]
