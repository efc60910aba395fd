"""The columns that cannot stay at a typical value while a plot's axis moves."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmcm.data.visits import Visits
from jmcm.design.components.component import Component
from jmcm.design.description import ModelDescription
from jmcm.formula.scope import Variable
from jmcm.typing import Array

_MOST_VISITS = 200
_IN_ORDER = (
    0.9  # the share of steps that go forward, which allows a few repeated visits
)


class Course(NamedTuple):
    """Some times, the values that other columns take at them, and whether one is a factor."""

    times: Array
    columns: dict[Hashable, Array]
    has_factor: bool


def course_in_time(
    learnt: Component, visits: Visits, time: Hashable, by: Hashable = None
) -> Course | None:
    """Find a formula's columns that only restate the time, such as the name of the visit.

    If the times are irregular, each visit stands at the median of its times.
    """
    columns = {
        name: pd.Series(visits.table.columns[name][visits.order])
        for name in learnt.formula.columns
        if name not in (time, by) and len(visits.changes_in(name))
    }
    codes = {name: pd.factorize(column)[0] for name, column in columns.items()}
    factors = {
        name
        for name, column in columns.items()
        if column.dtype.kind != "f" or learnt.categorical_terms(Variable(name))
    }
    stages = [np.unique(visits.time, return_inverse=True)[1]]
    if time not in learnt.formula.columns:
        in_order = [codes[name] for name in codes if name in factors]
        in_order = [each for each in in_order if _is_in_order(each, visits)]
        stages += sorted(in_order, key=np.max, reverse=True)
    for stage in stages:
        first = np.unique(stage, return_index=True)[1]
        # Where few rows share a time, any column would seem to be a function of it.
        if len(first) > min(_MOST_VISITS, len(stage) / 2):
            continue
        names = [
            name for name in codes if (codes[name][first][stage] == codes[name]).all()
        ]
        if names:
            times = _median_times(stage, visits)
            rows = first[np.argsort(times)]
            found = {name: columns[name].to_numpy()[rows] for name in names}
            return Course(np.sort(times), found, not factors.isdisjoint(names))
    return None


def _median_times(stage: Array, visits: Visits) -> Array:
    return pd.Series(visits.time).groupby(stage).median().to_numpy()


def _is_in_order(stage: Array, visits: Visits) -> bool:
    """Return True if subjects pass through a factor's levels in one order, once each."""
    times = _median_times(stage, visits)[stage]
    return bool(np.mean(times[visits.follows] > times[visits.follows - 1]) > _IN_ORDER)


def with_subject_mean(
    learnt: Component, description: ModelDescription, name: Hashable, values: Array
) -> dict[Hashable, Array]:
    """Let x move with ``between(x)``, so that ``within(x)`` stays at 0."""
    source = description.subject_means.get(str(name))
    if source is None or learnt.categorical_terms(Variable(source)):
        return {}
    return {source: values}
