"""``kernel()``: a coefficient that is estimated locally, and has no parameters."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from jmcm.arguments import check_choice
from jmcm.core.memory import check_design_size
from jmcm.core.panel import PLUG_IN, Window
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.formula.transforms.base import By, Transform, as_variable, is_categorical
from jmcm.typing import Array, Column

SHAPES = ("epanechnikov", "gaussian")


class Kernel(Transform):
    """Gives the smoothing variable, then the columns whose coefficients vary."""

    summarizes = False
    stands_alone = True

    @staticmethod
    def observe(
        weights: Array | None,
        /,
        x: Column,
        by: By = None,
        bandwidth: float | str | None = None,
        shape: str | None = None,
    ) -> tuple[By, Window]:
        if np.ptp(as_variable(x)) == 0:
            raise ValueError("its variable is constant. Drop the term.")
        if by is not None and not isinstance(by, Categories) and np.ndim(by) == 0:
            raise ValueError("by must be a column. Give a bandwidth by name.")
        if bandwidth not in (None, PLUG_IN) and not (
            isinstance(bandwidth, Real) and 0 < bandwidth < np.inf
        ):
            raise ValueError(
                f"bandwidth must be a positive number or 'plugin'; got {bandwidth!r}."
            )
        if shape is not None:
            check_choice("kernel shape", shape, SHAPES)
        return by, Window(bandwidth, shape)

    def __init__(self, observations: Sequence[tuple[By, Window]]) -> None:
        ((by, self.window),) = observations
        self.is_plain = by is None
        self.levels = None
        if by is not None and is_categorical(by):
            by = by if isinstance(by, Categories) else Categories(by)
            self.levels = merge_levels([Levels.of(by)], "by")
            check_design_size(len(by.data), len(self.levels) ** 2, is_formula=False)

    def __call__(
        self,
        x: Column,
        by: By = None,
        *_: object,
        **__: object,
    ) -> Array:
        x = as_variable(x)
        if by is None:
            varying = np.ones(len(x))
        elif self.levels is None:
            varying = as_variable(by)
        else:
            varying = np.eye(len(self.levels))[encode(by, self.levels, "by"), 1:]
        return np.column_stack([x, varying])
