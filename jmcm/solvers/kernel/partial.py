"""Steps that both kernel methods take, on data with the curve partialled out."""

from dataclasses import replace

import numpy as np

from jmcm.core.panel import Covariates, Panel
from jmcm.exceptions import FitError
from jmcm.solvers.kernel.smoother import Smoother
from jmcm.solvers.problem import Problem
from jmcm.typing import Array


def partial_out(smoother: Smoother, panel: Panel) -> tuple[Array, Array]:
    """Return (I − S)y and (I − S)X."""
    both = np.column_stack([panel.response, panel.mean.linear])
    both -= smoother(both)
    # The conditioned columns have unit RMS.
    spectrum = np.linalg.eigvalsh(both[:, 1:].T @ both[:, 1:]) / len(both)
    if (spectrum < 1e-12).any():
        raise FitError(
            "A linear term of the mean is aliased with the kernel curve, which can "
            "reproduce it. Drop that term, or use a larger bandwidth."
        )
    return both[:, 0], both[:, 1:]


def least_squares(design: Array, response: Array) -> Array:
    """Regress without weights."""
    return np.linalg.lstsq(design, response, rcond=None)[0]


def linear_problem(
    problem: Problem, response: Array, design: Array, offset: Array | None = None
) -> Problem:
    """Pose the parametric problem with this response, design and known log variance."""
    panel = problem.panels.only("kernel()")
    panel = replace(panel, response=response, mean=Covariates.of(design))
    if offset is not None:
        panel = replace(panel, variance=replace(panel.variance, offset=offset))
    model = replace(
        problem.model, widths=problem.model.widths | {"mean": design.shape[1]}
    )
    penalties = np.zeros((0, model.n_params))
    return replace(problem.on(panel), model=model, penalties=penalties, windows={})


def influence(design: Array, weighted: Array) -> Array:
    """Return (X'Σ⁻¹X)⁻¹ X'Σ⁻¹, given X and X'Σ⁻¹."""
    return np.linalg.solve(weighted @ design, weighted)
