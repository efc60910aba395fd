"""The rows at which a total standard deviation or correlation is asked for."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from jmcm.arguments import caller_level, held_number, listing, quote
from jmcm.data.frames import RowOrder, column_names, plain_columns
from jmcm.data.model_frame import RESPONSE, WHICH, ModelFrame
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.newdata import as_time, read_rows
from jmcm.design.spec import ModelSpec
from jmcm.formula.scope import SIDES
from jmcm.inference.means.scales import CORRELATION
from jmcm.typing import Array, Column

_FAR_OUTSIDE = 0.5  # of the range of the fitted times
_ROUNDING = 1e-8
DISTANT_WORDS = "No fitted subject has visits"
_AGREEING = 0.1  # of a column's standard deviation


@dataclass(frozen=True)
class TotalRows:
    """The complete rows of a request.

    Attributes
    ----------
    table : ModelFrame
        The covariates that were given.
    times : (n, 1) or (n, 2) ndarray
        The time of each row and, for a correlation, the later time.
    later : dict
        The values of any covariates that were given at the later time.
    which : ndarray or None
        With several responses, the one at each of `times`.
    """

    design: Design
    table: ModelFrame
    times: Array
    later: dict[Hashable, Column]
    which: Array | None = None

    @classmethod
    def read(
        cls, design: Design, frame: pd.DataFrame, component: str, has_innovations: bool
    ) -> Self:
        spec, is_pair = design.spec, component == CORRELATION
        if is_pair:
            _check_pairs_stand_alone(design)
            _check_one_subject(spec, frame)
        elif not has_innovations:
            frame = _with_idle_columns(design, frame)
        given, names = column_names(frame), covariates_of_totals(design)
        derived = [
            n for n, course in design.time_courses.items() if not course.has_offsets
        ]
        if absent := [name for name in names if name not in [*given, *derived]]:
            raise ValueError(
                f"The covariance depends on {listing(absent)}. Give each as a column."
            )
        optional = [spec.description.weights, *spec.description.mean.columns]
        if spec.scale.name != RowOrder():
            optional.append(spec.scale.name)
        sides = {name: f"later({name})" for name in names if is_pair}
        sides = {name: side for name, side in sides.items() if side in given}
        extra = [
            *sides.values(),
            *(["lag", f"later({spec.scale.name})"] if is_pair else []),
        ]
        wanted = [n for n in [*names, *optional, *extra] if n in given]
        which = None
        if spec.labels:
            table, which = _read_with_responses(spec, frame, wanted, is_pair)
        else:
            table = read_rows(spec, frame, wanted)

        times = _earlier_times(design, table, is_pair)[:, None]
        _check_courses(design, table, times[:, 0])
        if is_pair:
            lags = _lags(design, table, times[:, 0])
            times = np.column_stack([times, times[:, 0] + lags])
        later_frame = pd.DataFrame(
            {n: table.columns[side] for n, side in sides.items()}
        )
        later = dict(read_rows(spec, later_frame, list(sides)).columns) if sides else {}
        return cls(design, table, _checked_times(design, times), later, which)

    @classmethod
    def of_fit(cls, design: Design, component: str) -> Self:
        """Return the fitted rows, each of which has a standard deviation."""
        if component == CORRELATION and design.spec.scale.name == RowOrder():
            raise ValueError(
                "A correlation belongs to a pair of rows. Give one row of data, as in "
                "predict(data[:1], component='correlation'), for that of any two."
            )
        if component == CORRELATION:
            raise ValueError(
                "A correlation belongs to a pair of visits. Give rows with the earlier time "
                "and the lag."
            )
        table = design.visits.only("Prediction without new data").table
        table = replace(table, kept=np.ones(len(table), dtype=bool))
        which = (
            table.columns[WHICH].astype(int)[:, None] if design.spec.labels else None
        )
        times = table.times(design.spec.scale.name)[:, None]
        return cls(design, table, times, {}, which)

    @property
    def is_single(self) -> Array:
        """Marks the rows that are about one response at one visit."""
        is_single = self.times[:, 0] == self.times[:, -1]
        if self.which is not None:
            is_single &= self.which[:, 0] == self.which[:, -1]
        return is_single

    def as_subjects(
        self, request: Array, subject: Array, times: Array, role: Array
    ) -> Visits:
        """Make subjects of some visits, each of which serves one of the requests.

        A visit's `role` is the column of `times` that it stands for, or −1 for any other.
        """
        design, scale = self.design, self.design.spec.scale
        times = _on_grid(design, times)
        columns = {scale.name: scale.to_column(times)}
        for name in covariates_of_totals(design):
            columns[name] = self._values(name, request, times, role)
        if (weights := design.spec.description.weights) is not None:
            given = self.table.columns.get(weights, np.ones(len(self.table)))
            columns.setdefault(weights, given[request])
        if (responses := design.spec.description.responses) and self.which is not None:
            # Any one response will do at another visit, as the rest are filled in.
            which = self.which[request, np.maximum(role, 0)]
            columns |= dict.fromkeys(responses.keys, responses.as_category(which))
            columns[WHICH] = which
        index, labels = pd.RangeIndex(len(times)), pd.RangeIndex(subject.max() + 1)
        table = ModelFrame(
            columns, index, np.ones(len(times), dtype=bool), subject, labels
        )
        return Visits.of(table, scale.name, allow_ties=True)

    def _values(
        self, name: Hashable, request: Array, times: Array, role: Array
    ) -> Column:
        """Return a covariate at some visits: on its course in time, or else as it was given."""
        course, given = self.design.time_courses.get(name), self.table.columns.get(name)
        columns = {key: column[request] for key, column in self.table.columns.items()}
        if course is None:
            values = columns[name]
        elif given is None:
            values = course.at(times, columns)
        elif course.is_stepped:
            values = course.at(times, columns)
            values[role == 0] = given[request[role == 0]]
        else:
            offsets = given - course.at(self.times[:, 0], self.table.columns)
            values = course.at(times, columns) + offsets[request]
        if name in self.later:
            values[role == 1] = self.later[name][request[role == 1]]
        return values


def covariates_of_totals(design: Design) -> list[Hashable]:
    """List the columns, other than the time, on which a subject's covariance depends."""
    known = design.all_known
    return [*known.constant, *known.by_visit, *known.unknown]


def warn_of_distant_donors(design: Design, times: Array, distances: Array) -> str:
    """Warn if nobody was seen near the times or, if visits are shared, at them.

    Returns the warning's text, which is empty if there is none.
    """
    is_distant = distances > design.stats.typical_lag * (1 + _ROUNDING)
    place, effect = (
        "near",
        "The formulas are extrapolated there, so the answer may be far off.",
    )
    if not is_distant.any() and design.grid is not None:
        is_distant, place = distances > design.stats.typical_lag * _ROUNDING, "at"
        effect = (
            "The other visits are stretched from those of the nearest times, so a curve can "
            "jump between the visits."
        )
    if not is_distant.any():
        return ""
    example = " and ".join(map(held_number, times[is_distant][0]))
    text = (
        f"{DISTANT_WORDS} {place} {design.spec.scale.name} = {example} "
        f"({is_distant.sum()} such rows). {effect}"
    )
    warnings.warn(text, EstimationWarning, stacklevel=caller_level())
    return text


def _read_with_responses(
    spec: ModelSpec, frame: pd.DataFrame, names: list[Hashable], is_pair: bool
) -> tuple[ModelFrame, Array]:
    """Read stacked rows or pairs, and the codes of the one or two responses of each."""
    codes = frame[RESPONSE].cat.codes.to_numpy(int)
    numbered = frame.assign(**{WHICH: np.where(codes < 0, np.nan, codes)})
    table = read_rows(spec, numbered, [*spec.description.without_labels(names), WHICH])
    codes = codes[table.kept]
    return table, np.column_stack(
        np.divmod(codes, spec.n_responses) if is_pair else [codes]
    )


def _check_one_subject(spec: ModelSpec, frame: pd.DataFrame) -> None:
    """Refuse a later value of a column that names the subject or the cluster."""
    keys = [spec.description.groups, spec.description.clusters]
    for name in plain_columns(key for key in keys if key is not None):
        if f"later({name})" in column_names(frame):
            raise ValueError(
                f"A correlation is that of two rows of one subject, and {name!r} helps to say "
                f"who the subject is. Leave out later({name}). For two subjects of one "
                "cluster, give delta_method the cluster's share of the variance."
            )


def _check_pairs_stand_alone(design: Design) -> None:
    """Refuse a correlation that depends on how a covariate groups the subject's other rows."""
    spec = design.spec
    for name in set(design.all_known.unknown + list(design.all_known.by_visit)):
        sides = {v.role for v in spec.pair_variables if v.name == name}
        is_relative = sides >= set(SIDES) or (sides and spec.requirements.is_order_free)
        if is_relative and name not in design.time_courses:
            raise ValueError(
                f"The correlation of two rows depends on the values of {name!r} in all the "
                "subject's other rows, so no one value stands for a pair. Name a subject in "
                "get_covariance(), which gives its correlations with their intervals."
            )


def _with_idle_columns(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Fill in any columns of the dependence, if they do not enter the variance."""
    spec = design.spec
    if spec.description.dependence is None or spec.requirements.owns_variances:
        return frame
    used = [
        n
        for f in (spec.description.variance, *spec.description.effects)
        for n in f.columns
    ]
    idle = set(spec.description.dependence.columns) - {*used, *column_names(frame)}
    frame = frame.copy(deep=False)
    for name in idle - {spec.scale.name, *design.time_courses}:
        summary = design.column_summary(name)
        frame[name] = (
            summary.mean if summary.counts is None else summary.counts.index[0]
        )
    return frame


def _check_courses(design: Design, table: ModelFrame, times: Array) -> None:
    """Refuse a value of a function of the time that contradicts the time beside it."""
    if design.spec.scale.name not in table.columns:
        return
    for name, course in design.time_courses.items():
        if name not in table.columns or course.has_offsets:
            continue
        given, expected = table.columns[name], course.at(times, table.columns)
        if given.dtype.kind == "f":
            differs = (
                np.abs(given - expected) > _AGREEING * design.column_summary(name).sd
            )
        else:
            differs = np.asarray(given, dtype=object) != np.asarray(
                expected, dtype=object
            )
        for row in np.flatnonzero(differs):
            raise ValueError(
                f"{name!r} follows the time. At {design.spec.scale.name} = {times[row]:.4g} it "
                f"is {quote(expected[row])} in the fitted data, and not {quote(given[row])}. "
                "Name the time alone or, to choose both, fit the model without time=."
            )


def _earlier_times(design: Design, table: ModelFrame, is_pair: bool) -> Array:
    """Read the time, or find it from a column that follows it."""
    spec, time = design.spec, design.spec.scale.name
    if time in table.columns:
        return table.times(time)
    if time == RowOrder():
        return np.ones(len(table))
    courses = design.time_courses
    for name in courses.keys() & table.columns.keys():
        if (times := courses[name].times_of(table.columns[name])) is not None:
            return times
    formulas = [spec.description.variance, *spec.description.effects]
    is_used = any(
        variable.name == time or variable.role == "visit"
        for formula in formulas
        for variable in formula.variables
    )
    if is_pair or is_used or courses or spec.requirements.counts_visits:
        which = "earlier time of each pair" if is_pair else "time of each row"
        raise ValueError(f"Give the {which}, in a column {time!r}.")
    return np.full(len(table), _time_range(design)[0] if design.visits.pieces else 1.0)


def _lags(design: Design, table: ModelFrame, earlier: Array) -> Array:
    spec = design.spec
    if spec.scale.name == RowOrder():
        lags = table.columns.get("lag")
        if spec.labels and lags is not None and (lags == 0).all():
            return lags
        if spec.labels and lags is None:
            raise ValueError(
                "Give lag 0, as a column or in at=, for the correlation of two responses in "
                "one row. For that of two rows, use get_covariance(times=[1, 2])."
            )
        if lags is not None:
            raise ValueError(
                "A correlation at a lag needs the times of the visits, and this model has no "
                "time=. Fit it again with time=, or name a subject in correlation()."
            )
        return np.ones(len(table))
    if "lag" in table.columns:
        lags = table.columns["lag"]
        if not spec.scale.is_nominal:  # and otherwise it counts visits
            lags = as_time(spec, lags, "lag")
    elif (later := f"later({spec.scale.name})") in table.columns:
        lags = as_time(spec, table.columns[later], later) - earlier
    else:
        raise ValueError(
            "A correlation needs the lag: the later time less the earlier. Give it in a column "
            "'lag', or in at= for marginal means."
        )
    if spec.labels and lags.dtype.kind == "f" and (lags >= 0).all():
        return lags  # two responses may share a visit
    if lags.dtype.kind != "f" or not (lags > 0).all():
        raise ValueError(
            "The lag is the later time less the earlier, so it must be a positive number; got "
            f"{listing(pd.unique(lags[lags <= 0] if lags.dtype.kind == 'f' else lags), 4)}."
        )
    return lags


def _checked_times(design: Design, times: Array) -> Array:
    """Refuse times that the fit cannot speak of."""
    spec, scale = design.spec, design.spec.scale
    times = _on_grid(design, times)
    if scale.labels is not None:
        if not np.isin(times, 1 + np.arange(len(scale.labels))).all():
            raise ValueError(
                f"The lag counts visits, and must lead to one of {listing(scale.labels)}."
            )
    elif len(times) and (design.visits.pieces or design.grid is not None):
        low, high = _time_range(design)
        reach = _FAR_OUTSIDE * (high - low)
        far = times[(times < low - reach) | (times > high + reach)]
        if scale.name != RowOrder() and len(far):
            raise ValueError(
                f"{scale.name} = {far[0]:.4g} is far outside the fitted times, which run from "
                f"{low:.4g} to {high:.4g}. Check the units of the time and of any lag."
            )
    if spec.schedule is not None and spec.requirements.counts_visits:
        spec.schedule.places(times.ravel())
    return times


def _time_range(design: Design) -> tuple[float, float]:
    if design.grid is not None:
        return design.grid.times[0], design.grid.times[-1]
    ends = np.array(design.visits.collect(_ends))
    return ends.min(), ends.max()


def _ends(visits: Visits) -> tuple[float, float]:
    return visits.time.min(), visits.time.max()


def _on_grid(design: Design, times: Array) -> Array:
    """Remove the rounding error from any times that stand for shared visits."""
    if design.grid is None:
        return times
    places = design.grid.find(times)
    return np.where(places < 0, times, design.grid.times[places])
