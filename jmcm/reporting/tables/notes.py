"""The remarks under a summary."""

from itertools import compress

import numpy as np

from jmcm.arguments import listing
from jmcm.data.frames import RowOrder
from jmcm.inference.diagnostics.advice import Advice, takes_gaps
from jmcm.inference.diagnostics.checks import DROPOUT, check_covariance
from jmcm.inference.estimates import Estimates
from jmcm.inference.smoothing import smoothing_names
from jmcm.inference.standard_errors.uncertainty import effective_units
from jmcm.observations.traits import Feature, UnsupportedError
from jmcm.solvers.likelihood.risk import has_narrow_maxima
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.grouped import ungrouped

_FEW_SUBJECTS = 50
_FEW_EFFECTIVE = 12

_MANY_SKIPPING = 0.15


def list_notes(estimates: Estimates) -> list[str]:
    """Say what a reader of the tables should know."""
    if estimates.findings is not None:
        return estimates.findings.notes
    notes, uncertainty, solution = [], estimates.uncertainty, estimates.solution
    if estimates.on_boundary.any():
        names = np.array(estimates.parametrization.names)[estimates.on_boundary]
        notes.append(
            f"On the boundary of the parameter space, or undetermined there: "
            f"{', '.join(names)}. The other standard errors take these as known."
        )
    if uncertainty.has_inestimable and solution.ending.flat is None:
        notes.append(not_estimable_note(estimates))
    is_exact = (estimates.sd == 0) & ~estimates.problem.penalties.any(axis=0)
    if exact := list(compress(estimates.parametrization.names, is_exact)):
        notes.append(
            f"The model fixes {listing(exact, 4)} exactly, as a saturated binary model fixes "
            "its dispersion, so there is no standard error and no test."
        )
    at_zero = estimates.on_boundary[
        estimates.parametrization.slice_of("dependence")
    ].any()
    if at_zero and isinstance(ungrouped(estimates.structure), AR1):
        other = " If neighbours may be, use structure='ar'."
        takes_ar = estimates.design.grid is not None and not solution.curves
        notes.append("rho^lag cannot be negative." + other * takes_ar)
    if dropped := estimates.spec.components["mean"].aliases.names:
        notes.append(
            f"Dropped from the mean as aliased: {listing(dropped)}. The meaning of the "
            "other coefficients may depend on that choice; marginal means do not."
        )
    problem = solution.problem
    if (gaps := solution.ending.gaps) is not None:
        notes.append(
            f"The search met {len(gaps) + 1} distinct maxima of the likelihood. This is the "
            f"highest, and the next is {gaps[0]:.2f} lower. fit(starts=50) searches more "
            "widely."
        )
    elif estimates.method.can_search(problem) and has_narrow_maxima(problem.model):
        notes.append(
            "With random slopes beside a dependence formula, the likelihood can have narrow "
            "maxima that the search misses. fit(starts=200) searches more widely."
        )
    notes += _on_visits(estimates)
    notes += _on_equations(estimates)
    if solution.ending.is_held is not None:
        notes.append("Tests of penalized terms are approximate.")
        if held := list(
            compress(smoothing_names(estimates.design), solution.ending.is_held)
        ):
            notes.append(
                f"The smoothing of {listing(held)} is held above the criterion's choice, at "
                "which the fit has no maximum: a variance collapses where the rows are few."
            )
    for (component, term), orders in estimates.spec.difference_orders.items():
        if set(orders) != {2}:
            notes.append(f"{component}.{term} has difference order {listing(orders)}.")
    notes += [
        f"The envelope of dependence.{term} is: {each}."
        for term, each in estimates.spec.envelopes.items()
    ]
    for component, curve in solution.curves.items():
        is_chosen = solution.ending.bandwidth_scores[component] is not None
        notes.append(
            f"The {component}'s kernel is {curve.smoother.shape}, with bandwidth "
            f"{curve.smoother.bandwidth:.4g}"
            + (" by cross-validation." if is_chosen else ".")
        )
    takes_variance_as_known = "variance" in solution.curves and (
        estimates.cov_type == "naive"
        or (estimates.cov_type == "robust" and not solution.ending.iterate)
    )
    if takes_variance_as_known and estimates.structure.param_names:
        notes.append(
            "The correlation's standard errors take the variance curve as known, and are "
            "too small if the correlation is strong. "
            "cov_type='bias_reduced' allows for that."
        )
    if uncertainty.satterthwaite is not None:
        whose = (
            "Kenward-Roger"
            if estimates.cov_type == "kenward_roger"
            else "Satterthwaite"
        )
        notes.append(f"The mean's tests use {whose} degrees of freedom.")
    elif uncertainty.use_t:
        notes.append(
            f"Tests use t and F distributions, on {uncertainty.df:g} degrees of freedom."
        )
    elif estimates.design.stats.n_units < _FEW_SUBJECTS and not problem.model.is_direct:
        notes.append(
            f"With few {estimates.design.unit}s these intervals tend to be too short. Consider "
            "bootstrap()."
        )
    elif estimates.design.stats.n_units < _FEW_SUBJECTS:
        has_reml = (
            estimates.method.has_ratio_test
            and not estimates.problem.features & {Feature.LINK, Feature.T}
            and estimates.design.unit == "subject"
        )
        other = ", or method='reml' with cov_type='naive'" if has_reml else ""
        notes.append(
            f"With few {estimates.design.unit}s these intervals tend to be too short. Consider "
            f"cov_type='bias_reduced'{other}."
        )
    return notes + _carried_by_few(estimates) + _failed_checks(estimates)


def not_estimable_note(estimates: Estimates) -> str:
    """Explain the standard errors that are missing."""
    if estimates.solution.ending.flat is not None:
        return (
            "A value has no standard error if it involves an estimate that is infinite."
        )
    return (
        f"A value has no standard error if it involves what one {estimates.design.unit} alone "
        f"determines, such as that {estimates.design.unit}'s own effect."
    )


def _on_equations(estimates: Estimates) -> list[str]:
    if not estimates.is_by_equations:
        return []
    if not np.isnan(estimates.llf):
        return ["The log-likelihood, AIC and BIC are Gaussian working values."]
    notes = [
        "There is no likelihood. The pseudo-BIC is that of a normal with the fitted moments."
    ]
    if Feature.DROPOUT in estimates.problem.features:
        notes.append(
            "The covariance is a working one, fitted to the attended rows without weights."
        )
    if estimates.estimator.is_model_based:
        notes.append(
            "The dispersion and the dependence keep their robust standard errors."
        )
    return notes


def _failed_checks(estimates: Estimates) -> list[str]:
    if estimates.solution.failure or not estimates.design.panels.is_local:
        return []
    try:
        checks = check_covariance(estimates)
    except UnsupportedError:
        return []
    gross = {name: row for name, row in checks.items() if row.is_gross}
    notes = []
    if leaving := gross.pop(DROPOUT, None):
        notes.append(
            "Leaving the study depends on earlier responses, which biases this fit. Advice: "
            f"{leaving.advise()}."
        )
    if not gross:
        return notes
    worst = min(gross, key=lambda name: gross[name].pvalue)
    # A summary may be shared, so it names no subject.
    advice = (
        Advice(estimates).tails()
        if worst == "outlying subjects"
        else gross[worst].advise()
    )
    search = ", and jmcm.select_covariance" * (estimates.spec.scale.name != RowOrder())
    return [
        *notes,
        f"The covariance model fits badly ({'; '.join(gross)}). Advice: {advice}. "
        f"See check(){search}.",
    ]


def _carried_by_few(estimates: Estimates) -> list[str]:
    is_known = estimates.problem.model.is_direct and not estimates.solution.failure
    if estimates.cov_type != "robust" or not is_known:
        return []
    shown = np.array(
        [
            estimates.parametrization.slice_of(name).start + column
            for name, learnt in estimates.spec.components.items()
            for column, term in enumerate(learnt.terms)
            if term not in learnt.smooth_terms
        ],
        dtype=int,
    )
    counts = effective_units(estimates.solution, estimates.jacobian[shown])
    # Where all the subjects are few, the note above has said so.
    is_few = counts < min(_FEW_EFFECTIVE, estimates.design.stats.n_units / 2)
    if not is_few.any():
        return []
    names = [estimates.parametrization.names[place] for place in shown[is_few]]
    return [
        f"A few {estimates.design.unit}s carry the robust standard errors of "
        f"{listing(names, 4)} (in effect as few as {counts.min():.0f}), so these are too "
        "small. Use cov_type='bias_reduced'."
    ]


def _on_visits(estimates: Estimates) -> list[str]:
    design = estimates.design
    spec, n_subjects = design.spec, design.stats.n_subjects
    if design.grid is None:
        return []
    if not design.is_marginal and design.n_skipping >= _MANY_SKIPPING * n_subjects:
        return [
            f"{design.n_skipping} of {n_subjects} subjects skip a visit and return, so this "
            "fit describes no one covariance."
            + " With schedule=True it would."
            * takes_gaps(estimates)
        ]
    if not spec.requirements.owns_variances:
        return []
    later, earlier = np.nonzero(np.tril(design.together.min(axis=0) == 0, -1))
    labels = design.grid.labels
    apart = [
        f"{labels[k]} and {labels[j]}"  # type: ignore[call-overload]
        for j, k in zip(later, earlier, strict=True)
    ]
    who = "subject of some group" if spec.groups else "subject"
    text = f"No {who} attends both of {listing(apart, 4)}, so that covariance is NaN."
    return [text] * bool(apart)
