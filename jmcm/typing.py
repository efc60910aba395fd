"""Names for the kinds of value that pass between the layers, and come from users."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Tabular(Protocol):
    """A frame of another library: polars, Arrow or Dask."""

    @property
    def columns(self) -> object:
        """The columns, or their names."""


Array: TypeAlias = NDArray[Any]


class Link(Protocol):
    """The methods of a statsmodels link function that the package uses."""

    def __call__(self, mean: Array) -> Array:
        """Return the linear predictor."""

    def inverse(self, linear: Array) -> Array:
        """Return the mean."""

    def inverse_deriv(self, linear: Array) -> Array:
        """Return the derivative of the mean in the linear predictor."""


if TYPE_CHECKING:
    FloatSeries: TypeAlias = pd.Series[float]
else:  # pandas takes no subscript at run time
    FloatSeries = pd.Series

#: An ndarray, or a pandas array for categories and dates. What it can do depends on its dtype,
#: which only the run shows.
Column: TypeAlias = Any
Data: TypeAlias = pd.DataFrame | Tabular | Mapping[Any, Any] | Array
Vector: TypeAlias = (
    pd.Series | pd.Index | Array | pd.api.extensions.ExtensionArray | Sequence[Any]
)
#: The name of a column, a list of names, or the values themselves.
Key: TypeAlias = Hashable | Vector
Matrix: TypeAlias = pd.DataFrame | ArrayLike
Params: TypeAlias = pd.Series | Array | Sequence[float] | Mapping[Any, float]
Hypotheses: TypeAlias = str | Params | Matrix | tuple[ArrayLike, ArrayLike]
LinkLike: TypeAlias = str | Link | type[Link] | None
#: A name, or a statsmodels family or its class.
FamilyLike: TypeAlias = Any
ScheduleLike: TypeAlias = bool | Iterable[Hashable] | None
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
AxesLike: TypeAlias = "Axes | Sequence[Axes] | Mapping[Hashable, Axes] | Array | None"
