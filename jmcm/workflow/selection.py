"""Search over polynomial degrees and structures."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from jmcm.arguments import check_choice, check_count, folded, frame_as_html
from jmcm.data.portable import PortableTables
from jmcm.exceptions import UnidentifiedError
from jmcm.formula.namespace import caller_names
from jmcm.formula.parsing import as_code
from jmcm.inference.criteria import Measures, criterion, measures
from jmcm.inference.estimates import Estimates
from jmcm.model.compiled import CompiledModel
from jmcm.model.fitting import fit_model
from jmcm.model.joint import public_model
from jmcm.model.problem_setup import default_structure
from jmcm.resampling.replicates import run_jobs
from jmcm.results import JointResults
from jmcm.results.parameters import estimates_of
from jmcm.solvers.methods import METHODS
from jmcm.structures.base import Structure
from jmcm.structures.registry import get_structure
from jmcm.typing import Data, FamilyLike, Key, LinkLike, ScheduleLike, Vector
from jmcm.workflow.template import Template
from jmcm.workflow.warm_start import (
    fit_candidate,
    has_one_maximum,
    linear_predictors,
    nearest_params,
    refit_from_nested,
    with_other_mean,
)

_TABLE_OPTIONS: dict[str, Any] = {"tol": 1e-8}  # ample for a log-likelihood


@dataclass(frozen=True)
class Selection(PortableTables):
    """The outcome of `select` or `select_covariance`.

    Attributes
    ----------
    best : JointResults
    table : DataFrame
        A row for each model that was fitted, best first and any that did not converge
        last, with its likelihood and criteria. `select` gives its ``structure``, and its
        degrees as ``mean``, ``variance`` and ``dependence``; `select_covariance` gives
        its ``structure``, ``variance``, ``dependence`` and ``random`` arguments.
    skipped : DataFrame
        The models that the data cannot support, with the ``reason``.
    n_failed : int
        The number of fits that did not converge.
    call : str or None
        From `select_covariance`: code that fits the best model to a frame named ``data``.
    """

    best: JointResults
    table: pd.DataFrame
    skipped: pd.DataFrame
    n_failed: int
    call: str | None = None

    def __repr__(self) -> str:
        return f"{self._caption}\n{self._leaders()}"

    def _repr_html_(self) -> str:
        return frame_as_html(self._leaders(), self._caption)

    @property
    def _caption(self) -> str:
        return (
            f"{len(self.table)} models fitted, of which {self.n_failed} did not converge; "
            f"{len(self.skipped)} skipped"
        )

    def _leaders(self) -> pd.DataFrame:
        shown = self.table.loc[:9, :"bic"]
        if "pseudo_bic" in self.table:
            shown = shown.loc[:, :"edf"].join(self.table[["qic", "pseudo_bic"]])
        return shown


def tabulate(
    outcomes: Iterable[tuple[Mapping[str, object], Mapping[str, object] | str]],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split some models into a table of their measures, and one of reasons for having none."""
    listed = list(outcomes)
    skipped = [
        {**model, "reason": found} for model, found in listed if isinstance(found, str)
    ]
    fitted = [
        {**model, **found} for model, found in listed if not isinstance(found, str)
    ]
    if not fitted:
        reason = skipped[0]["reason"] if skipped else "No structure was given."
        raise ValueError(f"No model in the search can be fitted. {reason}")
    return pd.DataFrame(fitted), pd.DataFrame(
        skipped, columns=[*listed[0][0], "reason"]
    )


class _Candidate(NamedTuple):
    structure: Structure
    mean: int
    variance: int
    dependence: int | None

    def contains(self, other: "_Candidate") -> bool:
        """Return True if another model is nested in this one."""
        return (
            other.structure is self.structure
            and other.mean <= self.mean
            and other.variance <= self.variance
            and (other.dependence or 0) <= (self.dependence or 0)
        )


def _formulas(
    formulas: Sequence[str], time: Hashable, candidate: _Candidate
) -> dict[str, Any]:
    mean, variance, dependence = formulas
    on_pairs = candidate.dependence
    return {
        "formula": _with_polynomial(mean, as_code(time), candidate.mean),
        "variance": _with_polynomial(variance, as_code(time), candidate.variance),
        "dependence": None
        if on_pairs is None
        else _with_polynomial(dependence, "lag", on_pairs),
        "structure": candidate.structure,
    }


def select(
    formula: str,
    data: Data,
    *,
    groups: Key = None,
    time: Key,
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
    weights: Key = None,
    random: str | None = None,
    dist: str = "normal",
    nu: float | None = None,
    aliased: str = "raise",
    family: FamilyLike = None,
    dropout: str | None = None,
    clusters: Key = None,
    cluster_random: str | None = None,
    censored: Key | bool = None,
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
    family, dropout, clusters, cluster_random, censored
        As in `joint_model`.
    structure : str, Structure or a sequence of them, optional
        The default is as in `joint_model`.
    mean_degrees, variance_degrees, dependence_degrees : iterable of int
        The degrees to try, by default 0 to 5, 0 to 3 and 0 to 3. Degree 0 adds nothing.
    by : {"bic", "aic", "qic"}
        Without a likelihood, the first two are those of the Gaussian pseudo-likelihood. Pan's
        QIC is for a non-Gaussian family.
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

    References
    ----------
    Zhang and Leng (2012). A moving average Cholesky factor model in covariance modeling for
    longitudinal data. Biometrika 99, 141–150.

    Examples
    --------
    >>> import jmcm
    >>> children = jmcm.datasets.load_orthodont()
    >>> search = jmcm.select("distance ~ sex", children, groups="child", time="age")
    >>> round(search.best.bic, 1)
    454.7
    """
    search = folded(search)
    check_choice("search", search, ("exhaustive", "thrifty"))
    means = _degrees("mean_degrees", mean_degrees)
    variances = _degrees("variance_degrees", variance_degrees)
    dependences = _degrees("dependence_degrees", dependence_degrees)
    method = METHODS.get(folded(str(fit_options.get("method"))))
    if method and method.is_restricted and len(means) > 1:
        raise ValueError(
            "REML likelihoods are not comparable between means. Use method='ml', or "
            "give a single mean degree."
        )
    formulas = formula, variance, dependence
    given: dict[str, Any] = {
        "groups": groups,
        "time": time,
        "link": link,
        "missing": missing,
    }
    given |= {"subset": subset, "schedule": schedule, "weights": weights}
    given |= {"random": random, "dist": dist, "nu": nu, "aliased": aliased}
    given |= {
        "family": family,
        "dropout": dropout,
        "clusters": clusters,
        "cluster_random": cluster_random,
        "censored": censored,
    }
    template = Template.of(
        [*formulas, random, cluster_random, dropout],
        data,
        caller_names(),
        given,
        fit_options,
    )
    plain = template.plain(formula)
    by = criterion(by, plain.problem)
    outcomes: dict[_Candidate, Measures | str] = {}

    def run(candidates: Iterable[_Candidate]) -> None:
        fresh = [candidate for candidate in candidates if candidate not in outcomes]
        chains: dict[_Candidate, list[_Candidate]] = {}
        for candidate in fresh:
            chains.setdefault(candidate._replace(mean=0), []).append(candidate)
        job = partial(_fit_means, template, formulas)
        found = run_jobs(job, list(chains.values()), n_jobs, "select")
        rows = dict(zip(chain(*chains.values()), chain(*found), strict=True))
        outcomes.update((candidate, rows[candidate]) for candidate in fresh)

    def rank(candidate: _Candidate) -> tuple[bool, float]:
        outcome = outcomes[candidate]
        if isinstance(outcome, str):
            return True, np.inf
        return not outcome["converged"], outcome[by]

    if structure is None:
        usual = default_structure(
            plain.design.spec.description, plain.parts.observation.is_continuous
        )
        structure = usual if dependence == "1" else "mcd"
    listed = (
        structure
        if isinstance(structure, Iterable) and not isinstance(structure, str)
        else [structure]
    )
    for chosen in map(get_structure, listed):
        on_pairs: Sequence[int | None] = dependences if chosen.has_formula else [None]
        on_rows = (
            [0]
            if chosen.owns_variances or not plain.problem.model.widths["variance"]
            else variances
        )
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

    starts = _escape_local_maxima(template, formulas, outcomes)
    best = min(outcomes, key=rank)
    if not isinstance(outcomes[best], str):  # otherwise there is no table
        model = template.model(**_formulas(formulas, template.arguments["time"], best))
        result = public_model(model).fit(**fit_options | starts.get(best, {}))
        outcomes[best] = measures(estimates_of(result))
    ranked = [best, *sorted((c for c in outcomes if c != best), key=rank)]
    table, skipped = tabulate(
        (c._asdict() | {"structure": c.structure.name}, outcomes[c]) for c in ranked
    )
    n_failed = int((~table["converged"]).sum())
    if n_failed:
        warnings.warn(
            f"{n_failed} of {len(table)} fits did not converge, and are ranked last.",
            ConvergenceWarning,
            stacklevel=2,
        )

    return Selection(result, table.astype({"dependence": "Int64"}), skipped, n_failed)


def _fit_means(
    template: Template, formulas: Sequence[str], candidates: Sequence[_Candidate]
) -> list[Measures | str]:
    """Fit models that differ only in the degree of the mean, each from the one before."""
    rows: list[Measures | str] = []
    previous, options = None, _TABLE_OPTIONS | template.quick_options
    for candidate in candidates:
        try:
            model = template.candidate(
                **_formulas(formulas, template.arguments["time"], candidate)
            )
        except UnidentifiedError as error:
            rows.append(str(error))
            continue
        warm_start = None
        if previous is not None and has_one_maximum(previous):
            warm_start = partial(with_other_mean, model, previous)
        previous = fit_candidate(model, options, warm_start, has_one_maximum)
        rows.append(measures(previous))
    return rows


def _escape_local_maxima(
    template: Template,
    formulas: Sequence[str],
    outcomes: dict[_Candidate, Measures | str],
) -> dict[_Candidate, dict[str, Any]]:
    """Refit each model that is less likely than one nested in it, starting from that one.

    The outcomes are replaced, and the options that reach them are returned.
    """
    starts: dict[_Candidate, dict[str, Any]] = {}

    def compiled(candidate: _Candidate) -> CompiledModel:
        return template.model(
            **_formulas(formulas, template.arguments["time"], candidate)
        )

    def fit(candidate: _Candidate) -> Estimates:
        return fit_model(
            compiled(candidate), **template.quick_options | starts.get(candidate, {})
        )

    def refit(candidate: _Candidate, nested: _Candidate) -> Measures | None:
        model = compiled(candidate)
        if len(model.problem.penalties) or model.problem.windows:
            return None  # a smoother does not maximize the likelihood itself
        start = nearest_params(model, linear_predictors(fit(nested)))
        starts[candidate] = {"start_params": start}
        outcomes[candidate] = row = measures(fit(candidate))
        return row

    rows = {c: row for c, row in outcomes.items() if not isinstance(row, str)}
    refit_from_nested(rows, _Candidate.contains, refit)
    return starts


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
