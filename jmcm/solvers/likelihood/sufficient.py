"""The sufficient statistics that a problem has, if any."""

from dataclasses import replace

from jmcm.solvers.likelihood.effect_sums import EffectSums
from jmcm.solvers.likelihood.pattern_sums import PatternSums
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.likelihood.sums import Sums, is_linear_normal
from jmcm.solvers.problem import Problem


def sums_of(problem: Problem, is_restricted: bool) -> Sums | None:
    """Return the sums about the least squares fit. They are formed once for a problem."""
    if not is_linear_normal(problem):
        return None
    if "sums" not in problem.memo:
        params = Start.of(problem).params
        found = (kind.of(problem, params, False) for kind in (EffectSums, PatternSums))
        problem.memo["sums"] = next(filter(None, found), None)
    sums = problem.memo["sums"]
    return sums and replace(sums, is_restricted=is_restricted)
