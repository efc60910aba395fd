"""patsy's stateful transforms, such as ``center`` and ``bs``, and the caller's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmcm.core.memory import check_design_size
from jmcm.formula.patsy_internals import transform_from_state, transform_state
from jmcm.formula.transforms.base import Transform
from jmcm.typing import Array


class PatsyTransform(Transform):
    """A patsy transform, kept as its fields because it refuses pickling."""

    summarizes = False

    @staticmethod
    def observe(weights: Array | None, kind: type, /, *args: Any, **kwargs: Any) -> Any:
        if args and isinstance(kwargs.get("df"), int):
            n_rows = np.size(args[0]) if weights is None else weights.sum()
            check_design_size(n_rows, kwargs["df"])
        if weights is not None:
            args = tuple(_repeated(argument, weights) for argument in args)
        return kind, args, kwargs

    def __init__(self, observations: Sequence[Any]) -> None:
        ((kind, args, kwargs),) = observations
        transform = kind()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        self.fields = transform_state(transform)

    def __call__(self, kind: type, /, *args: Any, **kwargs: Any) -> Any:
        return transform_from_state(kind, self.fields).transform(*args, **kwargs)

    def data_knots(self) -> list[Array]:
        knots = self.fields.get("_all_knots")  # of bs, cr and cc
        return [] if knots is None else [np.unique(knots)[1:-1]]


def _repeated(argument: Any, weights: Array) -> Any:
    if isinstance(argument, pd.Series | np.ndarray) and len(argument) == len(weights):
        return np.repeat(np.asarray(argument), weights, axis=0)
    return argument
