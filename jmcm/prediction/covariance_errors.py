"""Fitted standard deviations and correlations, with standard errors and intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jmcm.core.memory import check_request
from jmcm.data.model_frame import RESPONSE
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.combinations import ALL, combination_errors, linearized
from jmcm.inference.intervals.estimate_set import Errors, EstimateSet
from jmcm.inference.means.scales import CORRELATION, SD, tanh_slope, total_scale
from jmcm.prediction.covariances import FittedMatrix, inflation
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array

_NEARLY_ONE = 1 - 1e-15


def covariance_estimates(
    estimates: Estimates, matrix: FittedMatrix
) -> list[EstimateSet]:
    """Return the log standard deviations, and Fisher's z of the correlations."""
    inflation(estimates)
    size = len(matrix.labels)
    check_request(
        2 * size**2 * len(estimates.values),
        f"the errors of {size:,} visits' correlations",
        "List fewer in times=.",
    )
    earlier, later = np.triu_indices(size, 1)

    def transformed(predictor: Predictor) -> Array:
        values = matrix.values(predictor)
        sd = np.sqrt(values.diagonal())
        correlations = np.clip(
            values[earlier, later] / (sd[earlier] * sd[later]),
            -_NEARLY_ONE,
            _NEARLY_ONE,
        )
        return np.append(
            np.log(sd) + np.log(predictor.inflation) / 2, np.arctanh(correlations)
        )

    linear = transformed(estimates.predictor)
    design = linearized(estimates, lambda at: np.nan_to_num(transformed(at)))
    rows = sparse.eye_array(len(linear), format="csr")
    errors = np.array(combination_errors(estimates, ALL, design, rows))
    if "variance" in estimates.solution.curves:  # which no parameter moves
        errors[:, :size] = combination_errors(
            estimates, "variance", matrix.panel.variance, rows[:size, :size] / 2
        )
    errors[:, np.isnan(linear)] = np.nan

    def index(quantity: str, first: pd.Index, second: pd.Index) -> pd.MultiIndex:
        levels: dict[str, Any] = {
            "quantity": ["latent " * estimates.is_latent + quantity] * len(first),
            "earlier": first.get_level_values(0),
            "later": second.get_level_values(0),
        }
        if estimates.spec.labels:
            one, other = first.get_level_values(1), second.get_level_values(1)
            pairs = list(map("{} -> {}".format, one, other))
            levels[RESPONSE] = one if quantity == SD else pairs
        return pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))

    labels = matrix.labels
    return [
        EstimateSet(
            index(SD, labels, labels),
            linear[:size],
            Errors(*errors[:, :size]),
            total_scale(estimates, SD)[0],
            has_test=False,
        ),
        EstimateSet(
            index(CORRELATION, labels[earlier], labels[later]),
            linear[size:],
            Errors(*errors[:, size:]),
            total_scale(estimates, CORRELATION)[0],
        ),
    ]


_tanh_slope = tanh_slope  # the name that the pickles of release 0.4.0 use
