"""The analysis of completed trials: a regression at each visit, and Rubin's rules."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd
from scipy.linalg import orth

from jmcm.core.partitions import Partitions
from jmcm.data.frames import UnknownColumnError
from jmcm.data.model_frame import ModelFrame
from jmcm.design.components.component import learn_layout
from jmcm.dropout.grid import CompletedGrid
from jmcm.dropout.scenario import Scenario
from jmcm.exceptions import FitError
from jmcm.formula.expression import Inputs
from jmcm.formula.parsing import Formula, as_code
from jmcm.formula.scope import Scope
from jmcm.inference.intervals.estimate_set import Errors, EstimateSet
from jmcm.typing import Array


@dataclass(frozen=True)
class Ancova:
    """Least squares at each visit, for many outcomes at once.

    Attributes
    ----------
    design : (visits, subjects, p) ndarray
        Its first `n_contrasts` columns mark the arms other than the reference.
    units : ndarray
        Each subject's independent unit.
    """

    design: Array
    n_contrasts: int
    units: Array

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        covariates: Formula | None,
        units: Array,
    ) -> Self:
        grid, others = (
            scenario.grid,
            np.flatnonzero(scenario.arms != scenario.reference),
        )
        if not len(others):
            raise ValueError(
                f"arm={scenario.column!r} has only one level, so there is nothing to compare."
            )
        arms = np.repeat(scenario.arm[:, None] == others, grid.n_visits, axis=0)
        columns = np.column_stack(
            [arms, np.ones(len(arms)), _covariates(scenario, covariates)]
        )
        design = columns.reshape(*grid.response.shape, -1).swapaxes(0, 1).copy()
        for at_visit in design:
            # An orthonormal basis of the covariates also drops any that are aliased.
            basis = orth(
                at_visit[:, len(others) :]
                / np.maximum(np.abs(at_visit[:, len(others) :]).max(axis=0), 1e-300),
                1e-10,
            )
            at_visit[:, len(others) :] = np.pad(
                basis, [(0, 0), (0, at_visit.shape[1] - len(others) - basis.shape[1])]
            )
            if np.linalg.matrix_rank(at_visit, 1e-8) < basis.shape[1] + len(others):
                raise FitError(
                    "The covariates are aliased with the arms. Drop one of them."
                )
        return cls(design, len(others), units)

    @property
    def df(self) -> Array:
        """The degrees of freedom at each visit, if no value were missing."""
        n_subjects, n_units = len(self.units), self.units.max() + 1
        if n_units < n_subjects:
            return np.full(len(self.design), n_units - 1.0)
        return n_subjects - self.design.any(axis=1).sum(axis=1, dtype=float)

    def estimates(self, outcomes: Array, units: Array | None = None) -> Array:
        """Regress (k, subjects, visits) outcomes in some units, giving (visits, arms, k)."""
        kept = self.design.mT
        if units is not None:
            kept = (
                kept * (np.bincount(units, minlength=len(self.units)) > 0)[self.units]
            )
        inverse = _inverse(kept @ self.design)[:, : self.n_contrasts]
        return inverse @ (kept @ np.ascontiguousarray(outcomes.T))

    def covariances(self, outcomes: Array) -> Array:
        """Return the covariances between the outcomes' estimates, as (visits, arms, k, k)."""
        levers = _inverse(self.design.mT @ self.design) @ self.design.mT
        resid, levers = (
            outcomes.T - self.design @ (levers @ outcomes.T),
            levers[:, : self.n_contrasts],
        )
        n_units = self.units.max() + 1
        if n_units == len(self.units):
            variances = resid.mT @ resid / self.df[:, None, None]
            return np.sum(levers**2, axis=2)[..., None, None] * variances[:, None]
        sums = np.zeros((n_units, *levers.shape[:2], len(outcomes)))
        np.add.at(sums, self.units, np.einsum("vai,vik->ivak", levers, resid))
        return np.einsum("gvak,gval->vakl", sums, sums) * n_units / (n_units - 1)


def _inverse(products: Array) -> Array:
    return np.linalg.pinv(products, 1e-12, hermitian=True)


def read_covariates(
    given: str | Sequence[Hashable] | None,
    grid: CompletedGrid,
    caller: Mapping[str, object],
) -> Formula | None:
    """Parse ``covariates=``, which is the right side of a formula or a list of columns."""
    if not isinstance(given, str) and pd.api.types.is_list_like(given):
        given = " + ".join(map(as_code, cast(Sequence[Hashable], given))) or None
    if given is None:
        return None
    try:
        formula = Formula.parse(
            cast(str, given), Scope(list(grid.frame.columns), caller), "covariates"
        )
    except UnknownColumnError as error:
        raise ValueError(
            f"{error} A saved fit keeps only the columns that its model uses."
        ) from None
    if formula.offsets or any(
        e.kind and e.kind.stands_alone for e in formula.expressions.values()
    ):
        raise ValueError(
            "covariates= cannot hold a penalized term, a kernel or an offset."
        )
    return formula


def _covariates(scenario: Scenario, formula: Formula | None) -> Array:
    grid = scenario.grid
    if formula is None:
        return np.empty((len(grid.frame), 0))
    if scenario.column in formula.columns:
        raise ValueError(
            f"covariates= must not use the arm, {scenario.column!r}: the regression has it "
            "already, and an interaction would leave no one difference between the arms."
        )
    table = ModelFrame.read(
        grid.known(formula.columns), formula.columns, text_allowed=formula.used_as_text
    )
    inputs = Partitions([Inputs.of_columns(table.columns, len(table))])
    layout, values = learn_layout(formula, inputs, {})
    return inputs.map(layout.matrices, values).only("covariates=").linear


class Pooled(NamedTuple):
    """Estimates with their standard errors, degrees of freedom and missing information."""

    estimate: Array
    sd: Array
    df: Array
    fmi: Array

    def estimate_set(self, index: pd.Index | None = None) -> EstimateSet:
        """Return the estimates with their tests and intervals."""
        labels = pd.RangeIndex(len(self.sd)) if index is None else index
        return EstimateSet(
            labels,
            self.estimate,
            Errors.of(self.sd, np.broadcast_to(self.df, self.sd.shape)),
        )


def rubins_rules(estimates: Array, variances: Array, complete_df: Array) -> Pooled:
    """Combine the analyses of several imputations, which lie along the first axis.

    The degrees of freedom are those of Barnard and Rubin (1999).
    """
    count, within = len(estimates), variances.mean(axis=0)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = within + between
        share = between / total
        observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
        df = 1 / (share**2 / (count - 1) + 1 / observed)
        return Pooled(
            estimates.mean(axis=0),
            np.sqrt(total),
            df,
            share + (1 - share) * 2 / (df + 3),
        )
