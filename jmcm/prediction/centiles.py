"""Centiles and z-scores of new subjects, alone or given their own visits."""

import warnings
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level
from jmcm.core.batch import UNSEEN
from jmcm.core.memory import check_request
from jmcm.core.panel import Panel
from jmcm.core.ragged import ranges
from jmcm.data.model_frame import ModelFrame
from jmcm.data.visits import Visits
from jmcm.design.attendance import Completed, new_panel
from jmcm.design.design import Design
from jmcm.design.newdata import new_frames, read_response, read_rows, row_covariates
from jmcm.design.response import response_status
from jmcm.design.spec import ModelSpec
from jmcm.design.timing import warn_without_time
from jmcm.formula.expression import Inputs
from jmcm.formula.response import can_be_undone, response_directions, response_transform
from jmcm.inference.estimates import Estimates
from jmcm.observations.traits import Feature
from jmcm.prediction.donors import (
    N_NEAREST,
    Histories,
    earlier_visits,
    needs_earlier_visits,
)
from jmcm.prediction.forecast import forecast
from jmcm.prediction.history import check_responses
from jmcm.prediction.horizon import warn_of_other_sizes
from jmcm.prediction.mixtures import Mixtures
from jmcm.typing import Array, Data, Vector

_CHUNK_CELLS = 2**22
_COPIES_OF_CENTILES = 5


def centiles(
    estimates: Estimates, data: Data, q: Vector | float, given: Data | None
) -> pd.DataFrame:
    """Return the quantiles of each row's response, on the measured scale."""
    _check_continuous(estimates, "centiles()")
    probabilities = np.atleast_1d(np.asarray(q, dtype=float))
    if (
        probabilities.ndim > 1
        or not len(probabilities)
        or not ((probabilities > 0) & (probabilities < 1)).all()
    ):
        raise ValueError(
            f"q must list probabilities between 0 and 1, as in (0.03, 0.5, 0.97); got {q!r}."
        )
    response = estimates.spec.description.mean.response
    transform = response_transform(response) if response else None
    parts: Iterable[Mixtures]
    if given is None:
        index, table = _read(estimates.spec, data, [])
        kept, parts = table.kept, (each for _, each in _marginal(estimates, table))
    else:
        found = forecast(estimates, data, given)
        index, kept = found.rows.index, found.rows.new.kept
        parts = [found.mixtures()]
    check_request(
        _COPIES_OF_CENTILES * len(index) * len(probabilities),
        f"{len(probabilities):,} centiles of {len(index):,} rows",
        "Ask for fewer at a time.",
    )
    values = np.full((len(index), len(probabilities)), np.nan)
    if kept.any():
        values[kept] = np.vstack([each.quantiles(probabilities) for each in parts])
    return pd.DataFrame(
        transform.inverse(values) if transform else values,
        index,
        pd.Index(probabilities, name="q"),
    )


def z_scores(estimates: Estimates, data: Data | None, conditional: bool) -> pd.Series:
    """Return each row's normal score. A censored row has none."""
    _check_continuous(estimates, "z_scores()")
    spec = estimates.spec
    if conditional:
        warn_without_time(spec.description.time, "A conditional z-score")
    if data is None:
        table = estimates.rows("z_scores() without new data")[0].table
        index, kept = table.index, np.ones(len(table), dtype=bool)
    else:
        index, table = _read(
            spec, data, spec.description.response_columns, grouped=conditional
        )
        kept = table.kept
    scores, own = np.full(len(index), np.nan), np.empty(len(table))
    if len(table):
        check_responses(estimates, table)
        response = read_response(spec, table)
        for rows, mixtures in (
            _sequential(estimates, table, response)
            if conditional
            else _marginal(estimates, table)
        ):
            own[rows] = mixtures.normal_scores(response[rows])
        own *= _sign_of_scores(spec, table)
        status = response_status(spec, table)
        scores[kept] = own if status is None else np.where(status, np.nan, own)
    return pd.Series(scores, index, name="z_score")


def _sign_of_scores(spec: ModelSpec, table: ModelFrame) -> float:
    """Return −1 for a transform such as 1/y, under which the measurements change order."""
    response = spec.description.mean.response
    if response is None or len(response.variables) != 1:
        return 1.0
    inputs = Inputs.of_columns(table.columns, len(table))
    try:
        directions = response_directions(response, inputs, np.full(len(table), -1.0))
    except ValueError:  # the transform is not defined above the largest value
        directions = response_directions(response, inputs, np.ones(len(table)))
    if not (directions < 0).any():
        return 1.0
    # Where the response can be undone, the scores keep to the scale of the centiles.
    if not (directions > 0).any() and not can_be_undone(response):
        return -1.0
    warnings.warn(
        f"The response {response.name} decreases where {response.variables[0]} increases. "
        "The z-scores are those of the transformed response, so their signs do not follow "
        f"{response.variables[0]}.",
        SpecificationWarning,
        stacklevel=caller_level(),
    )
    return 1.0


def _check_continuous(estimates: Estimates, purpose: str) -> None:
    if (
        Feature.QUASI in estimates.problem.features
        or not estimates.observation.is_continuous
    ):
        raise ValueError(
            f"{purpose} needs the distribution of a continuous response, which "
            f"{estimates.observation.title} does not provide. Use predict() for its mean."
        )


def _read(
    spec: ModelSpec, data: Data, extra: list[Hashable], grouped: bool = False
) -> tuple[pd.Index, ModelFrame]:
    (frame,), description = new_frames(spec, data), spec.description
    names = [description.time, *description.covariate_columns, *extra]
    return frame.index, read_rows(spec, frame, names, grouped=grouped)


def _chunks(estimates: Estimates, rows: Array, copies: int) -> list[Array]:
    cells = len(rows) * copies * (estimates.design.stats.most_rows + 8) ** 2
    return (
        np.array_split(rows, min(cells // _CHUNK_CELLS + 1, len(rows)))
        if len(rows)
        else []
    )


def _marginal(
    estimates: Estimates, table: ModelFrame
) -> Iterator[tuple[Array, Mixtures]]:
    """Yield some rows at a time, each as the one response of a new subject."""
    spec, design, predictor = estimates.spec, estimates.design, estimates.predictor
    mean, times = row_covariates(spec, "mean", table), table.times(spec.scale.name)
    needs_history = needs_earlier_visits(estimates)
    for rows in _chunks(
        estimates, np.arange(len(table)), N_NEAREST if needs_history else 1
    ):
        histories = earlier_visits(design, times[rows]) if needs_history else None
        weights = histories.weights if histories else np.ones((len(rows), 1))
        copies = rows.repeat(weights.shape[1])
        alone = np.arange(len(copies))
        visits = Visits.of(
            table.regrouped(copies, alone), spec.scale.name, allow_ties=True
        )
        panel = replace(
            _with_history(design, visits, histories), mean=mean.take(copies)
        )
        unseen_panel = replace(panel, status=np.full(len(copies), UNSEEN))
        mixtures = Mixtures.of_unseen(predictor, unseen_panel)
        yield rows, mixtures.merged(weights)


def _with_history(design: Design, visits: Visits, histories: Histories | None) -> Panel:
    if histories is None:
        return new_panel(design.spec, visits)
    for name, is_unknown in design.known.unsettled(histories.times).items():
        if is_unknown.any():
            raise ValueError(
                f"A new subject's variance depends on {name!r} at its earlier visits, where "
                "that is unknown. Use structure='hpc' or random effects, whose variances are "
                "marginal, or take it out of the variance and the dependence."
            )
    return new_panel(
        design.spec,
        visits,
        Completed.with_unseen(design.known, visits, histories.history, histories.times),
    )


def _sequential(
    estimates: Estimates, table: ModelFrame, response: Array
) -> Iterator[tuple[Array, Mixtures]]:
    """Yield the distributions of some rows at a time, given their subjects' earlier rows."""
    spec, predictor = estimates.spec, estimates.predictor
    visits = Visits.of(table, spec.scale.name, allow_ties=spec.requirements.allows_ties)
    mean, status = row_covariates(spec, "mean", table), response_status(spec, table)
    copies = estimates.observation.most_components
    for targets in _chunks(estimates, np.arange(len(table)), copies):
        sizes = visits.position[targets] + 1
        if spec.requirements.is_order_free and spec.schedule is None:
            warn_of_other_sizes(estimates.design, sizes)
        rows = visits.order[ranges(targets - sizes + 1, sizes)]
        own = Visits.of(
            table.regrouped(rows, targets.repeat(sizes)),
            spec.scale.name,
            allow_ties=True,
        )
        panel = replace(
            new_panel(spec, own), mean=mean.take(rows), response=response[rows]
        )
        is_last = own.position == (sizes - 1).repeat(sizes)
        sides = np.where(is_last, UNSEEN, 0.0 if status is None else status[rows])
        mixtures = Mixtures.of_unseen(predictor, replace(panel, status=sides))
        yield visits.order[targets], mixtures
