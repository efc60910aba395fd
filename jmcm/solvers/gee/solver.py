"""The choice among the estimating equations."""

from jmcm.solvers.gee.squares import check_working_correlation, solve_with_squares
from jmcm.solvers.gee.weighted import solve_weighted
from jmcm.solvers.gee.working import conclude_working, search_working
from jmcm.solvers.likelihood.maxima import highest_maximum
from jmcm.solvers.likelihood.observed import objective_of
from jmcm.solvers.likelihood.start import Start
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution


def fit_gee(
    problem: Problem,
    controls: Controls,
    variance_working: str = "independence",
    variance_working_corr: float | None = None,
) -> Solution:
    """Solve the Gaussian score equations, and then any others that the model asks for."""
    check_working_correlation(problem, variance_working, variance_working_corr)
    start = Start.of(problem)
    likelihood = objective_of(problem, start)
    if problem.has_likelihood:
        solution = highest_maximum(likelihood, start, controls)
    else:
        solution = conclude_working(
            likelihood, start, search_working(likelihood, start, controls)
        )
    if problem.dropout is not None:
        solution = solve_weighted(solution, start, controls)
    solution = solution.ended(
        variance_working=variance_working,
        variance_working_corr=variance_working_corr or 0.0,
    )
    if variance_working == "independence" or solution.failure:
        return solution
    return solve_with_squares(
        solution, controls, variance_working, variance_working_corr
    )
