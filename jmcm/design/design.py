"""A compiled model: its learnt formulas, and its rows as solvers see them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jmcm.core.batch import Array
from jmcm.core.panel import Panel
from jmcm.core.partitions import Partitions
from jmcm.core.stats import PanelStats
from jmcm.data.model_frame import Visits
from jmcm.data.timescale import TimeScale
from jmcm.design.component import Component
from jmcm.design.description import ModelDescription
from jmcm.formula.transforms.pspline import PSpline

#: The difference orders of each P-spline, by its component and name.
Orders = dict[tuple[str, str], tuple[int, ...]]


@dataclass(frozen=True)
class DataRequirements:
    """What a covariance structure asks of the data."""

    has_formula: bool
    models_dependence: bool
    allows_ties: bool


@dataclass(frozen=True)
class Design:
    """Learnt formulas, and the fitted rows as they and the solvers see them.

    Attributes
    ----------
    description : ModelDescription
    requirements : DataRequirements
    components : dict of Component
        Without ``"dependence"`` if the structure has no formula.
    scale : TimeScale
    categories : dict
        The dtype of each categorical column, which new data are cast to.
    visits, panels : Partitions
    stats : PanelStats
    n_dropped : int
        Rows left out for missing values.
    """

    description: ModelDescription
    requirements: DataRequirements
    components: dict[str, Component]
    scale: TimeScale
    categories: dict[Any, pd.CategoricalDtype]
    visits: Partitions
    panels: Partitions
    stats: PanelStats
    n_dropped: int

    @property
    def difference_orders(self) -> Orders:
        return {
            (component, name): tuple(expression.transform.orders)
            for component, learnt in self.components.items()
            for name, expression in learnt.formula.expressions.items()
            if expression.kind is PSpline
        }

    @cached_property
    def skips_visits(self) -> bool:
        """Whether some subject lacks one of the times, and has a later one."""
        times = np.unique(np.concatenate(self.visits.collect(_distinct_times)))
        return any(self.visits.collect(partial(_skips, times)))

    @cached_property
    def n_between(self) -> int:
        """The number of the mean's unpenalized directions constant within subjects."""
        within = np.sum(self.panels.collect(_within_subjects), axis=0)
        is_free = np.ones(len(within), dtype=bool)
        for penalty in self.components["mean"].penalties:
            is_free &= penalty.weights == 0
        spectrum = np.linalg.eigvalsh(within[np.ix_(is_free, is_free)])
        kernel_terms = self.components["mean"].layout.kernel_terms
        is_intercept_absorbed = kernel_terms is not None and kernel_terms.has_intercept
        return int(np.sum(spectrum < 1e-10 * self.stats.n_rows)) + is_intercept_absorbed


def _distinct_times(visits: Visits) -> Array:
    return np.unique(visits.time)


def _skips(times: Array, visits: Visits) -> bool:
    ends = np.cumsum(visits.sizes) - 1
    return bool((np.searchsorted(times, visits.time[ends]) >= visits.sizes).any())


def _within_subjects(panel: Panel) -> Array:
    design = panel.mean.linear
    changes = design - np.repeat(design[panel.starts], panel.sizes, axis=0)
    return changes.T @ changes
