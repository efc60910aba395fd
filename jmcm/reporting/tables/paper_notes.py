"""The notes under the table of a paper, which say what its numbers are."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from jmcm.arguments import joined
from jmcm.data.frames import SeveralColumns
from jmcm.formula.transforms.polynomial import Polynomial
from jmcm.inference.diagnostics import error_notes, fit_notes
from jmcm.inference.diagnostics.rules import RULES, list_remarks
from jmcm.inference.estimates import Estimates
from jmcm.inference.standard_errors.kenward_roger import KenwardRogerEstimator
from jmcm.observations.margins.links import link_name
from jmcm.observations.traits import Feature
from jmcm.reporting.tables.labels import Labeller

Fits = Mapping[str, Estimates]

ON_CURVES = (
    "A curve shows its effective degrees of freedom (df), and any test that it has no effect, "
    "which has degrees of freedom of its own."
)
ON_CENTRING = (
    "The intercept is averaged over the fitted rows' values of each penalized curve."
)


# The rules whose notes a table gives in words of its own, and those about standard errors.
_REWORDED = (
    fit_notes.on_boundary,
    fit_notes.working_criteria,
    fit_notes.centred_curves,
)
_ON_ERRORS = (
    error_notes.not_estimable,
    error_notes.fixed_exactly,
    error_notes.degrees_of_freedom,
    error_notes.few_units,
    error_notes.carried_by_few,
    error_notes.small_groups,
)


def by_fit(fits: Fits, describe: Callable[[Estimates], str | None]) -> str:
    """Say something of all the fits at once, or else of each set of fits that agree."""
    groups: dict[str, list[str]] = {}
    for name, fit in fits.items():
        if text := describe(fit):
            groups.setdefault(text, []).append(name)
    if len(groups) == 1 and sum(map(len, groups.values())) == len(fits):
        return next(iter(groups))
    return "; ".join(f"{text} in {joined(names)}" for text, names in groups.items())


def on_parentheses(fits: Fits, show: str, stars: bool) -> list[str]:
    """Say what is in the parentheses, and what any stars mean."""
    errors = by_fit(fits, _kind_of_errors)
    source = "" if show == "se" else "95% confidence intervals from "
    methods = by_fit(fits, lambda fit: fit.method_title)
    notes = [
        f"Fitted by {methods}. In parentheses are {source}standard errors ({errors})."
    ]
    if any(fit.on_boundary.any() for fit in fits.values()):
        notes.append(
            "Where an estimate is on a boundary, the standard errors hold it there."
        )
    if stars:
        notes.append("* p < 0.05, ** p < 0.01, *** p < 0.001.")
        if not all(fit.has_z_test.all() for fit in fits.values()):
            is_ordinal = any(fit.observation.is_ordinal for fit in fits.values())
            untested = "Thresholds, and parameters" if is_ordinal else "Parameters"
            notes.append(
                f"{untested} that cannot be negative{',' * is_ordinal} are not tested."
            )
        if any(
            name.startswith(("random.corr", "cluster.corr"))
            for fit in fits.values()
            for name in fit.parametrization.names
        ):
            notes.append("Correlations of random effects are not tested.")
        if any(fit.structure.dependence_meaning == "angle" for fit in fits.values()):
            notes.append(
                "An angle of π/2 means no dependence, but angles are tested against 0."
            )
    return notes


def on_scales(
    fits: Fits, blocks: Sequence[str], ratios: Mapping[int, str], labeller: Labeller
) -> list[str]:
    """Say what each block models. `ratios` names the exponentiated means, by the fit's id."""

    def of_mean(fit: Estimates) -> str:
        name, link = labeller.of_code(fit.outcome_name), fit.problem.model.link
        if (responses := fit.spec.description.responses) and responses.is_wide:
            name = joined([labeller.of_code(str(each)) for each in responses.labels])
        if id(fit) in ratios:
            name += f", as {ratios[id(fit)].lower()}"
            if not fit.spec.description.is_ordinal:
                name += (
                    " (the intercept, or any levels that replace it, are not ratios)"
                )
        elif link is not None:
            name += f", with the {link_name(link)} link"
        if fit.is_subject_specific:
            return f"{name}, for a given subject"
        is_contrasted = any(other.is_subject_specific for other in fits.values())
        return name + ", averaged over the population" * is_contrasted

    def of_variance(fit: Estimates) -> str:
        is_t = Feature.T in fit.problem.features
        return fit.variance_meaning + (" on the scale of the t" if is_t else "")

    def of_dependence(fit: Estimates) -> str:
        kind = "latent " if fit.is_latent else ""
        reach = " of the previous visit" if fit.spec.description.most_steps == 1 else ""
        meaning, title = fit.structure.dependence_meaning, fit.structure.title
        # Under independence, only several responses have a correlation.
        is_other = title not in meaning and meaning not in title
        is_other &= fit.structure.name != "independence"
        groups = [labeller.of_variable(variable.name) for variable in fit.spec.groups]
        whose = f"for each {joined(groups)}, the " if groups else ""
        return f"{whose}{kind}{meaning}{reach}" + f" ({title})" * is_other

    def described(
        block: str, describe: Callable[[Estimates], str], fit: Estimates
    ) -> str | None:
        if not fit.problem.model.widths[block] and block not in fit.solution.curves:
            return None
        return describe(fit) + (
            " of the residuals" if fit.describes_residuals(block) else ""
        )

    def of_effects(fit: Estimates) -> str:
        if Feature.T not in fit.problem.features:
            return ""
        return (
            f"scales of a t with {fit.predictor.nu:.3g} df, which are less than its SDs"
        )

    scales = {
        "mean": of_mean,
        "variance": of_variance,
        "dependence": of_dependence,
        "random": of_effects,
    }
    return [
        f"{'Random effects' if block == 'random' else block.capitalize()}: {text}."
        for block in blocks
        if block in scales
        and (text := by_fit(fits, partial(described, block, scales[block])))
    ]


def on_coding(fits: Fits, blocks: Sequence[str], labeller: Labeller) -> list[str]:
    """Name the reference levels, and say if orthogonal polynomials differ between the fits."""
    references: dict[str, dict[str, None]] = {}
    bases: dict[tuple[str, str], list[Polynomial]] = {}
    for fit in fits.values():
        for block in fit.spec.components.keys() & set(blocks):
            learnt = fit.spec.components[block]
            for label in labeller.of_columns(learnt):
                for variable, level in label.references:
                    references.setdefault(variable, {})[level] = None
            for each in learnt.formula.expressions.values():
                if isinstance(each.transform, Polynomial) and not each.transform.raw:
                    bases.setdefault((block, each.arguments[0]), []).append(
                        each.transform
                    )
    notes = []
    # Where the fits have different references, each row names its own.
    shown = [
        f"{name}: {next(iter(levels))}"
        for name, levels in sorted(references.items())
        if len(levels) == 1
    ]
    if shown:
        notes.append(
            f"Reference level{'s' if len(shown) > 1 else ''}: {'; '.join(shown)}."
        )
    if not all(_are_alike(each[0], other) for each in bases.values() for other in each):
        notes.append(
            "Each fit has its own orthogonal polynomials, as the fits' rows differ."
        )
    return notes


def on_warnings(fits: Fits, has_intervals: bool) -> list[str]:
    """Repeat the fits' warnings and notes that matter to a reader, without their advice."""
    left_out = _REWORDED if has_intervals else (*_REWORDED, *_ON_ERRORS)
    rules = [
        rule for rule in RULES if rule.is_for_readers and rule.find not in left_out
    ]
    warned: dict[str, list[str]] = {}
    noted: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for remark in list_remarks(fit, rules):
            is_warning = (
                remark.category or remark.rule == fit_notes.after_selection.__name__
            )
            (warned if is_warning else noted).setdefault(remark.statement, []).append(
                name
            )
    if len(fits) == 1:
        return [*(f"Warning: {text}" for text in warned), *noted]
    return [
        *(f"Warning for {joined(names)}: {text}" for text, names in warned.items()),
        *(
            text if len(names) == len(fits) else f"In {joined(names)}: {text}"
            for text, names in noted.items()
        ),
    ]


def on_units(fits: Fits, labeller: Labeller) -> list[str]:
    """Say what is counted as a subject, and how rows were dropped, censored or weighted."""

    def subject(fit: Estimates) -> str | None:
        if not isinstance(groups := fit.spec.description.groups, SeveralColumns):
            return None
        return f"each combination of {joined(list(map(labeller.of_variable, groups)))}"

    def dropped(fit: Estimates) -> str | None:
        count, kind = fit.design.n_dropped, "value" if fit.spec.labels else "row"
        return f"{count:,} {kind}{'s' * (count > 1)}" if count else None

    def censored(fit: Estimates) -> str | None:
        sides = {"left": fit.design.stats.n_left, "right": fit.design.stats.n_right}
        counts = [f"{n:,} on the {side}" for side, n in sides.items() if n]
        return joined(counts) if counts else None

    def weights(fit: Estimates) -> str | None:
        column = fit.spec.description.weights
        is_given = column is not None and not fit.spec.description.has_trials
        return labeller.of_variable(column) if is_given else None

    return [
        f"{opening} {text}."
        for opening, describe in (
            ("A subject is", subject),
            ("Left out as incomplete:", dropped),
            ("Censored values:", censored),
            ("Weights:", weights),
        )
        if (text := by_fit(fits, describe))
    ]


def _kind_of_errors(fit: Estimates) -> str:
    if isinstance(fit.estimator, KenwardRogerEstimator):
        return f"{fit.estimator.title} for the mean, and model-based for the covariance"
    if fit.estimator.is_model_based:
        return fit.estimator.title.replace("naive", "model-based")
    n_clusters, title = fit.design.stats.n_clusters, fit.estimator.describe(fit.problem)
    return title + (f", over {n_clusters:,} clusters" if n_clusters else "")


def _are_alike(one: Polynomial, other: Polynomial) -> bool:
    degree = min(one.degree, other.degree)
    return bool(
        np.allclose(one.origin + one.centres[0], other.origin + other.centres[0])
        and np.allclose(one.scales[:degree], other.scales[:degree])
    )
