"""Maximum likelihood."""

from jmcm.solvers.likelihood.maxima import highest_maximum
from jmcm.solvers.likelihood.objective import Likelihood
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution


def fit_ml(problem: Problem, controls: Controls) -> Solution:
    """Maximize the likelihood."""
    start = Start.of(problem)
    return highest_maximum(Likelihood(problem, start.least_log_sd), start, controls)
