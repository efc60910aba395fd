"""The summary of one fit."""

import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy import special

from jmcm.arguments import listing
from jmcm.core.batch import COMPONENTS
from jmcm.data.frames import SeveralColumns
from jmcm.design.multivariate.columns import split_column
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.diagnostics.rules import list_remarks
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.term_tests import TermTest, term_tests
from jmcm.inference.hypotheses.terms import cross_lag_contrasts
from jmcm.inference.smoothing import smoothing_names
from jmcm.observations.margins.links import link_name
from jmcm.observations.traits import Feature
from jmcm.prediction.covariances import covariances_by_group, to_correlation
from jmcm.reporting.tables.estimates import parameter_frame, ratio_name
from jmcm.reporting.tables.layout import (
    WIDTH,
    Report,
    TextTable,
    fixed,
    limit,
    number,
    pvalue,
)
from jmcm.structures.visits.separable import Separable
from jmcm.typing import Array

_PANEL_COLUMNS = 6
_HEADINGS = {
    "innovations": "Correlations of the responses' innovations",
    "random": "Random effects",
    "cluster": "Random effects of the cluster",
}


def summarize(
    estimates: Estimates,
    alpha: float,
    title: str | None,
    eform: bool = False,
) -> Report:
    """Lay out the header, the tables of each component, and the notes."""
    tables = [_description(estimates, title), _statistics(estimates)]
    frame = parameter_frame(estimates, alpha, eform)
    terms = estimates.parametrization.terms
    smooths = {
        f"{name}.{term}"
        for name, learnt in estimates.spec.components.items()
        for term in learnt.smooth_terms
    }
    tests = term_tests(
        estimates, [t for t in terms if _is_worth_testing(estimates, t) or t in smooths]
    )
    matrices = _matrices(estimates)
    # A matrix says all that an unstructured covariance's parameters would.
    is_shown = matrices and estimates.structure.plain.owns_variances
    hidden = list(COMPONENTS[1:]) if is_shown else []
    if isinstance(estimates.structure.plain, Separable):
        hidden = hidden[
            :1
        ]  # the matrix does not show the two factors of its correlation
    for component in [
        name for name in estimates.problem.model.widths if name not in hidden
    ]:
        is_ratio = eform and component == "mean"
        coefficients = _coefficients(estimates, component, frame, alpha, is_ratio)
        heading = _heading(estimates, component, is_ratio)
        if component == "mean":
            own = _by_response(estimates, coefficients, is_ratio)
        else:
            own = [replace(coefficients, title=heading)] if coefficients.rows else []
        tables += own
        if (of_terms := _terms(estimates, component, tests)).rows:
            heading = component.capitalize() if own else heading
            tables.append(replace(of_terms, title=f"{heading}: {of_terms.title}"))
    tables += _cross_lags(estimates)
    tables += matrices
    ending = estimates.solution.ending
    if ending.dropout_model is not None:
        tables.append(_dropout_table(*ending.dropout_model))
    if ending.smoothing is not None:
        tables.append(
            _smoothing(
                smoothing_names(estimates.design), ending.smoothing, ending.criterion
            )
        )
    remarks = list_remarks(estimates)
    return Report(
        tables,
        [remark.as_note for remark in remarks if remark.category is not None]
        + _on_terms(estimates, tests)
        + _on_kinds_of_tests(tests)
        + ([] if "dependence" in hidden else _on_correlations(estimates, alpha))
        + [remark for remark in remarks if remark.category is None],
    )


def _is_worth_testing(estimates: Estimates, term: str) -> bool:
    """A term of one column has its test beside it, and intercepts need none."""
    parametrization = estimates.parametrization
    return len(parametrization.terms[term]) > 1 and not parametrization.is_intercept(
        term
    )


def _description(estimates: Estimates, title: str | None) -> TextTable:
    design, structure = estimates.design, estimates.structure
    ending = estimates.solution.ending
    entries = {
        name.capitalize(): c.formula.text for name, c in design.spec.components.items()
    }
    if structure.plain.owns_variances or entries["Variance"] == "0":
        del entries["Variance"]
    if design.spec.description.most_steps == 1:
        entries["Dependence"] += ", on the previous visit only"
    if design.spec.labels:
        counts = zip(design.spec.labels, design.response_counts, strict=True)
        entries["Responses"] = ", ".join(f"{name} ({n} values)" for name, n in counts)
    entries["Structure"] = f"{structure.name} ({structure.title})"
    if design.spec.labels and not (
        structure.has_formula or structure.plain.owns_variances
    ):
        entries["Structure"] += ", times a correlation of the responses"
        entries["Structure"] += "' residuals" * design.spec.description.has_effects
    for variable in design.spec.groups:
        entries["Structure"] += f", for each {variable}"
    if design.spec.schedule is not None:
        labels = design.spec.schedule.labels
        entries["Schedule"] = f"{len(labels)} visits, from {labels[0]} to {labels[-1]}"
        if design.spec.description.dropout is not None:
            entries["Schedule"] = (
                f"the planned visits are {', '.join(map(str, labels))}"
            )
    if design.spec.description.weights is not None:
        entries["Weights"] = str(design.spec.description.weights)
    if design.spec.random is not None:
        entries["Random"] = design.spec.random.formula.text
    if (bar := design.spec.description.random_scale) is not None:
        own_effect = f"(1 {bar} {design.spec.description.groups})"
        entries["Variance"] = " + ".join(
            filter(None, [entries.get("Variance"), own_effect])
        )
    if design.spec.description.censored is not None:
        entries["Censored"] = (
            f"{design.stats.n_left} rows on the left and {design.stats.n_right} on the "
            f"right, of {design.stats.n_rows}"
        )
    if design.spec.cluster_random is not None:
        own = [entries["Random"]] if "Random" in entries else []
        entries["Random"] = " + ".join([*own, design.spec.cluster_random.formula.text])
    if isinstance(groups := design.spec.description.groups, SeveralColumns):
        entries["Subject"] = f"each combination of {' and '.join(map(str, groups))}"
        if means := design.spec.description.subject_means:
            entries["Subject"] += f"; {', '.join(means)} is the mean of each of these"
    if design.stats.n_clusters:
        stats = design.stats
        sizes = " to ".join(
            map(str, dict.fromkeys([stats.smallest_cluster, stats.largest_cluster]))
        )
        entries["Clusters"] = (
            f"{stats.n_clusters} of {design.spec.description.clusters}, with {sizes} "
            "subjects each"
        )
    if design.spec.description.dropout is not None:
        low, high = ending.weight_range
        entries["Dropout"] = (
            f"{design.spec.description.dropout.text}; {ending.n_dropouts} subjects "
            f"left, and the weights run from {low:.3g} to {high:.3g}"
        )
    if estimates.outcome_name != estimates.response_name:
        entries["Event"] = estimates.outcome_name
    entries |= estimates.observation.describe(estimates.predictor.own)
    if estimates.is_subject_specific:
        entries["Meaning"] = (
            "the coefficients are subject-specific, and not population-averaged"
        )
    entries["Method"] = estimates.method_title
    if error := ending.integration_error:
        entries["Method"] += f", integrated to within about {error:.1g}"
    if (
        (working := ending.variance_working)
        and estimates.method_title == estimates.method.title
        and estimates.observation.is_continuous
    ):
        if working != "independence":
            working += f" ({ending.variance_working_corr:.3g})"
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
        estimates.method,
        estimates.solution,
    )
    errors = estimates.estimator.title
    if solution.ending.smoothing is not None and estimates.estimator.is_model_based:
        errors += " (Bayesian)"
    counted = "Values" if estimates.spec.labels else "Rows"
    left = {
        "Subjects": str(stats.n_subjects),
        f"{counted} used": str(stats.n_rows),
        f"{counted} dropped": str(estimates.design.n_dropped),
        "Standard errors": errors,
        "Converged": "NO" if solution.failure else "yes",
    }
    right = {name: fixed(value, 2) for name, value in estimates.criteria.items()}
    if method.is_smoother:
        right["Effective parameters"] = fixed(estimates.edf, 2)
    else:
        right["Parameters"] = str(len(estimates.values))
    halves = (
        [(f"{name}:", text) for name, text in half.items()] for half in (left, right)
    )
    return TextTable(
        [(*a, *b) for a, b in zip_longest(*halves, fillvalue=("", ""))], "lrlr"
    )


def _heading(estimates: Estimates, component: str, is_ratio: bool) -> str:
    if component == estimates.observation.block:
        return estimates.observation.block_title
    if component in _HEADINGS:
        return _HEADINGS[component]
    whose = " of the residuals" * estimates.describes_residuals(component)
    if component == "variance":
        return f"Variance: {estimates.variance_meaning}{whose}"
    if component == "dependence":
        kind = "latent " * estimates.is_latent
        return f"Dependence: {kind}{estimates.structure.dependence_meaning}{whose}"
    name = estimates.outcome_name if is_ratio else estimates.response_name
    return _mean_heading(estimates, name, is_ratio)


def _mean_heading(estimates: Estimates, name: str, is_ratio: bool) -> str:
    if is_ratio:
        return f"Mean: {name}, as {ratio_name(estimates).lower()}"
    link = estimates.problem.model.link
    scale = f", {link_name(link)} link" if link is not None else ""
    return f"Mean: {name}{scale}"


def _by_response(
    estimates: Estimates, table: TextTable, is_ratio: bool
) -> list[TextTable]:
    """Split the mean's coefficients into a table for each response, and one of any others."""
    responses = estimates.spec.description.responses
    rows: dict[Hashable, list[list[str]]] = {
        label: [] for label in [*estimates.spec.labels, None]
    }
    for name, *cells in table.rows:
        label, rest = split_column(name, responses)
        rows[label].append([rest, *cells])
    tables: list[TextTable] = []
    for label in filter(rows.get, rows):
        if responses is not None and label is not None:
            title = _mean_heading(estimates, responses.name_of(label), is_ratio)
        elif tables:
            title = _mean_heading(estimates, "terms of several responses", is_ratio)
        else:
            title = _heading(estimates, "mean", is_ratio)
        tables.append(replace(table, rows=rows[label], title=title))
    return tables


def _coefficients(
    estimates: Estimates,
    component: str,
    frame: pd.DataFrame,
    alpha: float,
    is_ratio: bool,
) -> TextTable:
    learnt = estimates.spec.components.get(component)
    part = estimates.parametrization.slice_of(component)
    limits = frame[["ci_lower", "ci_upper"]].to_numpy()
    use_t = bool(np.isfinite(estimates.degrees[part]).any())
    has_df = use_t and estimates.uncertainty.satterthwaite is not None
    has_test = bool(estimates.has_z_test[part].any())
    rows = []
    for column, name in enumerate(estimates.parametrization.names_in(component)):
        if learnt and learnt.terms[column] in learnt.smooth_terms:
            continue
        place = part.start + column
        value, sd = frame["estimate"].iloc[place], frame["std_err"].iloc[place]
        row = [name, number(value, sd)]
        row.append("boundary" if estimates.on_boundary[place] else number(sd))
        row += [fixed(estimates.degrees[place], 1)] * has_df
        row += [
            fixed(estimates.estimate_set.statistics[place], 2),
            pvalue(estimates.estimate_set.pvalues[place]),
        ] * has_test
        rows.append(row + [limit(end, value, sd) for end in limits[place]])
    if component == "variance" and _is_constant_variance(estimates):
        sd = np.exp(estimates.values[part.start] / 2)
        with np.errstate(over="ignore"):
            ends = np.exp(limits[part.start] / 2)
        error = sd * estimates.sd[part.start] / 2
        blanks = [""] * (has_df + 2 * has_test)
        rows.append(
            [
                _sd_label(estimates),
                number(sd, error),
                number(error),
                *blanks,
                *(limit(end, sd, error) for end in ends),
            ]
        )
    letter = "t" if use_t else "z"
    headers = [
        "",
        "exp(coef)" if is_ratio else "coef",
        "std err",
        *["df"] * has_df,
        *[letter, f"P>|{letter}|"] * has_test,
    ]
    headers += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return TextTable(rows, "l" + "r" * (len(headers) - 1), headers)


def _is_constant_variance(estimates: Estimates) -> bool:
    variance = estimates.spec.components["variance"]
    is_plain = variance.names == ["Intercept"] and not variance.formula.offsets
    return is_plain and estimates.observation.is_continuous


def _sd_label(estimates: Estimates) -> str:
    if Feature.T in estimates.problem.features:
        return "as a scale"
    return "as a standard deviation"


def _on_terms(estimates: Estimates, tests: Mapping[str, TermTest]) -> list[Remark]:
    """Say that a main effect's test is not of Type III, where the two differ."""
    if not any(
        set(name.partition(".")[2].split(":")) < set(term)
        for component, learnt in estimates.spec.components.items()
        for name in tests
        if name.startswith(f"{component}.")
        for term in learnt.layout.coding.terms
    ):
        return []
    return [
        Remark(
            "The tests of terms are not Type III: a term that is part of an interaction is "
            "tested at the other variable's reference level.",
            "For Type III use wald_test_terms(typ=3).",
        )
    ]


def _on_kinds_of_tests(tests: Mapping[str, TermTest]) -> list[Remark]:
    kinds, notes = {test.test for test in tests.values()}, []
    if kinds & {"score", "robust score"}:
        notes.append(
            Remark("The P of a score test is not from a chi-squared with the df shown.")
        )
    if "none" in kinds:
        notes.append(
            Remark(
                "A term has no test if the data cannot estimate it, as with an empty cell, or "
                "if it is a curve that nearly separates the responses.",
                "Use wald_test for the coefficients shown, or cov_type='naive' for the curve.",
            )
        )
    return notes


def _on_correlations(estimates: Estimates, alpha: float) -> list[Remark]:
    """Name the correlations whose test and interval disagree."""
    found = estimates.estimate_set
    differs = (found.pvalues < alpha) != (found.interval_pvalues < alpha)
    if not differs.any():
        return []
    return [
        Remark(
            f"The test and the interval of {listing(found.index[differs], 4)} disagree. The "
            "interval allows for a correlation's range, and is the more accurate."
        )
    ]


def _dropout_table(names: list[str], values: Array, errors: Array) -> TextTable:
    rows = [
        [
            name,
            number(value, sd) or "infinite",
            number(sd),
            fixed(value / sd, 2),
            pvalue(2 * special.ndtr(-abs(value / sd))),
        ]
        for name, value, sd in zip(names, values, errors, strict=True)
    ]
    return TextTable(
        rows,
        "lrrrr",
        ["", "coef", "std err", "z", "P>|z|"],
        "Dropout model: log odds of staying",
    )


def _terms(
    estimates: Estimates, component: str, tests: dict[str, TermTest]
) -> TextTable:
    rows = []
    for name, test in tests.items():
        if name.startswith(f"{component}."):
            edf = fixed(estimates.edf_by_term[name], 2)
            rows.append([name.partition(".")[2], edf, *_test_cells(test)])
    if component in estimates.solution.curves:
        edf = fixed(estimates.solution.curves[component].smoother.trace, 2)
        rows.append([estimates.kernel_name(component), edf, "", "", "", ""])
    return TextTable(
        rows, "lrrrrr", ["", "edf", "test", "statistic", "df", "P"], "tests of terms"
    )


def _test_cells(test: TermTest) -> list[str]:
    df = f"{test.df:.3g}" + (f", {test.df_denom:.1f}" if test.test == "Wald F" else "")
    return [test.test, fixed(test.statistic, 2), df, pvalue(test.pvalue)]


def _cross_lags(estimates: Estimates) -> list[TextTable]:
    """Test whether each of several responses predicts each at later visits."""
    tests = term_tests(estimates, list(cross_lag_contrasts(estimates)))
    rows = [
        [name.partition("[")[2].removesuffix("]"), *_test_cells(test)]
        for name, test in tests.items()
    ]
    headers = ["", "test", "statistic", "df", "P"]
    title = "Dependence: joint tests of each earlier -> later response"
    return [TextTable(rows, "lrrrr", headers, title)] if rows else []


def _matrices(estimates: Estimates) -> list[TextTable]:
    """Show the variances beside the correlations, in panels that fit the page."""
    schedule, structure = estimates.spec.schedule, estimates.structure
    if (
        schedule is None
        or structure.pair_variable != "cell"
        or estimates.solution.failure
    ):
        return []
    size = len(schedule.times) * estimates.spec.n_responses
    if size > _PANEL_COLUMNS and not structure.plain.owns_variances:
        return []
    # The names of responses at visits are long.
    n_columns = _PANEL_COLUMNS // 2 if estimates.spec.labels else _PANEL_COLUMNS
    tables = []
    for group, covariance in covariances_by_group(estimates).items():
        names = list(map(str, covariance.index))
        if estimates.spec.labels:
            names = [f"{label} at {time}" for time, label in covariance.index]
        values = to_correlation(covariance).to_numpy()
        title = "Scales" if Feature.T in estimates.problem.features else "Variances"
        title = "Latent variances" if estimates.is_latent else title
        title += " and correlations" + (f", {group}" if group else "")
        for first in range(0, len(names) - 1, n_columns):
            columns = range(first, min(first + n_columns, len(names) - 1))
            rows = [
                [names[j], number(covariance.to_numpy()[j, j])]
                + [
                    f"{values[j, k]:.3f}".replace("nan", "NaN") * (k < j)
                    for k in columns
                ]
                for j in range(first, len(names))
            ]
            headers = ["", "variance", *(names[k] for k in columns)]
            tables.append(
                TextTable(rows, "l" + "r" * (len(headers) - 1), headers, title)
            )
            title = ""
    return tables


def _smoothing(names: list[str], values: Array, criterion: str | None) -> TextTable:
    rows = [(name, f"{value:.3g}") for name, value in zip(names, values, strict=True)]
    how = f"chosen by {criterion}" if criterion else "fixed"
    return TextTable(rows, "lr", ["", "lambda"], f"Smoothing parameters, {how}")
