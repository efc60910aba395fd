"""The summary of one fit."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from jmcm.arguments import listing
from jmcm.core.batch import COMPONENTS
from jmcm.inference.estimates import Inferred
from jmcm.inference.smoothing import smoothing_names
from jmcm.inference.wald import term_test
from jmcm.reporting.tables import WIDTH, Report, Table, fixed, number, pvalue
from jmcm.solvers.methods import METHODS
from jmcm.structures.correlation.base import Correlation

_FEW_SUBJECTS = 50


def summarize(
    inferred: Inferred, cautions: Sequence[Warning], alpha: float, title: str | None
) -> Report:
    """Lay out the header, the tables of each component, and the notes."""
    tables = [_description(inferred, title), _statistics(inferred)]
    for component in COMPONENTS:
        heading = _heading(inferred, component)
        for table in (
            _coefficients(inferred, component, alpha),
            _smooths(inferred, component),
        ):
            if table.rows:
                tables.append(Table(table.rows, table.aligns, table.headers, heading))
                heading = ""
    if "smoothing" in inferred.estimate.details:
        tables.append(_smoothing(inferred))
    return Report(
        tables, [f"Warning: {caution}" for caution in cautions] + _notes(inferred)
    )


def response_name(inferred: Inferred) -> str:
    """Name the response as the formula does."""
    response = inferred.design.request.mean.response
    return response.name if response else "response"


def _description(inferred: Inferred, title: str | None) -> Table:
    design, structure, details = (
        inferred.design,
        inferred.structure,
        inferred.estimate.details,
    )
    entries = {
        name.capitalize(): c.formula.text for name, c in design.components.items()
    }
    entries["Structure"] = f"{structure.name} ({structure.title})"
    entries["Method"] = METHODS[inferred.procedure.method].title
    if "variance_working" in details:
        working = details["variance_working"]
        if working != "independence":
            working += f" ({details['variance_working_corr']:.3g})"
        entries["Method"] += f", working correlation of squares: {working}"
    if design.scale.meaning:
        entries["Time"] = f"{design.scale.name}, as {design.scale.meaning}"
    rows = []
    for name, text in entries.items():
        lines = textwrap.wrap(
            text, WIDTH - 13, break_long_words=False, break_on_hyphens=False
        )
        rows += list(zip_longest([f"{name}:"], lines, fillvalue=""))
    return Table(
        rows, "ll", title="Joint mean-covariance model" if title is None else title
    )


def _statistics(inferred: Inferred) -> Table:
    facts, method, estimate = (
        inferred.design.facts,
        inferred.procedure.method,
        inferred.estimate,
    )
    errors = inferred.cov_type
    if method == "penalized" and errors == "naive":
        errors += " (Bayesian)"
    left = {
        "Subjects": str(facts.n_subjects),
        "Rows used": str(facts.n_rows),
        "Rows dropped": str(inferred.design.n_dropped),
        "Standard errors": errors,
        "Converged": "NO" if estimate.failure else "yes",
    }
    kind = "Working " if method == "gee" else ""
    likelihood = {"gee": "Working log-likelihood", "reml": "REML log-likelihood"}
    right = {
        likelihood.get(method, "Log-likelihood"): fixed(inferred.llf, 2),
        f"{kind}AIC": fixed(inferred.aic, 2),
        f"{kind}BIC": fixed(inferred.bic, 2),
    }
    if method == "gee":
        right["QIC"] = fixed(inferred.qic, 2)
    if method in ("penalized", "kernel"):
        right["Effective parameters"] = fixed(inferred.edf, 2)
    else:
        right["Parameters"] = str(len(inferred.values))
    halves = (
        [(f"{name}:", text) for name, text in half.items()] for half in (left, right)
    )
    return Table(
        [(*a, *b) for a, b in zip_longest(*halves, fillvalue=("", ""))], "lrlr"
    )


def _heading(inferred: Inferred, component: str) -> str:
    if component == "variance":
        return f"Variance: {inferred.structure.variance_meaning}"
    if component == "dependence":
        return f"Dependence: {inferred.structure.dependence_meaning}"
    link = inferred.problem.family.link
    scale = f", {type(link).__name__.lower()} link" if link is not None else ""
    return f"Mean: {response_name(inferred)}{scale}"


def _coefficients(inferred: Inferred, component: str, alpha: float) -> Table:
    learnt, structure = inferred.design.components.get(component), inferred.structure
    part = inferred.parametrization.slice_of(component)
    limits = inferred.intervals(alpha)
    use_t = bool(np.isfinite(inferred.degrees[part]).any())
    has_df = use_t and inferred.uncertainty.satterthwaite is not None
    has_test = learnt is not None or not (
        isinstance(structure, Correlation) and structure.is_nonnegative
    )
    rows = []
    for column, name in enumerate(inferred.parametrization.names_in(component)):
        if learnt and learnt.terms[column] in learnt.smooth_terms:
            continue
        place = part.start + column
        sd = inferred.sd[place]
        row = [name, number(inferred.values[place], sd)]
        row.append("boundary" if inferred.on_boundary[place] else number(sd))
        row += [fixed(inferred.degrees[place], 1)] * has_df
        row += [
            fixed(inferred.statistics[place], 2),
            pvalue(inferred.pvalues[place]),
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
    return Table(rows, "l" + "r" * (len(headers) - 1), headers)


def _smooths(inferred: Inferred, component: str) -> Table:
    learnt = inferred.design.components.get(component)
    use_f = inferred.uncertainty.use_t
    rows = []
    for term in learnt.smooth_terms if learnt else []:
        name = f"{component}.{term}"
        if name in inferred.edf_by_term:  # unless other terms left it no column
            test = term_test(inferred, name)
            statistic = fixed(test.f if use_f else test.chi2, 2)
            edf = fixed(inferred.edf_by_term[name], 2)
            rows.append([term, edf, statistic, str(test.rank), pvalue(test.pvalue)])
    if component in inferred.estimate.curves:
        edf = fixed(inferred.estimate.curves[component].smoother.trace, 2)
        rows.append([inferred.kernel_name(component), edf, "", "", ""])
    statistic = "F" if use_f else "chi2"
    return Table(
        rows, "lrrrr", ["", "edf", f"Wald {statistic}", "df", f"P>{statistic}"]
    )


def _smoothing(inferred: Inferred) -> Table:
    details = inferred.estimate.details
    names = smoothing_names(inferred.design)
    rows = [
        (name, f"{value:.3g}")
        for name, value in zip(names, details["smoothing"], strict=True)
    ]
    how = f"chosen by {details['criterion']}" if details["criterion"] else "fixed"
    return Table(rows, "lr", ["", "lambda"], f"Smoothing parameters, {how}")


def _notes(inferred: Inferred) -> list[str]:
    notes, uncertainty, estimate = [], inferred.uncertainty, inferred.estimate
    if inferred.on_boundary.any():
        names = np.array(inferred.parametrization.names)[inferred.on_boundary]
        notes.append(
            f"On the boundary of the parameter space, or undetermined there: "
            f"{', '.join(names)}. The other errors take these as known."
        )
    if inferred.procedure.method == "gee":
        notes.append("The log-likelihood, AIC and BIC are Gaussian working values.")
    if inferred.procedure.method == "penalized":
        notes.append("Tests of penalized terms are approximate.")
    for (component, term), orders in inferred.design.difference_orders.items():
        if set(orders) != {2}:
            notes.append(f"{component}.{term} has difference order {listing(orders)}.")
    for component, curve in estimate.curves.items():
        is_chosen = estimate.details["bandwidth_scores"][component] is not None
        notes.append(
            f"The {component}'s kernel is {curve.smoother.shape}, with bandwidth "
            f"{curve.smoother.bandwidth:.4g}"
            + (" by cross-validation." if is_chosen else ".")
        )
    takes_variance_as_known = (
        "variance" in estimate.curves and inferred.cov_type != "bias_reduced"
    )
    if takes_variance_as_known and inferred.structure.param_names:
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
    elif inferred.design.facts.n_subjects < _FEW_SUBJECTS:
        has_reml = (
            inferred.procedure.method in ("ml", "reml")
            and not inferred.problem.family.link
        )
        other = ", or method='reml' with cov_type='naive'" if has_reml else ""
        notes.append(
            "With few subjects these intervals tend to be too short. Consider "
            f"cov_type='bias_reduced'{other}."
        )
    return notes
