"""The left side of the mean formula as numbers, including a binomial response's labels."""

from collections.abc import Hashable

import numpy as np
from patsy import PatsyError, Treatment

from jmcm.arguments import listing, quote, unknown
from jmcm.core.partitions import Partitions
from jmcm.data.levels import Categories, encode
from jmcm.design.description import ModelDescription
from jmcm.design.spec import ModelSpec
from jmcm.formula.coding import as_numbers, merge_shapes, observe_shape
from jmcm.formula.expression import Expression, Inputs
from jmcm.typing import Array


def learn_outcomes(
    description: ModelDescription, rows: Partitions[Inputs]
) -> tuple[Hashable, ...] | None:
    """Return the two labels of a binomial response, or None if it is numeric."""
    response = description.mean.response
    if response is None or not description.is_binomial:
        return None
    shapes = rows.map(response.evaluate).collect(observe_shape)
    shape = merge_shapes(shapes, response.name)
    levels = shape.levels
    if levels is not None and len(levels) == 1:
        raise ValueError(
            f"The response {response.name} never varies: it is always {quote(levels[0])}."
        )
    if levels is not None and len(levels) > 2:
        raise ValueError(
            f"family='binomial' needs two labels, and {response.name} has {len(levels)}: "
            f"{listing(levels)}. Recode it, or compare it with the event, as in "
            f"I({response.name} == {quote(levels[-1])}) ~ ..."
        )
    if levels is None or shape.contrast in (None, Treatment):
        return levels
    if not isinstance(shape.contrast, Treatment):
        raise ValueError(
            f"The coding in {response.name} does not say which label is the event. Name the "
            "other label as the reference, with relevel(y, ref=...)."
        )
    try:
        is_event = shape.contrast.code_without_intercept(list(levels)).matrix[:, 0]
    except PatsyError:
        raise unknown("reference level", shape.contrast.reference, levels) from None
    return levels[::-1] if is_event[0] else levels


def model_response(spec: ModelSpec, inputs: Inputs) -> Array:
    """Evaluate a model's response; zeros if it has none."""
    response = spec.description.mean.response
    if response is not None and spec.outcomes is not None:
        return encode(response.evaluate(inputs), spec.outcomes, response.name).astype(
            float
        )
    if response is None or not spec.description.has_trials:
        return response_values(response, inputs)
    counts = as_numbers(response.evaluate(inputs), response.name)
    if counts.shape[1] != 2 or (counts < 0).any() or not counts.sum(axis=1).all():
        raise ValueError(
            f"{response.name} must be two counts, events and failures, that are not negative. "
            "Leave out the rows in which both are zero."
        )
    return counts[:, 0] / counts.sum(axis=1)


def response_values(response: Expression | None, inputs: Inputs) -> Array:
    """Evaluate an expression that must be one numeric column; zeros if there is none."""
    if response is None:
        return np.zeros(inputs.n_rows)
    value = response.evaluate(inputs)
    if not isinstance(value, Categories):
        if value.shape[1] == 1:
            return value[:, 0]
    elif np.asarray(value.data).dtype == bool:
        return np.asarray(value.data, dtype=float)
    raise ValueError(
        f"The response {response.name} must be one numeric column. If it holds numbers as "
        "text, convert it with pandas.to_numeric. Two labels, or cbind(events, failures), need "
        "family='binomial'."
    )
