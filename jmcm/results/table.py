"""The table of a paper, for one fit or several."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from jmcm.arguments import check_choice, check_count, unknown
from jmcm.core.batch import COMPONENTS
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.likelihood_ratio import check_comparable
from jmcm.reporting.tables import paper_notes
from jmcm.reporting.tables.coefficients import (
    BLOCKS,
    Coefficient,
    Row,
    Smooth,
    gather_rows,
)
from jmcm.reporting.tables.estimates import parameter_frame, ratio_name
from jmcm.reporting.tables.labels import Labeller
from jmcm.reporting.tables.paper import Table
from jmcm.reporting.tables.text_table import TextTable
from jmcm.results.parameters import ParameterResults, estimates_of

_TITLES = {
    "mean": "Mean",
    "threshold": "Thresholds",
    "variance": "Variance",
    "dependence": "Dependence",
    "innovations": "Innovations",
    "random": "Random effects",
    "cluster": "Random effects of the cluster",
    "distribution": "Distribution",
}
_COUNTS = {
    "n_subjects": "Subjects",
    "nobs": "Observations",
    "n_dropped": "Rows dropped",
}
#: These can be compared only between fits of the same data, by one kind of method.
_CRITERIA = {
    "llf": "Log-likelihood",
    "llf_no_constant": "Log-likelihood, without 2π",
    "aic": "AIC",
    "bic": "BIC",
    "bic_per_subject": "BIC per subject",
    "qic": "QIC",
    "pseudo_aic": "Pseudo-AIC",
    "pseudo_bic": "Pseudo-BIC",
}
_STATISTICS = _COUNTS | _CRITERIA | {"edf": "Parameters"}
_STARS = (0.05, 0.01, 0.001)
_MOST_DIGITS = 15
_TINY_RATIO = 0.1
_ALPHA = 0.05


def table(
    fits: ParameterResults
    | Iterable[ParameterResults]
    | Mapping[Any, ParameterResults],
    *,
    components: str | Sequence[str] = COMPONENTS,
    show: str = "se",
    digits: int | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool = False,
    eform: bool = False,
    statistics: str | Sequence[str] | None = None,
    layout: str = "columns",
) -> Table:
    """Lay out one or more fits as the table of a paper.

    Parameters
    ----------
    fits : JointResults, or a list or a dict of them
        A dict's keys head the columns. The fits may be of any kinds.
    components : sequence of str, optional
        The blocks to show; by default all. Thresholds go with the mean. Random effects
        and ν go with the dependence, and ``"random"`` shows the random effects alone.
    show : {"se", "ci"}
        Whether the parentheses hold standard errors or 95% confidence intervals.
    digits : int, optional
        The number of decimals, also of the statistics that are not counts. By default a block
        has enough for two significant digits of its smallest standard error, and a tiny ratio
        has two significant digits of its own.
    labels : dict, optional
        New names: for a variable wherever it occurs, as in ``{"packs": "Packs a day"}``, or for
        a whole parameter, as in ``{"mean.arm[T.drug]": "Treatment"}``.
    stars : bool, default False
        Whether to mark p-values below 0.05, 0.01 and 0.001. A correlation is tested on the
        scale of its interval, which maps its range onto the line. Random effects are not
        tested.
    eform : bool, default False
        Whether to show the mean's coefficients as odds ratios or rate ratios, in each fit whose
        link makes them so.
    statistics : sequence of str, optional
        Numeric attributes of a result, such as ``"aic"`` or ``"bic_per_subject"``. The default
        is the numbers of any clusters, of subjects and of rows, and ``llf`` and ``bic``
        where they can be compared.
    layout : {"columns", "rows"}
        With ``"rows"``, each fit has a row with its structure, its number of parameters and its
        statistics, and no coefficients.

    Returns
    -------
    Table

    Examples
    --------
    >>> import jmcm
    >>> milk = jmcm.datasets.load_milk()
    >>> fit = jmcm.joint_model("protein ~ week", milk, groups="cow", time="week").fit()
    >>> jmcm.table(fit, components="mean").to_frame().loc[("Mean", "week"), "Estimate"]
    '-0.0250 (0.0030)'
    """
    results = named_results(fits, "table")
    check_choice("value of show", show, ("se", "ci"))
    check_choice("layout", layout, ("columns", "rows"))
    if digits is not None and check_count("digits", digits, 0) > _MOST_DIGITS:
        raise ValueError(f"digits can be at most {_MOST_DIGITS}; got {digits}.")
    digits = None if digits is None else int(digits)
    estimates = {name: estimates_of(result) for name, result in results.items()}
    blocks, labeller = _blocks(components), _labeller(labels, estimates.values())
    shown, notes = _statistics(results, statistics, digits)
    notes += paper_notes.on_units(estimates, labeller)
    notes += paper_notes.on_warnings(estimates, has_intervals=layout != "rows")
    if layout == "rows":
        return _by_rows(results, shown, notes)

    ratios = _ratios(estimates.values()) if eform else {}
    columns = list(estimates.values())
    frames = [parameter_frame(fit, _ALPHA, id(fit) in ratios) for fit in columns]
    for fit, frame in zip(columns, frames, strict=True):
        frame["pvalue"] = fit.estimate_set.interval_pvalues
    aligns, sections = "l" + "d" * len(columns), []
    on_curves: list[str] = []
    for block in blocks:
        if rows := gather_rows(columns, frames, block, labeller):
            are_ratios = [block == "mean" and id(fit) in ratios for fit in columns]
            cells = _cells(rows, are_ratios, digits, show, stars)
            sections.append(TextTable(cells, aligns, title=_TITLES[block]))
            if any(
                isinstance(each, Smooth) for _, row in rows for each in row.values()
            ):
                is_centred = any(
                    f.solution.ending.smoothing is not None for f in columns
                )
                on_curves = [
                    paper_notes.ON_CURVES,
                    *[paper_notes.ON_CENTRING] * is_centred,
                ]
    if sections:
        notes = [
            *paper_notes.on_parentheses(estimates, show, stars),
            *on_curves,
            *paper_notes.on_scales(estimates, blocks, ratios, labeller),
            *paper_notes.on_coding(estimates, blocks, labeller),
            *notes,
        ]
    if shown:
        cells = [[label, *values] for label, values in shown.items()]
        sections.append(TextTable(cells, aligns, title="Fit"))
    if not sections:
        raise ValueError(
            "The table would be empty. Name some components or statistics."
        )
    return Table(["", *results], sections, notes)


def named_results(fits: object, purpose: str) -> dict[str, ParameterResults]:
    """Give a name to each of some results, refusing anything else."""
    named: dict[str, object] = {}
    if isinstance(fits, ParameterResults):
        named = {"Estimate": fits}
    elif isinstance(fits, Mapping):
        named = {str(name): fit for name, fit in fits.items()}
        if len(named) < len(fits):
            raise ValueError("Two of the fits have names that are the same as text.")
    elif isinstance(fits, Iterable):
        named = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    results = {
        name: fit for name, fit in named.items() if isinstance(fit, ParameterResults)
    }
    if not named or len(results) < len(named):
        advice = (
            " For a selection of terms, give its refit()."
            if any(hasattr(each, "refit") for each in [fits, *named.values()])
            else ""
        )
        raise ValueError(
            f"{purpose} takes a list or a dict of results from fit().{advice}"
        )
    return results


def _blocks(components: str | Sequence[str]) -> list[str]:
    choices = BLOCKS | {"random": ("random", "cluster")}
    blocks: list[str] = []
    for component in [components] if isinstance(components, str) else components:
        check_choice("component", component, choices)
        blocks += choices[component]
    return list(dict.fromkeys(blocks))


def _labeller(labels: Mapping[str, str] | None, fits: Iterable[Estimates]) -> Labeller:
    """Check that each of the user's labels renames something."""
    if labels is not None and not isinstance(labels, Mapping):
        raise ValueError("labels must be a dict, such as {'packs': 'Packs a day'}.")
    known: list[object] = []
    for fit in fits:
        description = fit.spec.description
        formulas = [learnt.formula for learnt in fit.spec.components.values()]
        known += [
            v.name for f in [*formulas, *description.effects] for v in f.variables
        ]
        known += [variable.name for variable in fit.spec.groups]
        known += [code for formula in formulas for code in formula.expressions]
        known += [*description.response_columns, *description.subject_means.values()]
        if responses := description.responses:
            known += [*responses.labels, *responses.source_columns]
        known += [fit.response_name, "Intercept", *fit.parametrization.names]
        known += [
            *fit.edf_by_term,
            *fit.structure.param_names,
            *fit.observation.param_names,
        ]
    choices = list(dict.fromkeys(map(str, known)))
    for name in labels or {}:
        if str(name) not in choices:
            raise unknown("label", name, choices)
    return Labeller({str(name): str(text) for name, text in (labels or {}).items()})


def _ratios(fits: Iterable[Estimates]) -> dict[int, str]:
    """Name the exponentiated coefficients of each fit that has any, by the fit's id."""
    names, refusal = {}, None
    for fit in fits:
        try:
            names[id(fit)] = ratio_name(fit)
        except ValueError as error:
            refusal = error
    if not names and refusal is not None:
        raise refusal
    return names


def _statistics(
    results: Mapping[str, ParameterResults],
    names: str | Sequence[str] | None,
    digits: int | None,
) -> tuple[dict[str, list[str]], list[str]]:
    """Return each statistic's cells by its label, and any notes on them."""
    fits = {name: estimates_of(result) for name, result in results.items()}
    obstacle, notes = _why_not_comparable(list(fits.values())), []
    is_default = names is None
    if names is None:
        names = ["n_subjects", "nobs"]
        if not any(fit.problem.has_likelihood for fit in fits.values()):
            obstacle = "A fit by estimating equations has no likelihood."
        if obstacle:
            notes.append(f"The log-likelihood and BIC are left out. {obstacle}")
        else:
            names += ["llf", "bic"]
    names = [names] if isinstance(names, str) else list(names)
    is_stacked = any(fit.spec.labels for fit in fits.values())
    titles = _STATISTICS | ({"nobs": "Values of the responses"} if is_stacked else {})
    shown = {titles.get(n, n): _statistic(results.values(), n, digits) for n in names}
    clusters = [fit.design.stats.n_clusters for fit in fits.values()]
    if is_default and any(clusters):
        shown = {"Clusters": [str(count or "") for count in clusters]} | shown
    if _CRITERIA.keys() & set(names):
        if obstacle:
            notes.append(
                f"The criteria cannot be compared between these fits. {obstacle}"
            )
        if kinds := paper_notes.by_fit(fits, _kind_of_likelihood):
            notes.append(f"The log-likelihood is {kinds}.")
    return shown, notes


def _why_not_comparable(fits: list[Estimates]) -> str | None:
    try:
        check_comparable(fits)
    except ValueError as error:
        # The first sentence gives the reason, and the rest is advice to the programmer.
        return str(error).partition(". ")[0].rstrip(".") + "."
    return None


def _kind_of_likelihood(fit: Estimates) -> str | None:
    if fit.method.is_restricted:
        return "the restricted one (REML)"
    is_working = fit.method.has_working_likelihood and fit.problem.has_likelihood
    return "a normal working likelihood" if is_working else None


def _statistic(
    results: Iterable[ParameterResults], name: str, digits: int | None
) -> list[str]:
    is_public = isinstance(name, str) and not name.startswith("_")
    values = [getattr(result, name, None) if is_public else None for result in results]
    numbers = [
        v if isinstance(v, Real) and not isinstance(v, bool) else None for v in values
    ]
    if name not in _STATISTICS and all(number is None for number in numbers):
        raise unknown("statistic", name, _STATISTICS)
    is_count = all(
        isinstance(n, Integral) or (name == "edf" and float(n).is_integer())
        for n in numbers
        if n is not None
    )
    decimals = 0 if is_count else 2 if digits is None else digits
    return ["" if n is None else _rounded(float(n), decimals) for n in numbers]


def _by_rows(
    results: Mapping[str, ParameterResults],
    shown: dict[str, list[str]],
    notes: list[str],
) -> Table:
    structures = [_covariance_model(estimates_of(each)) for each in results.values()]
    columns = {"Parameters": _statistic(results.values(), "edf", 1)} | shown
    rows = list(map(list, zip(results, structures, *columns.values(), strict=True)))
    section = TextTable(rows, "ll" + "d" * len(columns))
    return Table(["Model", "Structure", *columns], [section], notes)


def _covariance_model(fit: Estimates) -> str:
    description = fit.spec.description
    effects = [formula.text for formula in description.effects]
    scale = ["a random scale"] if description.random_scale else []
    return " + ".join([fit.structure.name, *effects, *scale])


def _cells(
    rows: list[Row], are_ratios: list[bool], digits: int | None, show: str, stars: bool
) -> list[list[str]]:
    """Write a block's rows, given which of the fits show ratios in it."""
    # A tiny ratio, such as the odds at the intercept, would give its decimals to all the rest.
    entries = [
        entry
        for _, row in rows
        for k, entry in row.items()
        if isinstance(entry, Coefficient)
        and not (are_ratios[k] and entry.estimate < _TINY_RATIO)
    ]
    decimals = _decimals(entries) if digits is None else digits
    plain = partial(_rounded, decimals=decimals)
    as_ratio = partial(_rounded_ratio, decimals=decimals) if digits is None else plain
    writers = [as_ratio if is_ratio else plain for is_ratio in are_ratios]
    return [
        [
            label,
            *(_cell(row.get(k), write, show, stars) for k, write in enumerate(writers)),
        ]
        for label, row in rows
    ]


def _decimals(entries: list[Coefficient]) -> int:
    """Return the decimals that show two digits of the smallest standard error."""
    sizes = [entry.std_err for entry in entries if 0 < entry.std_err < math.inf]
    sizes = sizes or [
        abs(e.estimate) / 10
        for e in entries
        if 0 < abs(e.estimate) < math.inf and e.std_err != 0
    ]
    return int(
        np.clip(1 - math.floor(math.log10(min(sizes, default=0.1))), 0, _MOST_DIGITS)
    )


def _cell(
    entry: Coefficient | Smooth | None,
    write: Callable[[float], str],
    show: str,
    stars: bool,
) -> str:
    if entry is None:
        return ""
    if isinstance(entry, Smooth):
        text = f"{entry.edf:.1f} df"
        if not math.isnan(entry.pvalue):
            text += (
                ", p < 0.001" if entry.pvalue < 0.001 else f", p = {entry.pvalue:.3f}"
            )
        return text
    marks = "*" * sum(entry.pvalue < level for level in _STARS) if stars else ""
    if entry.std_err == 0:
        inside = "fixed"
    elif math.isnan(entry.std_err):
        inside = "boundary" if entry.is_on_boundary else "not estimable"
    elif show == "se":
        inside = write(entry.std_err)
    else:
        inside = f"{write(entry.ci_lower)}, {write(entry.ci_upper)}"
    return f"{write(entry.estimate)}{marks} ({inside})"


def _rounded_ratio(value: float, decimals: int) -> str:
    """Give a small ratio two significant digits, since no ratio is zero."""
    if not 0 < value < 10.0 ** (1 - decimals):
        return _rounded(value, decimals)
    return f"{value:#.2g}"


def _rounded(value: float, decimals: int) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else f"{value:g}"
    return f"{value:z.{decimals}f}" if abs(value) < 1e15 else f"{value:.2e}"
