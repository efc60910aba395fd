"""What a term that learns from the data must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np

from jmcm.data.levels import Categories
from jmcm.typing import Array, Column

By: TypeAlias = Column | Categories | None


class Transform(ABC):
    """A function whose knots or scalings are fixed by the rows of the fit.

    Unlike patsy's stateful transforms it takes weights, because the pairs of a visit
    pattern are listed once for all its subjects, and it learns from summaries, so
    that rows on a cluster stay there.
    """

    #: Whether `observe` returns a summary, not the rows themselves.
    summarizes: ClassVar[bool] = True
    #: Whether the call must be a term of its own, outside interactions and calls.
    stands_alone: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def observe(*args: Any, **kwargs: Any) -> Any:
        """Summarize a partition, given its weights (or None) and the arguments."""

    @abstractmethod
    def __init__(self, observations: Sequence[Any]) -> None:
        """Learn from what was observed in each partition."""

    @abstractmethod
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Evaluate on any rows."""

    def data_knots(self) -> list[Array]:
        """List, for each variable, the interior knots that may be values of the fitted rows."""
        return []


def as_variable(values: Column | Categories) -> Array:
    """Return one finite numeric column, or refuse the argument."""
    if is_categorical(values) and np.asarray(values).dtype != bool:
        raise ValueError(
            "its variable must be numeric, and this one holds text or categories. "
            "Convert it with .astype(float)."
        )
    column = np.asarray(values, dtype=float)
    if column.ndim != 1:
        raise ValueError("its variable must be a single column.")
    if not np.isfinite(column).all():
        raise ValueError(
            "its variable has infinite or NaN values, as log(0) and sqrt(-1) give. "
            "Shift the variable or leave those rows out."
        )
    return column


def is_categorical(values: Column | Categories) -> bool:
    """Return True if values are coded by levels, as text and booleans are."""
    if isinstance(values, Categories):
        return True
    dtype = values.dtype if hasattr(values, "dtype") else np.asarray(values).dtype
    return dtype.kind in "ObUST"
