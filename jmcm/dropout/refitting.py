"""The imputation model: its refits, and its means on the completed grid."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jmcm.core.panel import Covariates
from jmcm.data.model_frame import ModelFrame
from jmcm.design.compiler import rebuild
from jmcm.design.newdata import row_covariates
from jmcm.design.spec import ModelSpec
from jmcm.dropout.grid import CompletedGrid
from jmcm.exceptions import FIT_FAILURES, FitError
from jmcm.inference.estimates import Estimates
from jmcm.resampling.downdate import Downdate
from jmcm.resampling.refit import Refitter
from jmcm.solvers.solution import Predictor
from jmcm.typing import Array

# A refit is used for its estimates alone, and this is a ten-thousandth of a standard error.
_REFIT_TOL = 1e-8


@dataclass(frozen=True)
class ImputationFit:
    """The imputation model, fitted to the rows that an assumption leaves in.

    Attributes
    ----------
    fitted_unit : ndarray
        For each unit of the grid, its number in the fit, or −1 if it has no fitted row.
    """

    refitter: Refitter
    predictor: Predictor
    fitted_unit: Array
    downdate: Downdate | None

    @classmethod
    def of(
        cls, estimates: Estimates, grid: CompletedGrid, left_out: Array, units: Array
    ) -> Self:
        refitter = Refitter.of(estimates, "Imputation", hold_smoothing=True)
        visits, predictor = estimates.rows("Imputation")[0], estimates.predictor
        is_kept = visits.to_user_order(~left_out.ravel()[grid.cells_of(visits)])
        if not is_kept.all():
            design = rebuild(
                estimates.spec, visits.table.take(np.flatnonzero(is_kept)), 0
            )
            visits = design.visits.only("Imputation")
            refitter = replace(
                refitter, problem=refitter.problem.on(design.panels.only("Imputation"))
            )
            try:
                predictor = refitter(np.arange(design.stats.n_units))
            except FIT_FAILURES as error:
                raise FitError(
                    f"The model cannot be fitted without the rows after the events. {error}"
                ) from None
        controls = replace(
            refitter.procedure.controls, start=predictor.params, tol=_REFIT_TOL
        )
        refitter = replace(
            refitter, procedure=replace(refitter.procedure, controls=controls)
        )
        fitted_unit = np.full(units.max() + 1, -1)
        fitted_unit[units[grid.labels.get_indexer(visits.table.labels)]] = (
            refitter.panel.units
        )
        return cls(refitter, predictor, fitted_unit, Downdate.of(refitter, predictor))

    def refit(self, units: Array) -> Predictor:
        own = self.fitted_unit[units]
        own = own[own >= 0]
        counts = np.bincount(own, minlength=self.fitted_unit.max() + 1)
        if (counts == 1).all():
            return self.predictor
        is_jackknife = len(own) == len(counts) - 1 == np.count_nonzero(counts)
        quick = (
            self.downdate(int(counts.argmin()))
            if is_jackknife and self.downdate
            else None
        )
        return quick or self.refitter(own)


def estimable_means(spec: ModelSpec, table: ModelFrame) -> Covariates:
    """Build the mean's design on rows that are to be imputed."""
    means = row_covariates(spec, "mean", table)
    if np.isnan(means.linear).any():
        raise FitError(
            "Some missing responses have a mean that is not estimable, because a cell of "
            "the model is empty."
        )
    return means
