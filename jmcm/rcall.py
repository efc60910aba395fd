"""The call of R's jmcm package, translated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jmcm.arguments import check_choice, check_count
from jmcm.core.partitions import Partitions
from jmcm.data.frames import as_frame, column_names
from jmcm.data.model_frame import ModelFrame
from jmcm.design.multivariate.stacking import is_mvbind, several_responses_error
from jmcm.formula.expression import Inputs
from jmcm.formula.namespace import caller_names
from jmcm.formula.parsing import Formula, as_code
from jmcm.formula.response import response_values
from jmcm.formula.scope import Scope
from jmcm.model.compiled import compile_formulas
from jmcm.model.joint import public_model
from jmcm.results import JointResults
from jmcm.typing import Data


def jmcm(
    formula: str,
    data: Data,
    triple: Sequence[int] = (3, 3, 3),
    cov_method: str = "mcd",
    **fit_options: Any,
) -> JointResults:
    """Fit a model written as for R's ``jmcm()``.

    Parameters
    ----------
    formula : str
        ``"response | subject | time ~ mean covariates | variance covariates"``, with 1
        for no covariates. The response and the time may be expressions.
    data : DataFrame
    triple : (int, int, int), default (3, 3, 3)
        The degrees of the mean and the log variance in time, and of the dependence in
        lag. The powers are raw, so the coefficients are R's.
    cov_method : {"mcd", "acd", "hpc", "ma"}
    **fit_options
        For `JointModel.fit`.

    Returns
    -------
    JointResults
        R's log-likelihood and BIC are its ``llf_no_constant`` and ``bic_per_subject``.
    """
    if is_mvbind(formula) or "responses" in fit_options:
        raise several_responses_error(
            "jmcm()", "it translates R's call, which has one. Use joint_model()."
        )
    check_choice("cov_method", cov_method, ("mcd", "acd", "hpc", "ma"))
    sides = [_split(side, "|") for side in _split(str(formula), "~")]
    if [len(side) for side in sides] != [3, 2] or not all(map(all, sides)):
        raise ValueError(
            "The formula must read 'response | subject | time ~ mean covariates | variance "
            f"covariates', as 'weight | id | day ~ 1 | 1' does; got {formula!r}."
        )
    if np.shape(triple) != (3,):
        raise ValueError("triple must be three degrees: mean, variance and dependence.")
    degrees = [check_count("Each of triple", degree, 0) for degree in triple]
    (response, groups, time), covariates = sides
    caller = caller_names()
    frame, time = _with_time(as_frame(data), time, caller)
    variables = [as_code(time)] * 2 + ["lag"]
    mean, variance, dependence = (
        " + ".join(
            [f"poly({x}, {degree}, raw=True)"] * (degree > 0)
            + [others] * (others != "1")
        )
        or "1"
        for x, degree, others in zip(
            variables, degrees, [*covariates, "1"], strict=True
        )
    )
    model = compile_formulas(
        f"{response} ~ {mean}",
        frame,
        caller,
        variance=variance,
        dependence=dependence,
        structure=cov_method,
        groups=groups,
        time=time,
    )
    return public_model(model).fit(**fit_options)


def _with_time(
    frame: pd.DataFrame, code: str, caller: Mapping[str, object]
) -> tuple[pd.DataFrame, str]:
    """Make a column of the time expression, unless it is one."""
    names = column_names(frame)
    if code in names:
        return frame, code
    expression = Formula.parse(f"I({code}) ~ 1", Scope(names, caller), "mean").response
    assert expression is not None
    table = ModelFrame.read(frame, [variable.name for variable in expression.variables])
    inputs = Inputs.of_columns(table.columns, len(table))
    expression.learn(Partitions([inputs]), {})
    values = np.full(len(frame), np.nan)
    values[table.kept] = response_values(expression, inputs)
    name = "time"
    while name in names:
        name += "_"
    return frame.assign(**{name: values}), name


def _split(text: str, separator: str) -> list[str]:
    """Split where the separator is outside brackets."""
    parts, depth = [""], 0
    for char in text:
        depth += (char in "([") - (char in ")]")
        if char == separator and not depth:
            parts.append("")
        else:
            parts[-1] += char
    return [part.strip() for part in parts]
