"""Marginal means of several responses, each of which keeps its own rows and its own scale."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jmcm.data.model_frame import RESPONSE
from jmcm.design.design import Design
from jmcm.design.spec import ModelSpec
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.scale import Scale
from jmcm.typing import Array

#: The components that belong to two responses.
OF_PAIRS = ("dependence", "correlation")


def response_keys(spec: ModelSpec) -> list[Hashable]:
    """List the names by which a user may mean the factor of several responses."""
    responses = spec.description.responses
    if responses is None:
        return []
    return [RESPONSE] if responses.is_wide else [RESPONSE, responses.column]


def with_response(
    spec: ModelSpec,
    component: str,
    shown: list[Hashable],
    n_by: int,
    at: Mapping[Hashable, object],
) -> tuple[list[Hashable], int, Mapping[Hashable, object]]:
    """Put the response first in ``by`` unless it is shown, and list its levels in ``at``."""
    responses = spec.description.responses
    if responses is None:
        return shown, n_by, at
    named = [
        name for name in dict.fromkeys([*shown, *at]) if name in response_keys(spec)
    ]
    if len(named) > 1:
        raise ValueError(
            f"{named[0]!r} and {named[1]!r} are the same factor. Name only one of them."
        )
    key = named[0] if named else RESPONSE
    levels = responses.pair_labels if component in OF_PAIRS else list(responses.labels)
    if key not in shown:
        shown, n_by = [key, *shown], n_by + 1
    return shown, n_by, {key: levels, **at}


def stack_grid(
    design: Design, component: str, frame: pd.DataFrame, chosen: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Label the responses of a grid as those of new data are.

    A number that differs between the responses of a visit, such as a baseline, is held at each
    response's own mean, unless its values were `chosen`. The names of those are returned too.
    """
    spec, responses = design.spec, design.spec.description.responses
    if responses is None:
        return frame, []
    key = next(name for name in response_keys(spec) if name in frame)
    if component in OF_PAIRS:
        frame = responses.stack_pairs(frame)
        codes = frame[RESPONSE].cat.codes.to_numpy(int)
        earlier, later = np.divmod(codes, spec.n_responses)
    else:
        frame = responses.with_labels(frame, key)
        earlier = later = frame[RESPONSE].cat.codes.to_numpy(int)
    held = spec.description.without_labels(spec.description.covariate_columns)
    by_response = []
    for name in [name for name in held if name in frame and name not in chosen]:
        summary = design.column_summary(name)
        if summary.by_response is not None and (frame[name] == summary.mean).all():
            frame[name] = summary.by_response[earlier]
            by_response.append(name)
            if component == "correlation" and f"later({name})" not in frame:
                frame[f"later({name})"] = summary.by_response[later]
    return frame, by_response


def response_level(spec: ModelSpec, index: pd.Index) -> Hashable:
    """Name the level of a table's index that holds the responses, if there is one."""
    return next((name for name in response_keys(spec) if name in index.names), None)


def alone(estimates: Estimates, label: Hashable) -> Estimates:
    """View a fit as if one response were its left side, for that one's name and transform."""
    spec, description = estimates.spec, estimates.spec.description
    assert description.responses is not None
    mean = replace(
        description.mean, response=description.responses.expression_of(label)
    )
    spec = replace(spec, description=replace(description, mean=mean))
    return replace(estimates, design=replace(estimates.design, spec=spec))


def by_row(scales: Mapping[Hashable, Scale], labels: pd.Index) -> Scale:
    """Make one scale that maps each row of a table by that of its response."""
    first = next(iter(scales.values()))
    if all(scale == first for scale in scales.values()):
        return first
    rows = [np.flatnonzero(labels == label) for label in scales]
    return replace(
        first,
        function=partial(_on_rows, rows, [s.function for s in scales.values()]),
        derivative=partial(_on_rows, rows, [s.derivative for s in scales.values()]),
    )


def shared_scale(scales: Mapping[Hashable, Scale]) -> Scale:
    """Return the one scale of contrasts between responses, which must then have the same."""
    first, one = next(iter(scales.values())), np.ones(1)
    if any(s.function(one) != first.function(one) for s in scales.values()):
        raise ValueError(
            "These contrasts compare responses that have different transforms, so they have no "
            "counterpart on the responses' scale. To compare the back-transformed means, use "
            "response_scale().contrast()."
        )
    return first


def joined_title(titles: Sequence[str]) -> str:
    """Join titles of the form "kind: name", giving each kind once."""
    names: dict[str, list[str]] = {}
    for title in dict.fromkeys(titles):
        kind, _, name = title.partition(": ")
        names.setdefault(kind, []).append(name)
    return "; ".join(f"{kind}: {', '.join(own)}" for kind, own in names.items())


def _on_rows(
    rows: list[Array], functions: list[Callable[[Array], Array]], linear: Array
) -> Array:
    mapped = np.empty(linear.shape)
    for own, function in zip(rows, functions, strict=True):
        mapped[own] = function(linear[own])
    return mapped
