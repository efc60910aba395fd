"""The summary of one fit."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from jmcm.arguments import listing
from jmcm.core.batch import COMPONENTS
from jmcm.inference.estimates import Estimates
from jmcm.inference.smoothing import smoothing_names
from jmcm.inference.wald import term_test
from jmcm.reporting.tables import WIDTH, Report, TextTable, fixed, number, pvalue
from jmcm.solvers.methods import METHODS
from jmcm.structures.correlation.base import Correlation

_FEW_SUBJECTS = 50


def summarize(
    estimates: Estimates,
    fit_warnings: Sequence[Warning],
    alpha: float,
    title: str | None,
) -> Report:
    """Lay out the header, the tables of each component, and the notes."""
    tables = [_description(estimates, title), _statistics(estimates)]
    for component in COMPONENTS:
        heading = _heading(estimates, component)
        for table in (
            _coefficients(estimates, component, alpha),
            _smooths(estimates, component),
        ):
            if table.rows:
                tables.append(
                    TextTable(table.rows, table.aligns, table.headers, heading)
                )
                heading = ""
    if "smoothing" in estimates.solution.details:
        tables.append(_smoothing(estimates))
    return Report(
        tables, [f"Warning: {warning}" for warning in fit_warnings] + _notes(estimates)
    )


def response_name(estimates: Estimates) -> str:
    """Name the response as the formula does."""
    response = estimates.spec.description.mean.response
    return response.name if response else "response"


def _description(estimates: Estimates, title: str | None) -> TextTable:
    design, structure, details = (
        estimates.design,
        estimates.structure,
        estimates.solution.details,
    )
    entries = {
        name.capitalize(): c.formula.text for name, c in design.spec.components.items()
    }
    entries["Structure"] = f"{structure.name} ({structure.title})"
    entries["Method"] = METHODS[estimates.procedure.method].title
    if "variance_working" in details:
        working = details["variance_working"]
        if working != "independence":
            working += f" ({details['variance_working_corr']:.3g})"
        entries["Method"] += f", working correlation of squares: {working}"
    if design.spec.scale.meaning:
        entries["Time"] = f"{design.spec.scale.name}, as {design.spec.scale.meaning}"
    rows = []
    for name, text in entries.items():
        lines = textwrap.wrap(
            text, WIDTH - 13, break_long_words=False, break_on_hyphens=False
        )
        rows += list(zip_longest([f"{name}:"], lines, fillvalue=""))
    return TextTable(
        rows, "ll", title="Joint mean-covariance model" if title is None else title
    )


def _statistics(estimates: Estimates) -> TextTable:
    stats, method, solution = (
        estimates.design.stats,
        estimates.procedure.method,
        estimates.solution,
    )
    errors = estimates.cov_type
    if method == "penalized" and errors == "naive":
        errors += " (Bayesian)"
    left = {
        "Subjects": str(stats.n_subjects),
        "Rows used": str(stats.n_rows),
        "Rows dropped": str(estimates.design.n_dropped),
        "Standard errors": errors,
        "Converged": "NO" if solution.failure else "yes",
    }
    kind = "Working " if method == "gee" else ""
    likelihood = {"gee": "Working log-likelihood", "reml": "REML log-likelihood"}
    right = {
        likelihood.get(method, "Log-likelihood"): fixed(estimates.llf, 2),
        f"{kind}AIC": fixed(estimates.aic, 2),
        f"{kind}BIC": fixed(estimates.bic, 2),
    }
    if method == "gee":
        right["QIC"] = fixed(estimates.qic, 2)
    if method in ("penalized", "kernel"):
        right["Effective parameters"] = fixed(estimates.edf, 2)
    else:
        right["Parameters"] = str(len(estimates.values))
    halves = (
        [(f"{name}:", text) for name, text in half.items()] for half in (left, right)
    )
    return TextTable(
        [(*a, *b) for a, b in zip_longest(*halves, fillvalue=("", ""))], "lrlr"
    )


def _heading(estimates: Estimates, component: str) -> str:
    if component == "variance":
        return f"Variance: {estimates.structure.variance_meaning}"
    if component == "dependence":
        return f"Dependence: {estimates.structure.dependence_meaning}"
    link = estimates.problem.model.link
    scale = f", {type(link).__name__.lower()} link" if link is not None else ""
    return f"Mean: {response_name(estimates)}{scale}"


def _coefficients(estimates: Estimates, component: str, alpha: float) -> TextTable:
    learnt, structure = estimates.spec.components.get(component), estimates.structure
    part = estimates.parametrization.slice_of(component)
    limits = estimates.intervals(alpha)
    use_t = bool(np.isfinite(estimates.degrees[part]).any())
    has_df = use_t and estimates.uncertainty.satterthwaite is not None
    has_test = learnt is not None or not (
        isinstance(structure, Correlation) and structure.is_nonnegative
    )
    rows = []
    for column, name in enumerate(estimates.parametrization.names_in(component)):
        if learnt and learnt.terms[column] in learnt.smooth_terms:
            continue
        place = part.start + column
        sd = estimates.sd[place]
        row = [name, number(estimates.values[place], sd)]
        row.append("boundary" if estimates.on_boundary[place] else number(sd))
        row += [fixed(estimates.degrees[place], 1)] * has_df
        row += [
            fixed(estimates.statistics[place], 2),
            pvalue(estimates.pvalues[place]),
        ] * has_test
        rows.append(row + [number(limit, sd) for limit in limits[place]])
    letter = "t" if use_t else "z"
    headers = [
        "",
        "coef",
        "std err",
        *["df"] * has_df,
        *[letter, f"P>|{letter}|"] * has_test,
    ]
    headers += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return TextTable(rows, "l" + "r" * (len(headers) - 1), headers)


def _smooths(estimates: Estimates, component: str) -> TextTable:
    learnt = estimates.spec.components.get(component)
    use_f = estimates.uncertainty.use_t
    rows = []
    for term in learnt.smooth_terms if learnt else []:
        name = f"{component}.{term}"
        if name in estimates.edf_by_term:  # unless other terms left it no column
            test = term_test(estimates, name)
            statistic = fixed(test.f if use_f else test.chi2, 2)
            edf = fixed(estimates.edf_by_term[name], 2)
            rows.append([term, edf, statistic, str(test.rank), pvalue(test.pvalue)])
    if component in estimates.solution.curves:
        edf = fixed(estimates.solution.curves[component].smoother.trace, 2)
        rows.append([estimates.kernel_name(component), edf, "", "", ""])
    statistic = "F" if use_f else "chi2"
    return TextTable(
        rows, "lrrrr", ["", "edf", f"Wald {statistic}", "df", f"P>{statistic}"]
    )


def _smoothing(estimates: Estimates) -> TextTable:
    details = estimates.solution.details
    names = smoothing_names(estimates.design)
    rows = [
        (name, f"{value:.3g}")
        for name, value in zip(names, details["smoothing"], strict=True)
    ]
    how = f"chosen by {details['criterion']}" if details["criterion"] else "fixed"
    return TextTable(rows, "lr", ["", "lambda"], f"Smoothing parameters, {how}")


def _notes(estimates: Estimates) -> list[str]:
    notes, uncertainty, solution = [], estimates.uncertainty, estimates.solution
    if estimates.on_boundary.any():
        names = np.array(estimates.parametrization.names)[estimates.on_boundary]
        notes.append(
            f"On the boundary of the parameter space, or undetermined there: "
            f"{', '.join(names)}. The other errors take these as known."
        )
    if estimates.procedure.method == "gee":
        notes.append("The log-likelihood, AIC and BIC are Gaussian working values.")
    if estimates.procedure.method == "penalized":
        notes.append("Tests of penalized terms are approximate.")
    for (component, term), orders in estimates.spec.difference_orders.items():
        if set(orders) != {2}:
            notes.append(f"{component}.{term} has difference order {listing(orders)}.")
    for component, curve in solution.curves.items():
        is_chosen = solution.details["bandwidth_scores"][component] is not None
        notes.append(
            f"The {component}'s kernel is {curve.smoother.shape}, with bandwidth "
            f"{curve.smoother.bandwidth:.4g}"
            + (" by cross-validation." if is_chosen else ".")
        )
    takes_variance_as_known = (
        "variance" in solution.curves and estimates.cov_type != "bias_reduced"
    )
    if takes_variance_as_known and estimates.structure.param_names:
        notes.append(
            "The correlation's errors take the variance curve as known, and are too small "
            "if it is strong. cov_type='bias_reduced' allows for that."
        )
    if uncertainty.satterthwaite is not None:
        notes.append("The mean's tests use Satterthwaite degrees of freedom.")
    elif uncertainty.use_t:
        notes.append(
            f"Tests use t and F distributions, on {uncertainty.df:g} degrees of freedom."
        )
    elif estimates.design.stats.n_subjects < _FEW_SUBJECTS:
        has_reml = (
            estimates.procedure.method in ("ml", "reml")
            and not estimates.problem.model.link
        )
        other = ", or method='reml' with cov_type='naive'" if has_reml else ""
        notes.append(
            "With few subjects these intervals tend to be too short. Consider "
            f"cov_type='bias_reduced'{other}."
        )
    return notes
