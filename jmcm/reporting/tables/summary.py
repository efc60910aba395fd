"""The summary of one fit."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy import special

from jmcm.core.batch import COMPONENTS
from jmcm.data.frames import SeveralColumns
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.diagnostics.rules import list_remarks
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.term_tests import TermTest, term_tests
from jmcm.inference.smoothing import smoothing_names
from jmcm.observations.margins.links import link_name
from jmcm.observations.traits import Feature
from jmcm.prediction.covariances import covariances_by_group, to_correlation
from jmcm.reporting.tables.estimates import parameter_frame, ratio_name
from jmcm.reporting.tables.layout import WIDTH, Report, TextTable, fixed, number, pvalue
from jmcm.typing import Array

_PANEL_COLUMNS = 6
_HEADINGS = {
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
        estimates, [t for t in terms if len(terms[t]) > 1 or t in smooths]
    )
    matrices = _matrices(estimates)
    # A matrix says all that an unstructured covariance's parameters would.
    hidden = COMPONENTS[1:] if matrices and estimates.structure.owns_variances else ()
    for component in [
        name for name in estimates.problem.model.widths if name not in hidden
    ]:
        heading = _heading(estimates, component)
        is_ratio = eform and component == "mean"
        if is_ratio:
            heading = (
                f"Mean: {estimates.outcome_name}, as {ratio_name(estimates).lower()}"
            )
        for table in (
            _coefficients(estimates, component, frame, alpha, is_ratio),
            _terms(estimates, component, tests),
        ):
            if table.rows:
                tables.append(
                    replace(
                        table, title=": ".join(filter(None, [heading, table.title]))
                    )
                )
                heading = component.capitalize()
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
        + [remark for remark in remarks if remark.category is None],
    )


def _description(estimates: Estimates, title: str | None) -> TextTable:
    design, structure = estimates.design, estimates.structure
    ending = estimates.solution.ending
    entries = {
        name.capitalize(): c.formula.text for name, c in design.spec.components.items()
    }
    if structure.owns_variances or entries["Variance"] == "0":
        del entries["Variance"]
    entries["Structure"] = f"{structure.name} ({structure.title})"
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
    if ending.integration_error:
        entries["Method"] += f", integrated to within {ending.integration_error:.1g}"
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
    left = {
        "Subjects": str(stats.n_subjects),
        "Rows used": str(stats.n_rows),
        "Rows dropped": str(estimates.design.n_dropped),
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


def _heading(estimates: Estimates, component: str) -> str:
    if component == estimates.observation.block:
        return estimates.observation.block_title
    if component in _HEADINGS:
        return _HEADINGS[component]
    if component == "variance":
        return f"Variance: {estimates.variance_meaning}"
    if component == "dependence":
        return (
            "Dependence: "
            f"{'latent ' * estimates.is_latent}{estimates.structure.dependence_meaning}"
        )
    link = estimates.problem.model.link
    scale = f", {link_name(link)} link" if link is not None else ""
    return f"Mean: {estimates.response_name}{scale}"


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
        sd = frame["std_err"].iloc[place]
        row = [name, number(frame["estimate"].iloc[place], sd)]
        row.append("boundary" if estimates.on_boundary[place] else number(sd))
        row += [fixed(estimates.degrees[place], 1)] * has_df
        row += [
            fixed(estimates.estimate_set.statistics[place], 2),
            pvalue(estimates.estimate_set.pvalues[place]),
        ] * has_test
        rows.append(row + [number(limit, sd) for limit in limits[place]])
    if component == "variance" and _is_constant_variance(estimates):
        sd, ends = (
            np.exp(estimates.values[part.start] / 2),
            np.exp(limits[part.start] / 2),
        )
        error = sd * estimates.sd[part.start] / 2
        blanks = [""] * (has_df + 2 * has_test)
        rows.append(
            [
                _sd_label(estimates),
                number(sd, error),
                number(error),
                *blanks,
                *(number(end, error) for end in ends),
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
    terms = [
        set(term)
        for term in estimates.spec.components["mean"].layout.coding.terms
        if term
    ]
    tested = [
        set(name.removeprefix("mean.").split(":"))
        for name in tests
        if name.startswith("mean.")
    ]
    if not any(each < term for each in tested for term in terms):
        return []
    return [
        Remark(
            "The tests of terms are not Type III: a term that is part of an interaction is "
            "tested at the other variable's reference level.",
            "For Type III use wald_test_terms(typ=3).",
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
            df = f"{test.df:.3g}" + (
                f", {test.df_denom:.1f}" if test.test == "Wald F" else ""
            )
            edf, statistic = (
                fixed(estimates.edf_by_term[name], 2),
                fixed(test.statistic, 2),
            )
            term = name.partition(".")[2]
            rows.append([term, edf, test.test, statistic, df, pvalue(test.pvalue)])
    if component in estimates.solution.curves:
        edf = fixed(estimates.solution.curves[component].smoother.trace, 2)
        rows.append([estimates.kernel_name(component), edf, "", "", "", ""])
    return TextTable(
        rows, "lrrrrr", ["", "edf", "test", "statistic", "df", "P"], "tests of terms"
    )


def _matrices(estimates: Estimates) -> list[TextTable]:
    """Show the variances beside the correlations, in panels that fit the page."""
    schedule, structure = estimates.spec.schedule, estimates.structure
    if (
        schedule is None
        or structure.pair_variable != "cell"
        or estimates.solution.failure
    ):
        return []
    if len(schedule.times) > _PANEL_COLUMNS and not structure.owns_variances:
        return []
    tables = []
    for group, covariance in covariances_by_group(estimates).items():
        names, values = (
            list(map(str, covariance.index)),
            to_correlation(covariance).to_numpy(),
        )
        title = "Scales" if Feature.T in estimates.problem.features else "Variances"
        title = "Latent variances" if estimates.is_latent else title
        title += " and correlations" + (f", {group}" if group else "")
        for first in range(0, len(names) - 1, _PANEL_COLUMNS):
            columns = range(first, min(first + _PANEL_COLUMNS, len(names) - 1))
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
