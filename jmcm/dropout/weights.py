"""The risk sets of the dropout model, and the planned visits that the weights apply to."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.core.partitions import Partitions
from jmcm.design.attendance import new_panel
from jmcm.design.components.component import learn_basis, learn_layout
from jmcm.design.description import PREVIOUS
from jmcm.design.design import Design
from jmcm.design.newdata import read_rows, row_covariates
from jmcm.dropout.grid import CompletedGrid
from jmcm.dropout.plan import Plan
from jmcm.exceptions import FitError
from jmcm.formula.expression import Inputs
from jmcm.inference.estimates import Estimates
from jmcm.solvers.gee.dropout_model import DropoutData, DropoutModel
from jmcm.typing import Array

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResults


def dropout_data(design: Design) -> DropoutData:
    """Collect the arrays of weighted GEE for the fitted subjects."""
    spec, description = design.spec, design.spec.description
    assert spec.schedule is not None
    plan = Plan.as_stored(spec.schedule)
    grid = CompletedGrid.of(design, plan, "dropout=", all_columns=False)
    visits, panel = design.visits.only("dropout="), design.panels.only("dropout=")
    cells = grid.cells_of(visits)
    rows = grid.rows_of(cells[visits.starts] // grid.n_visits).reshape(
        -1, grid.n_visits
    )
    is_attended, visit = np.isin(rows, cells), np.arange(grid.n_visits)
    first, last = (
        visits.position[k][:, None]
        for k in (visits.starts, visits.starts + visits.sizes - 1)
    )
    response = np.zeros(rows.shape)
    response[is_attended] = panel.response
    if description.has_trials and (visit > last).any():
        raise FitError(
            "dropout= needs the number of trials at the visits that were missed. Give the "
            "response as a proportion, with a column of trials as weights=."
        )
    is_planned, is_at_risk = (
        is_attended | (visit > last),
        (first < visit) & (visit <= last + 1),
    )
    frame = grid.known(description.covariate_columns, rows[is_planned])
    planned = grid.visits(frame, np.nonzero(is_planned)[0])
    whole = replace(
        new_panel(spec, planned),
        mean=row_covariates(spec, "mean", planned.table),
        response=response[is_planned],
    )
    if description.has_trials:
        whole = replace(whole, weights=panel.weights)
    latest = np.maximum.accumulate(np.where(is_attended, visit, 0), axis=1)
    previous = np.roll(np.take_along_axis(response, latest, axis=1), 1, axis=1)
    matrix, names, dropped = _design(grid, rows[is_at_risk], previous[is_at_risk])
    return DropoutData(
        planned=whole,
        n_survived=np.where(is_attended, visit - first, -1)[is_planned],
        n_at_risk=is_at_risk.sum(axis=1),
        design=matrix,
        stayed=1.0 * (visit <= last)[is_at_risk],
        names=names,
        dropped=dropped,
    )


def dropout_glm(data: DropoutData) -> "GLMResults":
    """Fit the dropout model with statsmodels, for users to inspect."""
    from statsmodels.genmod import families, generalized_linear_model  # slow to import

    stayed, design = (
        pd.Series(data.stayed, name="stayed"),
        pd.DataFrame(data.design, columns=data.names),
    )
    return generalized_linear_model.GLM(stayed, design, families.Binomial()).fit()


def fitted_weights(estimates: Estimates, data: DropoutData) -> pd.Series:
    """Return the weights of the fitted rows, in the user's order."""
    visits = estimates.rows("dropout_weights")[0]
    weights = DropoutModel.of(data).weights[data.n_survived >= 0]
    return pd.Series(visits.to_user_order(weights), visits.table.index, name="weight")


def _design(
    grid: CompletedGrid, rows: Array, previous: Array
) -> tuple[Array, list[str], tuple[str, ...]]:
    """Return the design on the visits at risk, its names, and the terms that it lost."""
    formula = grid.spec.description.dropout
    assert formula is not None
    names = [name for name in formula.columns if name != PREVIOUS]
    if overlap := set(names) & set(grid.spec.description.response_columns[:1]):
        raise FitError(
            f"The dropout formula uses the response {listing(overlap)}, which is unknown "
            "at the visit where a subject leaves. For the last response seen, write "
            "previous."
        )
    table = read_rows(grid.spec, grid.known(names, rows), names)
    inputs = Partitions(
        [Inputs.of_columns(table.columns | {PREVIOUS: previous}, len(rows))]
    )
    layout, values = learn_layout(formula, inputs, {})
    component, raw = learn_basis(layout, inputs, values, "dropout", drop=True)
    # With two planned visits only one is at risk, so a term in the time is rightly constant.
    dropped = tuple(
        ":".join(term)
        for term in formula.terms
        if ":".join(term) not in component.terms
        and {v.name for name in term for v in formula.expressions[name].variables}
        - {grid.spec.scale.name}
    )
    return raw.only("dropout=").linear[:, component.kept], component.names, dropped
