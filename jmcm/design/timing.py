"""What a model needs of its time column: spacing, order, or a schedule."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level, listing
from jmcm.core.partitions import Partitions
from jmcm.data.frames import RowOrder
from jmcm.data.labels import implied_order
from jmcm.data.model_frame import ModelFrame
from jmcm.data.schedule import Schedule, read_planned
from jmcm.data.timescale import TimeScale
from jmcm.data.visits import Visits
from jmcm.design.description import ModelDescription
from jmcm.design.pairs import LAG
from jmcm.design.spec import DataRequirements, ModelSpec
from jmcm.exceptions import FitError
from jmcm.formula.scope import Variable


def learn_scale(
    description: ModelDescription,
    requirements: DataRequirements,
    tables: Partitions[ModelFrame],
) -> TimeScale:
    """Determine the time scale, refusing labels that lack the order or spacing needed."""
    if description.time == RowOrder() and (
        requirements.time_use != "identity"
        or requirements.implies_schedule
        or (description.schedule is not None and description.schedule is not False)
    ):
        raise FitError(
            "This covariance needs time=, the column that says when each visit was. Only "
            "'independence', 'exchangeable', 'gzt' and random effects alone do without."
        )
    scales = tables.collect(partial(_scale, description.time))
    scale = TimeScale.merge(scales, read_planned(description.schedule))
    if not scale.is_nominal:
        return scale
    if description.dropout is not None and not scale.is_ordered:
        labels = implied_order(scale.labels or ())
        scale = replace(scale, labels=labels, is_ordered=True) if labels else scale
    examples = listing(scale.labels or (), 3)
    held = f"Time column {scale.name!r} holds text or unordered categories ({examples})"
    formula = description.dependence
    uses_lag = (
        requirements.has_formula
        and not description.pair_columns
        and (formula is None or {LAG, Variable("mid", "pair")} & set(formula.variables))
    )
    if requirements.time_use == "spacing" or uses_lag:
        raise FitError(
            f"{held}, with no spacing, and this covariance needs the lags. Convert it with "
            "pandas.to_numeric or pandas.to_datetime; or count in visits, as structure='ar', "
            "'unstructured' and dependence='step' do, with their order in schedule=[...]."
        )
    if requirements.time_use == "order" and not scale.is_ordered:
        raise FitError(
            f"{held}, whose order is not plain, and this structure needs it. List the "
            "visits in order, as schedule=[...]."
        )
    return scale


def learn_schedule(
    description: ModelDescription,
    requirements: DataRequirements,
    scale: TimeScale,
    visits: Partitions[Visits],
) -> Schedule | None:
    """Determine the schedule, if one is asked for or implied."""
    planned = read_planned(description.schedule)
    if planned is not None:
        return Schedule.of_planned(planned, scale)
    if description.schedule or requirements.implies_schedule:
        return Schedule.of_rows(visits, scale)
    return None


def has_distinct_times(spec: ModelSpec, visits: Partitions[Visits]) -> bool:
    """Return True if the rows have times, and no subject has two at one time."""
    return spec.description.time != RowOrder() and not any(visits.collect(_has_ties))


def _has_ties(visits: Visits) -> bool:
    return len(visits.tied) > 0


def warn_without_time(time: Hashable, purpose: str) -> None:
    """Warn if something that needs the order or the times of the visits has neither."""
    if time == RowOrder():
        warnings.warn(
            f"{purpose} needs the times of the visits, and the model has no time=. Each "
            "subject's rows are taken to be visits 1, 2, 3 and so on, in the order of the "
            "frame. If they are not, fit the model again with time=.",
            SpecificationWarning,
            stacklevel=caller_level(),
        )


def _scale(time: Hashable, table: ModelFrame) -> TimeScale:
    return TimeScale.of(table.columns[time], time)
