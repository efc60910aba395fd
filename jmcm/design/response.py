"""The left side of the mean formula as numbers, including a binomial response's labels."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd
from patsy import PatsyError, Treatment

from jmcm.arguments import listing, quote, unknown
from jmcm.core.partitions import Partitions
from jmcm.data.censoring import SIDE
from jmcm.data.frames import get_column, has_columns
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.data.model_frame import ModelFrame
from jmcm.design.description import ModelDescription
from jmcm.design.spec import ModelSpec
from jmcm.formula.coding import as_numbers, merge_shapes, observe_shape
from jmcm.formula.expression import Expression, Inputs
from jmcm.formula.response import response_values, sides_on_scale
from jmcm.formula.scope import Variable
from jmcm.typing import Array, Column

_MOST_CLASSES = 50


def learn_outcomes(
    description: ModelDescription, rows: Partitions[Inputs]
) -> tuple[Hashable, ...] | None:
    """Return the labels of a binomial or an ordinal response, or None if it has none."""
    response = description.mean.response
    if response is not None and description.is_ordinal:
        return _learn_classes(response, rows)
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


def _learn_classes(
    response: Expression, rows: Partitions[Inputs]
) -> tuple[Hashable, ...]:
    parts, is_ordered = zip(*rows.map(response.evaluate).collect(_classes), strict=True)
    classes, name = merge_levels(parts, response.name), response.name
    if len(classes) > _MOST_CLASSES:
        raise ValueError(
            f"family='ordinal' takes at most {_MOST_CLASSES} classes, and {name} has "
            f"{len(classes):,}. Group its values, or fit it as a continuous response."
        )
    if not all(is_ordered):
        raise ValueError(
            f"family='ordinal' needs the order of the classes {listing(classes)} of {name}. "
            "Make it pd.Categorical(values, categories=[...], ordered=True), or write "
            f"C({name}, levels=[...]) ~ ..."
        )
    if unused := [level for level in parts[0].declared or () if level not in classes]:
        raise ValueError(
            f"The class {listing(unused)} of {name} never occurs, so its threshold has no "
            "estimate. Merge it with a neighbour, or call .cat.remove_unused_categories()."
        )
    return classes


def _classes(value: Array | Categories) -> tuple[Levels, bool]:
    """Return a response's levels, and whether they have an order."""
    if not isinstance(value, Categories):
        return Levels.of(Categories(value.ravel())), value.shape[1] == 1
    levels = Levels.of(value)
    is_declared = value.levels is not None or getattr(
        value.data.dtype, "ordered", False
    )
    return levels, bool(is_declared) or all(
        isinstance(each, Real) for each in levels.seen
    )


def response_status(spec: ModelSpec, table: ModelFrame) -> Array | None:
    """Return the sides on the model's scale, or None if no response is censored."""
    response = spec.description.mean.response
    if response is None or SIDE not in table.columns:
        return None
    return sides_on_scale(response, table)


def model_response(spec: ModelSpec, inputs: Inputs) -> Array:
    """Evaluate a model's response; zeros if it has none."""
    response = spec.description.mean.response
    if response is not None and spec.outcomes is not None:
        codes = encode(response.evaluate(inputs), spec.outcomes, response.name)
        return codes + float(spec.description.is_ordinal)  # classes count from 1
    if response is None or not spec.description.has_trials:
        return response_values(response, inputs)
    counts = as_numbers(response.evaluate(inputs), response.name)
    if counts.shape[1] != 2 or (counts < 0).any() or not counts.sum(axis=1).all():
        raise ValueError(
            f"{response.name} must be two counts, events and failures, that are not negative. "
            "Leave out the rows in which both are zero. For several measurements, write "
            "mvbind(a, b) ~ ... without a family."
        )
    return counts[:, 0] / counts.sum(axis=1)


def with_trials(spec: ModelSpec, frame: pd.DataFrame) -> pd.DataFrame:
    """Fill in the events of a new design, where only the trials of a pair of counts matter."""
    response = spec.description.mean.response
    assert response is not None

    def trials(moved: Variable | None) -> float:
        values = {v: np.array([2.0 + (v == moved)]) for v in response.variables}
        return float(
            as_numbers(response.evaluate(Inputs(values, 1)), response.name).sum()
        )

    frame = frame.copy(deep=False)
    for variable in response.variables:
        name = variable.name
        if np.isclose(trials(variable), trials(None)):
            frame[name] = 0.0
        elif not has_columns(frame, [name]) or get_column(frame, name).isna().all():
            raise ValueError(
                f"The trials of {response.name} depend on {name!r}, and the new design has no "
                "values for it. Give counts that add up to each row's trials; only their sum "
                "is used."
            )
    return frame


def as_labels(spec: ModelSpec, values: Array) -> Column:
    """Turn responses on the model's scale back into any labels, keeping NaN as missing."""
    if spec.outcomes is None:
        return values
    codes = np.nan_to_num(values - spec.description.is_ordinal, nan=-1).astype(int)
    labels = pd.Index(spec.outcomes, tupleize_cols=False)
    if labels.dtype.kind in "fiub" and labels.is_monotonic_increasing:
        return pd.Series(labels).reindex(codes).to_numpy()
    return pd.Categorical.from_codes(codes, labels, ordered=spec.description.is_ordinal)
