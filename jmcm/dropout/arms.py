"""The covariates that a subject would have had in the reference arm.

The arm is not the only column that changes. A dummy, a dose or a product with the visit is
a second coding of the arm, and would keep the treatment's effect if it stayed as it is.
"""

import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level
from jmcm.data.columns import is_missing
from jmcm.dropout.grid import CompletedGrid
from jmcm.typing import Array

_FEWEST_ALIKE = 5  # subjects of an arm, whose values might otherwise agree by chance


def reference_values(
    grid: CompletedGrid, column: Hashable, arm: Array, reference: int
) -> dict[Hashable, pd.Series]:
    """Return the reference arm's value at each visit, for each column that codes the arm."""
    description, found = grid.spec.description, {}
    in_reference = np.flatnonzero(arm == reference)
    for name in dict.fromkeys(description.covariate_columns):
        values = grid.frame[name]
        codes = pd.factorize(values.mask(is_missing(values)))[0].reshape(
            grid.response.shape
        )
        if not _codes_the_arm(name, codes, arm, reference):
            continue
        holders = in_reference[codes[in_reference].argmax(axis=0)]
        rows = holders * grid.n_visits + np.arange(grid.n_visits)
        found[name] = grid.known([name], rows)[name]
    if not found:
        raise ValueError(
            f"The model does not use {column!r}, so an assumption about the reference arm "
            "would be the same as 'mar'. Name the column by which the model's arms differ."
        )
    return found


def _codes_the_arm(name: Hashable, codes: Array, arm: Array, reference: int) -> bool:
    """Judge a column by its (subjects, visits) codes, which are −1 where it is unknown."""
    if _is_fixed_by_visit(codes):
        return False
    is_fixed = np.array(
        [_is_fixed_by_visit(codes[arm == k]) for k in range(arm.max() + 1)]
    )
    if is_fixed.all():
        return True
    # A dose that is 0 in the reference arm, and never 0 in the others, may vary there.
    of_reference, others = codes[arm == reference].max(axis=0), codes[arm != reference]
    is_apart = ((others != of_reference) | (others < 0)).all(axis=0) & (
        of_reference >= 0
    )
    if is_fixed[reference] and (is_apart & (others >= 0).any(axis=0)).any():
        return True
    if (is_fixed & (np.bincount(arm) >= _FEWEST_ALIKE)).any():
        warnings.warn(
            f"{name!r} is the same for all the subjects of one arm, so it may be made from "
            "the arm. It keeps its values when a subject moves to the reference arm. If it "
            "should change, write it in the formula as an interaction with the arm.",
            SpecificationWarning,
            stacklevel=caller_level(),
        )
    return False


def _is_fixed_by_visit(codes: Array) -> bool:
    return bool(((codes == codes.max(axis=0)) | (codes < 0)).all())
