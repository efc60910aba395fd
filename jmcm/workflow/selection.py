"""Search over polynomial degrees and structures."""

import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from jmcm.arguments import check_choice, check_count
from jmcm.data.frames import as_frame
from jmcm.exceptions import UnidentifiedError
from jmcm.formula.namespace import caller_names
from jmcm.formula.parsing import as_code
from jmcm.formula.random_terms import split_random
from jmcm.model import JointModel, build_model
from jmcm.resampling.jobs import run_jobs
from jmcm.results import JointResults
from jmcm.structures.base import Structure
from jmcm.structures.registry import get_structure
from jmcm.typing import Data, LinkLike, ScheduleLike, Vector

_MEASURES = [
    "edf",
    "llf",
    "aic",
    "bic",
    "llf_no_constant",
    "bic_per_subject",
    "converged",
]


@dataclass(frozen=True)
class Selection:
    """The outcome of `select`.

    Attributes
    ----------
    best : JointResults
    table : DataFrame
        A row for each model that was fitted, best first and any that did not converge
        last: its ``structure``, its degrees as ``mean``, ``variance`` and
        ``dependence``, and its likelihood and criteria.
    skipped : DataFrame
        The models whose degrees the data cannot identify, with the ``reason``.
    n_failed : int
        The number of fits that did not converge.
    """

    best: JointResults
    table: pd.DataFrame
    skipped: pd.DataFrame
    n_failed: int

    def __repr__(self) -> str:
        shown = self.table[[*_Candidate._fields, "edf", "llf", "aic", "bic"]].head(10)
        return (
            f"{len(self.table)} models fitted, of which {self.n_failed} did not converge; "
            f"{len(self.skipped)} skipped\n{shown}"
        )


class _Candidate(NamedTuple):
    structure: Structure
    mean: int
    variance: int
    dependence: int | None


@dataclass(frozen=True)
class _Template:
    """What all the models of a search have in common."""

    formulas: tuple[str, str, str]
    data: pd.DataFrame
    caller: Mapping[str, object]
    link: LinkLike
    reading: Mapping[str, Any]
    fit_options: Mapping[str, Any]

    def model(self, candidate: _Candidate) -> JointModel:
        time = as_code(self.reading["time"])
        mean, variance, dependence = self.formulas
        formulas = (
            _with_polynomial(mean, time, candidate.mean),
            _with_polynomial(variance, time, candidate.variance),
            None
            if candidate.dependence is None
            else _with_polynomial(dependence, "lag", candidate.dependence),
        )
        return build_model(
            formulas,
            self.data,
            self.caller,
            candidate.structure,
            self.link,
            **self.reading,
        )


def select(
    formula: str,
    data: Data,
    *,
    groups: Hashable,
    time: Hashable,
    variance: str = "1",
    dependence: str = "1",
    structure: str | Structure | Sequence[str | Structure] | None = None,
    mean_degrees: Iterable[int] = range(6),
    variance_degrees: Iterable[int] = range(4),
    dependence_degrees: Iterable[int] = range(4),
    by: str = "bic",
    search: str = "exhaustive",
    link: LinkLike = None,
    missing: str = "drop",
    subset: Vector | None = None,
    schedule: ScheduleLike = None,
    weights: Hashable = None,
    random: str | None = None,
    dist: str = "normal",
    nu: float | None = None,
    aliased: str = "raise",
    n_jobs: int | None = None,
    **fit_options: Any,
) -> Selection:
    """Choose polynomial degrees and a structure by BIC or AIC.

    Each model adds a polynomial in time to the mean and the variance, and one in lag
    to the dependence.

    Parameters
    ----------
    formula, variance, dependence : str
        The terms that every model has, as in ``"sqrt(cd4) ~ packs"``.
    data, groups, time, link, missing, subset, schedule, weights, random, dist, nu, aliased
        As in `joint_model`.
    structure : str, Structure or a sequence of them, optional
        The default is as in `joint_model`.
    mean_degrees, variance_degrees, dependence_degrees : iterable of int
        The degrees to try, by default 0 to 5, 0 to 3 and 0 to 3. Degree 0 adds nothing.
    by : {"bic", "aic"}
    search : {"exhaustive", "thrifty"}
        The thrifty search (Zhang, Leng and Tang, 2015, §3.1) finds the covariance's
        degrees under the richest mean, and then the mean's under that covariance.
    n_jobs : int, optional
        The number of processes, as in joblib. It does not affect the answer.
    **fit_options
        For `JointModel.fit`.

    Returns
    -------
    Selection
    """
    check_choice("value of by", by, ("bic", "aic"))
    check_choice("search", search, ("exhaustive", "thrifty"))
    means = _degrees("mean_degrees", mean_degrees)
    variances = _degrees("variance_degrees", variance_degrees)
    dependences = _degrees("dependence_degrees", dependence_degrees)
    if fit_options.get("method") == "reml" and len(means) > 1:
        raise ValueError(
            "REML likelihoods are not comparable between means. Use method='ml', or "
            "give a single mean degree."
        )
    formulas, visible = (formula, variance, dependence), caller_names()
    words = set(re.findall(r"\w+", " ".join(map(str, formulas))))
    frame = as_frame(data)
    # Only what the formulas can mean is sent to the workers.
    caller = {
        name: visible[name]
        for name in words & visible.keys()
        if name not in frame.columns or callable(visible[name])
    }
    template = _Template(
        formulas,
        frame,
        caller,
        link,
        {
            "groups": groups,
            "time": time,
            "missing": missing,
            "subset": subset,
            "schedule": schedule,
            "weights": weights,
            "random": random,
            "dist": dist,
            "nu": nu,
            "aliased": aliased,
        },
        fit_options,
    )
    outcomes: dict[_Candidate, list[Any] | str] = {}

    def run(candidates: Iterable[_Candidate]) -> None:
        fresh = [candidate for candidate in candidates if candidate not in outcomes]
        found = run_jobs(partial(_measure, template), fresh, n_jobs, "select")
        outcomes.update(zip(fresh, found, strict=True))

    def rank(candidate: _Candidate) -> tuple[bool, float]:
        outcome = outcomes[candidate]
        if isinstance(outcome, str):
            return True, np.inf
        return not outcome[-1], outcome[_MEASURES.index(by)]

    if structure is None:
        is_mixed = split_random(formula, random, groups)[1] and dependence == "1"
        structure = "independence" if is_mixed else "mcd"
    listed = [structure] if isinstance(structure, str | Structure) else structure
    for chosen in map(get_structure, listed):
        on_pairs: Sequence[int | None] = dependences if chosen.has_formula else [None]
        on_rows = [0] if chosen.owns_variances else variances
        grid = [_Candidate(chosen, *d) for d in product(means, on_rows, on_pairs)]
        if search == "exhaustive":
            run(grid)
            continue
        for richest in reversed(means):
            row = [candidate for candidate in grid if candidate.mean == richest]
            run(row)
            if not rank(best := min(row, key=rank))[0]:
                break
        run(best._replace(mean=degree) for degree in means)

    ranked = sorted(outcomes, key=rank)
    return _conclude(template, {candidate: outcomes[candidate] for candidate in ranked})


def _conclude(
    template: _Template, outcomes: Mapping[_Candidate, list[Any] | str]
) -> Selection:
    fitted, skipped = [], []
    for candidate, outcome in outcomes.items():
        described = [candidate.structure.name, *candidate[1:]]
        if isinstance(outcome, str):
            skipped.append([*described, outcome])
        else:
            fitted.append([*described, *outcome])
    if not fitted:
        reason = skipped[0][-1] if skipped else "No structure was given."
        raise ValueError(f"No model in the search can be fitted. {reason}")
    table = pd.DataFrame(fitted, columns=[*_Candidate._fields, *_MEASURES])
    n_failed = int((~table["converged"]).sum())
    if n_failed:
        warnings.warn(
            f"{n_failed} of {len(table)} fits did not converge, and are ranked last.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Selection(
        best=template.model(next(iter(outcomes))).fit(**template.fit_options),
        table=table.astype({"dependence": "Int64"}),
        skipped=pd.DataFrame(skipped, columns=[*_Candidate._fields, "reason"]),
        n_failed=n_failed,
    )


def _measure(template: _Template, candidate: _Candidate) -> list[Any] | str:
    try:
        model = template.model(candidate)
    except UnidentifiedError as error:
        return str(error)
    options = {k: v for k, v in template.fit_options.items() if k != "information"}
    result = model._fit(**{**options, "cov_type": "naive"})
    return [getattr(result, name) for name in _MEASURES]


def _with_polynomial(formula: str, variable: str, degree: int) -> str:
    if degree == 0:
        return formula
    term = f"poly({variable}, {degree})"
    if formula.rpartition("~")[2].strip() == "1":
        return formula.rstrip()[:-1] + term
    return f"{formula} + {term}"


def _degrees(name: str, degrees: Iterable[int]) -> list[int]:
    listed = degrees if isinstance(degrees, Iterable) else [degrees]
    checked = sorted({check_count(f"Each of {name}", degree, 0) for degree in listed})
    if not checked:
        raise ValueError(f"{name} is empty. Give [0] for no polynomial.")
    return checked
