"""Multistart: the search for a higher maximum than the one that the usual start leads to.

Each further start gets a rough local optimization, or run. A run is pruned once it comes near a
known maximum or falls far behind. Only a run that ends high enough is finished.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice

import numpy as np

from jmcm.core.panel import Panel
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.optimize import Optimum, maximize
from jmcm.solvers.likelihood.other_starts import Candidate, OtherStarts
from jmcm.solvers.likelihood.risk import effort
from jmcm.solvers.likelihood.search import conclude, local_maximum, search
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem, dependence_range
from jmcm.solvers.solution import Controls, Solution
from jmcm.solvers.trace import show_further_start, tracing
from jmcm.typing import Array

_ROUGH_STEPS, _ROUGH_TOL = 150, 0.02
# Rounding can stop a run where the residuals' covariance is nearly singular, although random
# effects keep the total regular. Its end counts if it is within 0.03 standard errors of a peak.
_NOISY_TOL = 1e-3
# The longest step for each row. From a poor start, scoring overshoots the variance by far.
_REACH = 0.5
_HELD_STEPS, _HELD_TOL = 12, 0.3
_SAME_VALUE = 0.01  # of the log-likelihood: two maxima this close count as one
_SAME_BASIN = 1.0  # a squared distance from a maximum, in standard errors
_WORTH_REPORTING = 3.0  # a maximum this far below the best is not finished
# A run is pruned if its last few gains, repeated many times, leave it below the best.
_RECENT_STEPS, _REPEATS, _PRUNING_GAP = 3, 30, 1.0
# The least conditional standard deviation: beside the residuals', and beside the median.
_SINGULAR, _SPIKE = 1e-3, 1e-2


def highest_maximum(
    likelihood: Likelihood, start: Start, controls: Controls
) -> Solution:
    """Maximize from the usual start, and from others if there is a sign of several maxima.

    If there are several, the ending holds the ``gaps`` from the best to each of the others,
    and the parameters of the ``runner_up``.
    """
    first = conclude(likelihood, start, search(likelihood, start, controls))
    is_usual = controls.start is None and controls.starts != 0 and not first.failure
    # The starts that are asked for come last, so that more of them cannot do worse.
    rounds = effort(first, start) if is_usual else 0, controls.starts or 0
    if not any(rounds):
        return first
    starts = OtherStarts(likelihood, start)
    multistart = _Multistart(starts, controls, [] if first.failure else [first])
    distant = starts.distant()
    # Some higher maxima can be reached only from near a lower one. Without random effects they
    # are rare, so only a search that was asked for pays for them.
    has_random = likelihood.problem.model.random is not None
    for n_starts, looks_nearby in zip(rounds, (has_random, True), strict=True):
        for candidate in islice(distant, n_starts):
            multistart.run_from(candidate)
        if multistart.maxima and looks_nearby:
            multistart.explore_about_best(n_starts // 3)
    if not multistart.maxima:
        return first
    best, *others = multistart.maxima
    if not others:
        return best
    gaps = np.array([best.llf - other.llf for other in others])
    return best.ended(gaps=gaps, runner_up=others[0].params)


@dataclass
class _Multistart:
    """The regular maxima found so far, best first, and where the other runs ended."""

    starts: OtherStarts
    controls: Controls
    maxima: list[Solution]
    ends: list[tuple[Optimum, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.likelihood, self.box = self.starts.likelihood, self.starts.box
        for known in self.maxima:
            self._remember(Optimum(known.params, known.llf, 0, "converged"))

    @property
    def best(self) -> float:
        return self.maxima[0].llf if self.maxima else -np.inf

    def explore_about_best(self, n_starts: int) -> None:
        """Optimize from points about the best maximum, and begin again at any better one."""
        centre = None
        while centre is not self.maxima[0]:
            centre = self.maxima[0]
            for candidate in islice(self.starts.about(centre.params), n_starts):
                self.run_from(candidate)
                if centre is not self.maxima[0]:
                    break

    def run_from(self, candidate: Candidate) -> None:
        """Optimize from one more start. A trace gets one line for it, and not every step."""
        with tracing(False):
            found = self._optimize_roughly(candidate)
            self._record(found)
        show_further_start(found.value, found.status)

    def _optimize_roughly(self, candidate: Candidate) -> Optimum:
        point, lower, upper = candidate.point, self.box.lower, self.box.upper
        problem = self.likelihood.problem
        ascend = partial(
            maximize,
            self.likelihood,
            rough=True,
            reach=_REACH * problem.stats.n_rows,
        )
        if candidate.is_held.any():
            held = (np.where(candidate.is_held, point, side) for side in (lower, upper))
            point = ascend(point, *held, maxiter=_HELD_STEPS, tol=_HELD_TOL).params
        return ascend(
            point,
            lower,
            upper,
            maxiter=_ROUGH_STEPS,
            tol=_ROUGH_TOL,
            should_prune=partial(self._should_prune, []),
        )

    def _record(self, found: Optimum) -> None:
        """Finish a run that may lead to a new maximum, and remember where another ended."""
        if found.status not in ("converged", "maxiter"):
            return
        is_new = all(
            abs(found.value - end.value) > 2 * _ROUGH_TOL for end, _ in self.ends
        )
        # A run that is still creeping is costly to finish, so it must already lead.
        allowance = _WORTH_REPORTING if found.status == "converged" else 0.0
        is_promising = is_new and found.value > self.best - allowance
        if is_promising and not is_aliased(self.likelihood.problem, found.params):
            self._finish(found)
        elif found.status == "converged":
            self._remember(found)

    def _finish(self, rough: Optimum) -> None:
        limits = self.box.lower, self.box.upper
        found = local_maximum(self.likelihood, rough.params, *limits, self.controls)
        if found.status == "stalled" and found.value > self.best:
            end = maximize(
                self.likelihood, found.params, *limits, maxiter=0, tol=_NOISY_TOL
            )
            found = replace(found, status=end.status)
        if found.status in ("converged", "stalled", "maxiter"):
            self._remember(found)
        if found.status != "converged" or any(
            abs(found.value - known.llf) < _SAME_VALUE for known in self.maxima
        ):
            return
        found = replace(found, n_iter=rough.n_iter + found.n_iter)
        solution = conclude(self.likelihood, self.starts.start, found)
        if not solution.failure and not is_spurious(solution.problem, solution.params):
            self.maxima = sorted([*self.maxima, solution], key=lambda each: -each.llf)

    def _remember(self, end: Optimum) -> None:
        self.ends.append((end, self.likelihood.curvature(end.params)))

    def _should_prune(self, values: list[float], params: Array, value: float) -> bool:
        """Judge a run's latest point, and add its value to the earlier `values`."""
        values.append(value)
        if len(values) > _RECENT_STEPS:
            gain = value - values[-1 - _RECENT_STEPS]
            if value + _REPEATS * gain < self.best - _PRUNING_GAP:
                return True
        return any(
            value < end.value + _SAME_VALUE
            and (params - end.params) @ information @ (params - end.params)
            < _SAME_BASIN
            for end, information in self.ends
        )


def is_spurious(problem: Problem, params: Array) -> bool:
    """Return True if a maximum is an accident of the sample, and describes no covariance."""
    return is_aliased(problem, params) or has_spike(problem, params)


def has_spike(problem: Problem, params: Array) -> bool:
    """Return True if some row's variance, given the earlier rows, is nearly zero."""

    def rows(panel: Panel) -> Iterator[tuple[Array, Array]]:
        for batch in panel.batches:
            log_sd = problem.model.cholesky(batch, params).log_sd
            resid = problem.model.residuals(batch, params)[0]
            yield log_sd[batch.is_row[..., 0]], resid[batch.is_row[..., 0]].ravel()

    parts = problem.panels.collect(lambda panel: list(rows(panel)))
    log_sd, resid = map(np.concatenate, zip(*chain(*parts), strict=True))
    least = max(np.log(_SINGULAR * resid.std()), np.median(log_sd) + np.log(_SPIKE))
    return bool(log_sd.min() < least)


def is_aliased(problem: Problem, params: Array) -> bool:
    """Return True if a periodic dependence, such as an angle, makes more than a full turn.

    Such a curve fits the lags that were observed by coincidence, and swings between them. Ever
    faster curves give ever more maxima, none of which describes the dependence.
    """
    period = problem.model.structure.period
    if period is None:
        return False
    own = params[problem.model.slices["dependence"]]
    low, high = dependence_range(problem.panels, own)
    return high - low > period
