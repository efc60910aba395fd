"""Maximum likelihood, full or restricted."""

from jmcm.solvers.likelihood.maxima import highest_maximum
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.search import conclude, search
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution


def fit_ml(
    problem: Problem, controls: Controls, *, is_restricted: bool = False
) -> Solution:
    """Maximize the likelihood."""
    start = Start.of(problem)
    objective = objective_of(problem, start, is_restricted=is_restricted)
    if problem.model.is_direct:
        return highest_maximum(objective, start, controls)
    return conclude(objective, start, search(objective, start, controls))
