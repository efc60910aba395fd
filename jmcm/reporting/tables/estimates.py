"""Tables of estimates with their tests and intervals: marginal means and their like."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jmcm.arguments import level_texts
from jmcm.data.frames import RowOrder
from jmcm.inference.diagnostics import error_notes, fit_notes, fit_warnings
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.diagnostics.rules import notes_of
from jmcm.inference.estimates import Estimates
from jmcm.inference.intervals.scale import Scale
from jmcm.inference.means.estimation import Combinations
from jmcm.inference.means.scales import HEAVY_TAILS, TOTALS, ratio_names
from jmcm.inference.standard_errors.kenward_roger import KenwardRogerEstimator
from jmcm.observations.margins.links import link_name
from jmcm.observations.traits import Feature
from jmcm.reporting.tables.layout import TextTable, fixed, limit, number, pvalue

_MANY_UNITS, _FEW_DEGREES = 20, 4.0
#: The notes that bear on every value that is derived from a fit.
ON_MEANING = (
    fit_notes.after_selection,
    fit_notes.unseen_responses,
    fit_notes.before_censoring,
)


def parameter_frame(fit: Estimates, alpha: float, eform: bool) -> pd.DataFrame:
    """Tabulate a fit's parameters. With `eform`, the mean's are exponentiated."""
    frame = fit.estimate_set.frame(alpha)
    if eform:
        ratio_name(fit)
        mean = fit.parametrization.slice_of("mean")
        with np.errstate(all="ignore"):
            frame.iloc[mean] = replace(
                fit.estimate_set, scale=Scale(np.exp, np.exp)
            ).frame(alpha)[mean]
    return frame


def ratio_name(fit: Estimates) -> str:
    """Name the mean's exponentiated coefficients, refusing a link that makes no ratios."""
    link = link_name(fit.problem.model.link)
    name = {"logit": "Odds ratios", **ratio_names(fit)}.get(link)
    if name is None:
        raise ValueError(
            "eform=True needs a logit or a log link, or a binomial response under cloglog, and "
            f"this model has the {link} link. Use "
            "marginal_means(...).contrast().response_scale(measure='ratio')."
        )
    return name


def estimates_table(
    frame: pd.DataFrame, alpha: float, title: str, has_tests: bool = True
) -> TextTable:
    """Lay out a frame from `EstimateSet.frame`."""
    has_df = bool(np.isfinite(frame["df"]).any())
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    labels = zip(*map(level_texts, levels), strict=True)
    rows = []
    for label, row in zip(labels, frame.to_dict("records"), strict=True):
        error = row["std_err"]
        cells = [number(row["estimate"], error) or "NaN", number(error)]
        if has_df:
            cells.append(fixed(row["df"], 1))
        if has_tests:
            cells += [fixed(row["statistic"], 2), pvalue(row["pvalue"])]
        cells += [
            limit(row[end], row["estimate"], error) for end in ("ci_lower", "ci_upper")
        ]
        rows.append([*label, *cells])
    letter = "t" if has_df else "z"
    headers = ["estimate", "std err", *["df"] * has_df]
    headers += [letter, f"P>|{letter}|"] * has_tests
    headers += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    names = ["" if name is None else str(name) for name in frame.index.names]
    return TextTable(
        rows, "l" * len(names) + "r" * len(headers), [*names, *headers], title
    )


def errors_note(estimates: Estimates, *, is_of_mean: bool) -> str:
    """Name the standard errors of some values, which may be of the mean alone."""
    kind = estimates.estimator.describe(estimates.problem)
    if isinstance(estimates.estimator, KenwardRogerEstimator) and not is_of_mean:
        kind += " for the mean, and model-based for the covariance"
    return f"Standard errors: {kind}."


def _on_heavy_tails(estimates: Estimates) -> list[str]:
    nu = estimates.predictor.nu
    if nu > HEAVY_TAILS:
        return []
    return [
        f"The values are those of the fitted t, with nu = {nu:.3g}. Much of its spread lies "
        "in tails that the data hardly reach, so the sample's values can be far from these."
    ]


def covariance_notes(estimates: Estimates) -> list[str | Remark]:
    """List the remarks under a table of standard deviations and correlations."""
    numbering = []
    if estimates.spec.scale.name == RowOrder():
        numbering.append(
            "The model has no time, so earlier and later number a subject's rows."
        )
    return [
        *notes_of(estimates, fit_warnings.no_convergence, fit_warnings.unsound_errors),
        *numbering,
        *_on_heavy_tails(estimates),
        errors_note(estimates, is_of_mean=False),
        "The intervals are formed on the scales of the logarithm and of Fisher's z, so they "
        "can differ from those of the model's parameters.",
        *notes_of(
            estimates,
            *ON_MEANING,
            fit_notes.on_boundary,
            fit_notes.strays_in_spread,
            error_notes.few_units,
            error_notes.small_groups,
        ),
    ]


def means_notes(means: Combinations) -> list[str | Remark]:
    """List the remarks under a table of marginal means."""
    estimates = means.estimates
    notes: list[str | Remark] = [
        *notes_of(estimates, fit_warnings.no_convergence, fit_warnings.unsound_errors)
    ]
    errors = errors_note(estimates, is_of_mean=means.component == "mean")
    if means.adjust and means.family_size > 1:
        errors += f" Adjusted for families of {means.family_size}: {means.adjust}."
    notes.append(errors)
    if estimates.is_subject_specific and means.component == "mean":
        notes.append(
            "The values are averaged over the random effects."
            if means.is_population
            else Remark(
                "The values are for a subject whose random effects are 0.",
                "For the average over subjects, use response_scale(population=True).",
            )
        )
    if means.component in TOTALS:
        notes += _on_totals(means)
    if means.component == "variance" and Feature.T in estimates.problem.features:
        notes.append(
            Remark(
                "Under the t, this is the squared scale, which is less than the variance.",
                'For the standard deviation, use component="sd".',
            )
        )
    if means.held:
        notes.append(
            Remark(
                f"The values are for {means.held}.", "Use at= to choose other values."
            )
        )
    if means.averages_before_transforming:
        notes.append(
            "The average is taken on the model's scale, and then transformed back."
        )
    if means.exposure:
        notes.append(
            Remark(
                f"The values are for an exposure of {means.exposure}.",
                "By default the offset's variable is held at its mean; at= sets it.",
            )
        )
    if (
        np.isnan(means.errors.sd) & ~np.isnan(means.linear)
    ).any() and estimates.uncertainty.has_inestimable:
        notes.append(error_notes.not_estimable_note(estimates))
    if np.isnan(means.linear).any():
        cells = estimates.design.empty_cells if means.component == "mean" else []
        more = f", and {len(cells) - 3} more" * (len(cells) > 3)
        cause = (
            f"no row has {'; '.join(cells[:3])}{more}"
            if cells
            else "it needs a combination of values that the data do not have"
        )
        notes.append(f"NaN marks what is not estimable, because {cause}.")
    if means.component != "mean":
        notes += fit_notes.on_boundary(estimates)
    notes += notes_of(estimates, *ON_MEANING)
    if means.component in TOTALS:
        notes += notes_of(
            estimates, fit_notes.strays_in_spread, fit_notes.failed_checks
        )
    if means.grid.warning:
        notes.append(f"Warning: {means.grid.warning}")
    if means.size_warning:
        notes.append(size_remark(means.size_warning, estimates))
    elif estimates.design.panels.is_local and not estimates.solution.failure:
        notes += _on_dominant_units(means)
    return notes


def _on_dominant_units(means: Combinations) -> list[Remark]:
    """Say if the observed scores leave a sandwich far fewer degrees of freedom than usual."""
    design, band_degrees = means.estimates.design, means.estimate_set.band_degrees
    if band_degrees is None or design.stats.n_units < _MANY_UNITS:
        return []
    if (df := band_degrees()) >= _FEW_DEGREES:
        return []
    return [
        Remark(
            f"One or two {design.unit}s dominate a standard error here, which then has about "
            f"{df:.1f} degrees of freedom, so its interval may be too short.",
            "See get_influence(). Simultaneous intervals allow for this.",
        )
    ]


def _on_totals(means: Combinations) -> list[str]:
    """Say what a total includes."""
    spec = means.estimates.spec
    sentences = _on_heavy_tails(means.estimates)
    effects = ", and include the random effects" * spec.description.has_effects
    sentences.append(f"The values are about the fitted mean{effects}.")
    if "dependence" in spec.components and spec.schedule is None:
        sentences.append(
            "A subject's other visits are like those of the fitted subjects."
        )
    return sentences


def size_remark(warning: str, estimates: Estimates) -> Remark:
    """Set apart the advice in a `size_warning`, which is its last sentence."""
    statement, _, advice = f"Warning: {warning}".rpartition(". ")
    in_words = statement.replace(
        f"cov_type={estimates.cov_type!r}",
        f"{estimates.estimator.title} standard errors",
    )
    return Remark(f"{statement}.", advice, in_words=f"{in_words}.")
