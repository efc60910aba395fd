"""A fit repeated on other subjects, with the same knots, polynomials and levels."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from jmcm.arguments import caller_level
from jmcm.core.panel import Panel, Window
from jmcm.inference.estimates import Estimates
from jmcm.resampling.jobs import Outcome, run_jobs
from jmcm.resampling.plans import Plan
from jmcm.solvers.methods import Procedure
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


@dataclass(frozen=True)
class Refitter:
    """A procedure and its data, held as arrays so that they can be sent to workers."""

    problem: Problem
    procedure: Procedure

    @classmethod
    def of(cls, estimates: Estimates, purpose: str, *, hold_smoothing: bool) -> Self:
        estimates.rows(purpose)
        problem, procedure, solution = (
            estimates.problem,
            estimates.procedure,
            estimates.solution,
        )
        if estimates.structure.has_formula and not solution.failure:
            controls = replace(procedure.controls, start=solution.params)
            procedure = replace(procedure, controls=controls)
        if hold_smoothing and "smoothing" in solution.details:
            procedure = replace(
                procedure, options={"smoothing": solution.details["smoothing"]}
            )
        if hold_smoothing:
            windows = {
                name: Window(curve.smoother.bandwidth, curve.smoother.shape)
                for name, curve in solution.curves.items()
            }
            problem = replace(problem, windows=windows)
        return cls(problem, procedure)

    @property
    def panel(self) -> Panel:
        return self.problem.panels.only("Refitting")

    def __call__(self, units: Array) -> Predictor:
        """Fit to some units, or raise a ValueError that says why the fit failed."""
        solution = self.procedure(self.problem.on(self.panel.take(units)))
        if solution.failure:
            raise ValueError(f"No convergence: {solution.failure}")
        return solution.predictor


def replicate(
    plan: Plan, statistic: Callable[[Array], Outcome], n_jobs: int | None, kind: str
) -> tuple[dict[int, Outcome], pd.Series]:
    """Compute a statistic of each sample of a plan, and warn of any that fail.

    The statistic takes the sample's units, and usually calls a `Refitter` on them. Returns
    the outcomes and the reasons for the failures, each by the replicate's number.
    """
    attempts = run_jobs(
        partial(_attempt, plan, statistic), range(len(plan)), n_jobs, kind
    )
    outcomes = {k: each for k, each in enumerate(attempts) if not isinstance(each, str)}
    reasons = {k: each for k, each in enumerate(attempts) if isinstance(each, str)}
    failures = pd.Series(reasons, dtype=object, name="reason")
    if not outcomes:
        raise ValueError(f"All {len(plan)} {kind} failed. {failures.iloc[0]}")
    if reasons:
        warnings.warn(
            f"{len(reasons)} of {len(plan)} {kind} failed and are left out; see "
            f".failures. {failures.iloc[0]}",
            ConvergenceWarning,
            stacklevel=caller_level(),
        )
    return outcomes, failures


def _attempt(
    plan: Plan, statistic: Callable[[Array], Outcome], number: int
) -> Outcome | str:
    try:
        return statistic(plan.units(number))
    except ValueError as error:
        return str(error)
