"""Which of the two kernel methods a model calls for."""

from dataclasses import replace

import numpy as np

from jmcm.exceptions import FitError
from jmcm.solvers.kernel.profile import fit_profile
from jmcm.solvers.kernel.varying import fit_varying
from jmcm.solvers.problem import Problem
from jmcm.solvers.solution import Controls, Solution
from jmcm.structures.correlation.independence import Independence
from jmcm.structures.decomposition.mcd import MCD

_WHAT_WORKS = (
    "Kernel terms work in two ways. With structure='mcd' the mean may have one "
    "kernel(t), beside a parametric variance (or with 'independence', a constant one). "
    "With a parametric correlation such as 'arma11', give variance='kernel(t)' alone, "
    "and the mean may have kernel(t) and kernel(t, by=x). For anything else use ps()."
)


def fit_kernel(
    problem: Problem, controls: Controls, iterate: bool | None = None
) -> Solution:
    """Fit by the method that covers the model, if one does."""
    panel, model = problem.panels.only("kernel()"), problem.model
    if panel.mean.offset is not None:
        response, mean = (
            panel.response - panel.mean.offset,
            replace(panel.mean, offset=None),
        )
        problem = problem.on(replace(panel, response=response, mean=mean))
    structure, variance = model.structure, panel.variance
    if "variance" in problem.windows:
        is_alone = _is_one_curve(variance.kernel) and not variance.linear.shape[1]
        if is_alone and not structure.has_formula:
            return fit_varying(problem, controls, iterate is None or iterate)
    elif _is_one_curve(panel.mean.kernel):
        is_constant = variance.linear.shape[1] == 1 and np.ptp(variance.linear) < 1e-12
        if isinstance(structure, MCD) or (
            isinstance(structure, Independence) and is_constant
        ):
            if iterate is not None:
                raise FitError(
                    "The option iterate would be ignored: it belongs to fits with "
                    "variance='kernel(t)'."
                )
            return fit_profile(problem, controls)
    raise FitError(
        f"No kernel method covers these formulas with structure={structure.name!r}. "
        + _WHAT_WORKS
    )


def _is_one_curve(kernel: np.ndarray) -> bool:
    return kernel.shape[1] == 2 and bool((kernel[:, 1] == 1).all())
