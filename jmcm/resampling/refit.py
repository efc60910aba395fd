"""A fit repeated on other subjects, with the same knots, polynomials and levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from jmcm.arguments import listing
from jmcm.core.panel import Panel, Window
from jmcm.exceptions import FIT_FAILURES, FitError
from jmcm.inference.estimates import Estimates
from jmcm.solvers.methods import Procedure
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array


@dataclass(frozen=True)
class Refitter:
    """A procedure and its data, held as arrays so that they can be sent to workers."""

    problem: Problem
    procedure: Procedure
    #: For each formula, the name of each column's term, and the map to the user's columns.
    columns: Mapping[str, tuple[list[str], Array]]

    @classmethod
    def of(cls, estimates: Estimates, purpose: str, *, hold_smoothing: bool) -> Self:
        estimates.rows(purpose)
        problem, procedure, solution = (
            estimates.problem,
            estimates.procedure,
            estimates.solution,
        )
        # A replicate estimates the same maximum as the fit, so it looks for no other.
        controls = replace(procedure.controls, starts=0)
        if (
            estimates.structure.has_formula
            or solution.ending.gaps is not None
            or not problem.model.is_direct
        ) and not solution.failure:
            controls = replace(controls, start=solution.params)
        procedure = replace(procedure, controls=controls)
        if hold_smoothing and solution.ending.smoothing is not None:
            options = {**procedure.options, "smoothing": solution.ending.smoothing}
            procedure = replace(procedure, options=options)
        if hold_smoothing:
            windows = {
                name: Window(curve.smoother.bandwidth, curve.smoother.shape)
                for name, curve in solution.curves.items()
            }
            problem = replace(problem, windows=windows)
        learnt = estimates.spec.components
        columns = {
            c: (learnt[c].terms, learnt[c].conditioner) for c in ("mean", "variance")
        }
        return cls(problem, procedure, columns)

    @property
    def panel(self) -> Panel:
        return self.problem.panels.only("Refitting")

    def __call__(self, units: Array) -> Predictor:
        """Fit to some units, or raise a FitError that says why the fit failed."""
        problem = self.problem.take(units)
        try:
            solution = self.procedure(problem)
        except FIT_FAILURES:
            self._check_columns(problem)
            raise
        if solution.failure:
            self._check_columns(problem)
            raise FitError(f"No convergence: {solution.failure}")
        return solution.predictor

    def _check_columns(self, problem: Problem) -> None:
        """Refuse a sample in which a formula's columns are aliased, naming their terms."""
        for component, (terms, change) in self.columns.items():
            is_free = ~problem.penalties[:, problem.model.slices[component]].any(axis=0)
            design = getattr(problem.panels.only("Refitting"), component).linear[
                :, is_free
            ]
            values, vectors = np.linalg.eigh(design.T @ design / len(design))
            lost = change[:, is_free] @ vectors[:, values < 1e-12]
            if lost.size:
                sizes = np.abs(lost).max(axis=1) / np.linalg.norm(change, axis=1)
                named = dict.fromkeys(compress(terms, sizes > 1e-4 * sizes.max()))
                raise FitError(
                    f"The sample lacks a level, or all variation, of {listing(named)} in the "
                    f"{component} formula, which only a few subjects have. Merge rare levels."
                )
