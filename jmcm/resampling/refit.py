"""A fit repeated on other subjects, with the same knots, polynomials and levels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from jmcm.core.panel import Panel, Window
from jmcm.inference.estimates import Estimates
from jmcm.solvers.methods import Procedure
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


@dataclass(frozen=True)
class Refitter:
    """A procedure and its data, as arrays alone, ready to be sent to workers."""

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

    def __call__(self, subjects: Array) -> Predictor | str:
        """Fit to some subjects, or say why that failed."""
        try:
            solution = self.procedure(self.problem.on(self.panel.take(subjects)))
        except ValueError as error:
            return str(error)
        return (
            f"No convergence: {solution.failure}"
            if solution.failure
            else solution.predictor
        )


def report_failures(
    outcomes: Sequence[object], kind: str, stacklevel: int
) -> pd.Series:
    """Collect the reasons among some outcomes, and warn if there are any."""
    reasons = {
        k: outcome for k, outcome in enumerate(outcomes) if isinstance(outcome, str)
    }
    failures = pd.Series(reasons, dtype=object, name="reason")
    if len(reasons) == len(outcomes):
        raise ValueError(f"All {len(outcomes)} {kind} failed. {failures.iloc[0]}")
    if reasons:
        warnings.warn(
            f"{len(reasons)} of {len(outcomes)} {kind} failed and are left out; see "
            f".failures. {failures.iloc[0]}",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    return failures
