"""What a model has learnt from its rows, which is all that new rows need."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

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
class ModelSpec:
    """Terms with their knots, levels and scalings. It holds no rows.

    Attributes
    ----------
    components : dict of Component
        Without ``"dependence"`` if the structure has no formula.
    categories : dict
        The dtype of each categorical column, which new data are cast to.
    """

    description: ModelDescription
    requirements: DataRequirements
    components: dict[str, Component]
    scale: TimeScale
    categories: dict[Hashable, pd.CategoricalDtype]

    @property
    def difference_orders(self) -> Orders:
        return {
            (component, name): tuple(expression.transform.orders)
            for component, learnt in self.components.items()
            for name, expression in learnt.formula.expressions.items()
            if expression.kind is PSpline
        }
