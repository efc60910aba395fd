"""The unobserved visits between a subject's history and the visit that is forecast."""

import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from jmcm.arguments import caller_level
from jmcm.core.panel import Panel
from jmcm.core.ragged import ranges
from jmcm.data.frames import RowOrder
from jmcm.data.visits import Visits
from jmcm.design.attendance import Completed, new_panel
from jmcm.design.design import Design
from jmcm.design.timing import has_distinct_times
from jmcm.formula.scope import FIRST
from jmcm.typing import Array

_WELL_BEYOND = 1.25  # times the longest fitted lag
_MOST_BETWEEN = 500

_NEIGHBOURS = 21  # the fitted rows near a time that show how long a history is usual
_SHORT_HISTORY = 0.7  # as a share of the usual one
_SPARSE = 2.5  # times the usual gap between irregular visits


def forecast_panel(
    design: Design, visits: Visits, targets: Array, *, has_innovations: bool
) -> Panel:
    """Build the covariances of subjects who each have one row, a target, to forecast."""
    spec = design.spec
    if not spec.requirements.has_formula:  # its submatrices need no other visits
        return new_panel(spec, visits)
    spans = visits.time[visits.starts + visits.sizes - 1] - visits.time[visits.starts]
    if spec.description.time != RowOrder():
        warn_of_long_lags(
            design, spans.max(), "A forecast", "the forecast and its interval"
        )
    if spec.schedule is not None:
        return new_panel(spec, visits)

    if spec.requirements.is_order_free and not (
        spec.scale.is_ordered and has_distinct_times(spec, design.visits)
    ):
        warn_of_other_sizes(design, visits.sizes)
        return new_panel(spec, visits)

    subject, times = _between(design, visits, targets)
    is_settled = np.ones(len(visits.sizes), dtype=bool)
    for name, is_unknown in design.known.unsettled(times).items():
        if is_unknown.any():
            is_settled[subject[is_unknown]] = False
            _warn_as_next(f"{name!r} is unknown at the visits in between")
    for name in design.known.constant:
        if len(
            changing := np.intersect1d(visits.subject[visits.changes_in(name)], subject)
        ):
            is_settled[changing] = False
            _warn_as_next(f"{name!r} changes, and is unknown at the visits in between")
    subject, times = subject[is_settled[subject]], times[is_settled[subject]]
    if spec.requirements.is_order_free:
        n_between = np.bincount(subject, minlength=len(targets))
        warn_of_other_sizes(design, visits.sizes + n_between)
    if has_innovations:
        n_earlier = visits.position[targets] + np.bincount(
            subject, minlength=len(targets)
        )
        if _has_short_history(
            design, visits.time[targets[is_settled]], n_earlier[is_settled]
        ).any():
            _warn(
                "A subject has few or no rows in given=, where the fitted subjects had earlier "
                "visits. Its forecast uses the innovation variance, which is what is left "
                "after those visits, so its interval is too short. Fit with schedule=True if "
                "the visits are planned, or use structure='hpc' or random effects, whose "
                "variances are marginal."
            )
    if not len(times):
        return new_panel(spec, visits)

    completed = Completed.with_unseen(
        design.known, visits.one_row_a_visit(), subject, times
    )
    try:
        return new_panel(spec, visits, completed)
    except ValueError:
        panel = new_panel(spec, visits)
        _warn_as_next("the formulas have no level for some of the visits in between")
        return panel


def warn_of_long_lags(design: Design, lag: float, purpose: str, outcome: str) -> None:
    """Warn if a formula for the dependence is used well beyond the lags of the fit."""
    if (
        design.spec.requirements.has_formula
        and lag > _WELL_BEYOND * design.stats.longest_lag
    ):
        _warn(
            f"{purpose} needs a lag of {lag:.4g}, and the longest in the fit is "
            f"{design.stats.longest_lag:.4g}. The dependence is extrapolated, so {outcome} "
            "may be far off."
        )


def warn_of_sparse_visits(design: Design, times: Array) -> None:
    """Warn if a formula structure is asked about fewer visits than it was fitted to."""
    if design.spec.schedule is not None or not design.spec.requirements.has_formula:
        return
    is_order_free = design.spec.requirements.is_order_free
    if is_order_free and not has_distinct_times(design.spec, design.visits):
        warn_of_other_sizes(design, np.array([len(times)]))
        return
    n_earlier = np.arange(len(times))
    is_short = _has_short_history(design, times, n_earlier)
    if (
        design.grid is None
    ):  # a real subject, too, may have a short history now and then
        usual_span = design.stats.typical_lag * n_earlier[-1]
        is_sparse = is_short.mean() >= 0.5 or np.ptp(times) > _SPARSE * usual_span
    else:
        places = design.grid.find(times)
        skips_a_visit = (places >= 0).all() and (places > n_earlier).any()
        is_sparse = is_short.any() or (design.is_marginal and skips_a_visit)
    if is_sparse:
        _warn(
            "These times leave out visits that the fitted subjects had. The formulas are "
            "applied to the listed visits alone, so the covariance may be far from that of "
            "the fitted subjects. If the visits are planned, fit with schedule=True. For a "
            "subject who is seen as often as they were, use predict() or marginal_means() "
            "with component='sd' or 'correlation'."
        )
    elif is_order_free:
        warn_of_other_sizes(design, np.array([len(times)]))


def warn_of_other_sizes(design: Design, sizes: Array) -> None:
    """Warn if some subjects have unusual numbers of rows, where every row matters."""
    stats = design.stats
    usual = stats.n_rows / stats.n_subjects
    fewest = usual if usual == stats.most_rows else _SHORT_HISTORY * usual
    # A single row has no correlation.
    unusual = sizes[(sizes > 1) & ((sizes < fewest) | (sizes > stats.most_rows))]
    if len(unusual):
        _warn(
            "Under this structure a correlation depends on all of a subject's rows, later "
            f"ones included. Here it is built on {unusual[0]} rows, and the fitted subjects "
            f"had {usual:.3g} on average, so it may be far from theirs. If the visits are "
            "planned, fit with schedule=True. Otherwise component='correlation' describes "
            "a subject who is seen as often as they were."
        )


def _has_short_history(design: Design, times: Array, n_earlier: Array) -> Array:
    """Mark the rows with far fewer earlier visits than the fitted rows near their times."""
    if design.visits.is_local:
        fitted = design.visits.only("A forecast").one_row_a_visit()
        order = np.argsort(fitted.time, kind="stable")
        width = min(max(len(order) // 20, _NEIGHBOURS), len(order))
        first = np.searchsorted(fitted.time[order], times) - width // 2
        near = np.clip(first, 0, len(order) - width)[:, None]
        near = near + np.linspace(0, width - 1, _NEIGHBOURS).astype(int)
        low, usual = np.quantile(fitted.position[order][near], [0.1, 0.5], axis=1)
    elif design.grid is not None:
        low = usual = np.searchsorted(design.grid.times, times).astype(float)
    else:
        low, usual = np.zeros(len(times)), np.ones(len(times))
    if design.grid is not None:
        usual = np.where(times <= design.grid.times[0], 0, usual)
    is_short = (n_earlier < low) & (n_earlier < _SHORT_HISTORY * usual)
    if FIRST not in design.spec.description.variance.variables:
        is_short |= (n_earlier == 0) & (usual >= 1)
    return is_short


def _between(design: Design, visits: Visits, targets: Array) -> tuple[Array, Array]:
    """List the subject and time of each visit after the last given and before its target."""
    grid, is_last = design.grid, targets == visits.starts + visits.sizes - 1
    # A visit at which another response is given is a part of the history.
    subjects = np.flatnonzero(
        is_last & (visits.sizes > 1) & visits.opens_visit[targets]
    )
    begin, end = visits.time[targets[subjects] - 1], visits.time[targets[subjects]]
    if grid is None:
        steps = np.rint((end - begin) / design.stats.typical_lag)
        counts = np.clip(steps - 1, 0, _MOST_BETWEEN).astype(int)
        owner = np.repeat(np.arange(len(subjects)), counts)
        shares = ranges(np.ones_like(counts), counts) / (counts[owner] + 1)
        return subjects[owner], begin[owner] + shares * (end - begin)[owner]
    spacing = np.median(np.diff(grid.times))
    planned = np.append(
        grid.times, grid.times[-1] + spacing * np.arange(1, _MOST_BETWEEN)
    )
    # A row that is off the grid stands for the visit that is nearest to it.
    first, last = np.searchsorted((planned[1:] + planned[:-1]) / 2, [begin, end])
    counts = np.maximum(last - first - 1, 0)
    return np.repeat(subjects, counts), planned[ranges(first + 1, counts)]


def _warn_as_next(reason: str) -> None:
    _warn(
        f"A distant row is forecast as if it were the very next visit, because {reason}. "
        "Its interval is likely to be too short."
    )


def _warn(text: str) -> None:
    warnings.warn(text, EstimationWarning, stacklevel=caller_level())
