"""Marginal means and their contrasts, as numbers."""

from dataclasses import dataclass

import pandas as pd
from scipy import sparse

from jmcm.inference.estimates import Estimates
from jmcm.inference.means.grid import ReferenceGrid


@dataclass(frozen=True)
class Combinations:
    """Linear combinations of a grid's fitted values, and how they are to be shown."""

    estimates: Estimates
    component: str
    grid: ReferenceGrid
    matrix: sparse.csr_array
    index: pd.Index
    n_by: int
    is_contrast: bool = False
    adjust: str | None = None
    is_transformed: bool = False
