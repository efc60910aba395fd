"""The warnings about a fit."""

import ast
from collections.abc import Hashable
from functools import partial
from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    SpecificationWarning,
)

from jmcm.arguments import listing
from jmcm.core.panel import Panel
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.pairs import of_positions
from jmcm.design.spec import ModelSpec
from jmcm.formula.parsing import as_code
from jmcm.formula.scope import Variable
from jmcm.inference.diagnostics.advice import (
    as_binomial,
    leaving_out,
    takes_cluster_effects,
    takes_gaps,
)
from jmcm.inference.diagnostics.censored_cells import censored_cells
from jmcm.inference.estimates import Estimates
from jmcm.observations.integration.base import Integrated
from jmcm.observations.registry import MARGINS
from jmcm.solvers.likelihood.identification import absorbed_effects
from jmcm.solvers.problem import dependence_range
from jmcm.structures.correlation.base import DecayingCorrelation, ParametricCorrelation
from jmcm.structures.correlation.grouped import ungrouped

_FEWEST_ALIKE = 8  # subjects, whose rounded responses might agree by chance
_CLOSE_MAXIMUM = 2.0  # a gap in log-likelihood
_LARGE_WEIGHT, _LEAST_EFFECTIVE_SHARE = 50, 0.4

_LARGE_INTEGRATION_ERROR = 0.1
_MOST_UNMATCHED = 0.03  # as a share of the subjects who left

_KINDS = {
    k.__name__: k for k in (ConvergenceWarning, EstimationWarning, SpecificationWarning)
}


def find_warnings(estimates: Estimates) -> list[Warning]:
    """List the warnings. The summary repeats them."""
    if estimates.findings is not None:
        return [_KINDS[kind](text) for kind, text in estimates.findings.warning_texts]
    design, solution = estimates.design, estimates.solution
    fit_warnings: list[Warning] = []
    is_continuous = (
        estimates.observation.is_continuous
        and not design.stats.n_left + design.stats.n_right
    )
    constant = (
        (_constant_visit(design) or _copied_visit(design))
        if is_continuous
        else _constant_subjects(estimates)
    )
    if solution.failure:
        cause = constant or solution.failure
        fit_warnings.append(ConvergenceWarning(f"The fit did not converge: {cause}"))
    elif constant:
        fit_warnings.append(
            SpecificationWarning(f"No model here suits these data: {constant}")
        )
    fit_warnings += [
        SpecificationWarning(
            f"In {expression.name}, & and | bind more tightly than comparisons, as in Python. "
            "R would read it otherwise. Put each comparison in brackets."
        )
        for formula in design.spec.description.formulas
        for expression in (formula.response, *formula.expressions.values())
        if expression is not None and expression.is_ambiguous
    ]
    fit_warnings += _on_standard_errors(estimates) + _on_binary_response(estimates)
    fit_warnings += _on_dropout_weights(estimates) + _on_other_maxima(estimates)
    fit_warnings += _on_integration(estimates) + _on_censored_cells(estimates)
    if absorbed := absorbed_effects(estimates.problem):
        fit_warnings.append(SpecificationWarning(absorbed))
    fit_warnings += _bare_labels(design.spec)
    if "dependence" not in design.spec.components:
        return fit_warnings + _lost_digits(estimates) + _not_a_covariance(estimates)
    variables = design.spec.components["dependence"].formula.variables
    if Variable("pair", "pair") in variables and not design.is_marginal:
        other = leaving_out(["variance", "dependence"], "structure='unstructured'")
        advice = f"Use schedule=True, or {other}."
        fit_warnings.append(
            SpecificationWarning(
                "Some subjects skip a visit and return. The decomposition is of the visits "
                "that a subject has, so with such gaps 'pair' is not the unstructured "
                "covariance: a pair's coefficient means something else for them."
                + f" {advice}"
                * takes_gaps(estimates)
            )
        )
    if not solution.failure:
        span = dependence_range(design.panels, solution.predictor.block("dependence"))
        if text := estimates.structure.warning(*span):
            fit_warnings.append(EstimationWarning(text))
    return fit_warnings


def _on_standard_errors(estimates: Estimates) -> list[Warning]:
    stats, unit = estimates.design.stats, estimates.design.unit
    inestimable = estimates.uncertainty.inestimable
    n_params = estimates.freedom.sum() - (
        0 if inestimable is None else inestimable.shape[1]
    )
    if not estimates.estimator.is_model_based and stats.n_units <= n_params:
        other = ", or cov_type='naive'" * (estimates.problem.dropout is None)
        if stats.n_clusters and not estimates.spec.cluster_random:
            other = ", or cluster_random='1' with cov_type='naive'"
            other *= takes_cluster_effects(estimates)
        text = (
            f"Robust standard errors from {stats.n_units} {unit}s for {n_params:.4g} "
            f"parameters are unreliable, as they need more {unit}s than parameters. Use a "
            f"smaller model{other}."
        )
    elif (
        estimates.estimator.is_model_based
        and stats.n_clusters
        and not estimates.spec.cluster_random
    ):
        sandwich = "bias_reduced" if estimates.problem.model.is_direct else "robust"
        other = ", or add cluster_random='1'" * takes_cluster_effects(estimates)
        text = (
            f"With cov_type={estimates.cov_type!r} the standard errors ignore the clusters, "
            "because the model has no random effect of them. "
            f"Use cov_type={sandwich!r}{other}."
        )
    else:
        return []
    return [EstimationWarning(text)]


def _on_binary_response(estimates: Estimates) -> list[Warning]:
    stats = estimates.design.stats
    ends = stats.response_low, stats.response_high
    if estimates.observation.is_declared or ends != (0, 1):
        return []
    if not all(estimates.design.panels.collect(_is_binary)):
        return []
    advice = as_binomial(estimates)
    advice = advice if advice.startswith("leave out") else f"use {advice}"
    keep = ', or family="gaussian" to keep this model'
    return [
        SpecificationWarning(
            f"The response {estimates.response_name} is only 0 and 1, but is fitted as "
            f"continuous. {advice[0].upper()}{advice[1:]}{keep}."
        )
    ]


def _is_binary(panel: Panel) -> bool:
    return bool(np.isin(panel.response, (0, 1)).all())


def _on_integration(estimates: Estimates) -> list[Warning]:
    ending, observation = estimates.solution.ending, estimates.observation
    if ending.integration_error <= _LARGE_INTEGRATION_ERROR or not isinstance(
        observation, Integrated
    ):
        return []
    return [
        EstimationWarning(
            "The log-likelihood is integrated only to within "
            f"{ending.integration_error:.2g}, with "
            f"{observation.option}={ending.resolution}. Before you compare fits, raise it "
            f"in fit({observation.option}=...)."
        )
    ]


def _on_censored_cells(estimates: Estimates) -> list[Warning]:
    design = estimates.design
    if not design.stats.n_left + design.stats.n_right:
        return []
    cells = censored_cells(design) if design.panels.is_local else []
    mean = estimates.parametrization.slice_of("mean")
    infinite = list(
        compress(estimates.parametrization.names[mean], estimates.on_boundary[mean])
    )
    if not (cells or infinite):
        return []
    where = f"with {'; '.join(cells[:3])}" if cells else "in some cell of the design"
    effect = (
        f"The estimate of {listing(infinite, 4)} is infinite, so merge that cell with another"
        if infinite
        else "The mean there rests on the model's form"
    )
    return [SpecificationWarning(f"Every row {where} is censored. {effect}.")]


def _on_other_maxima(estimates: Estimates) -> list[Warning]:
    """Warn if a second maximum is nearly as likely, or says something else of the mean."""
    ending = estimates.solution.ending
    if ending.gaps is None or ending.runner_up is None:
        return []
    parametrization, gap = estimates.parametrization, ending.gaps[0]
    mean = parametrization.slice_of("mean")
    moves = np.abs(
        parametrization.report(ending.runner_up)[0][mean] - estimates.values[mean]
    )
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(moves / np.sqrt(estimates.covariance().diagonal()[mean]))
    text = f"The likelihood has another maximum, {gap:.2f} lower"
    if moves.max(initial=0) > 1:
        name = parametrization.names[mean][moves.argmax()]
        text += f", at which {name} differs by {moves.max():.1f} standard errors"
    elif gap > _CLOSE_MAXIMUM:
        return []
    return [
        SpecificationWarning(
            f"{text}. The usual cause is a mean that is too simple, whose bias the "
            "covariance absorbs, so try a more flexible mean. Random effects can also "
            "compete with a formula for the dependence."
        )
    ]


def _on_dropout_weights(estimates: Estimates) -> list[Warning]:
    data, ending = estimates.problem.dropout, estimates.solution.ending
    if data is None:
        return []
    found: list[Warning] = []
    observation = estimates.observation
    has_likelihood = observation.is_continuous or observation.name in MARGINS
    instead = "a likelihood fit" + " of a transformed response" * (not has_likelihood)
    if data.dropped:
        coding = " Here previous is 1 for the event, and otherwise 0."
        found.append(
            SpecificationWarning(
                f"The dropout model has lost {listing(data.dropped)}: on the visits at which "
                "subjects could leave, each is constant or aliased with other terms. The "
                "weights do not correct for it."
                + coding
                * bool(estimates.spec.outcomes)
            )
        )
    if ending.n_unmatched > _MOST_UNMATCHED * ending.n_dropouts:
        found.append(
            EstimationWarning(
                f"Staying is separated, or nearly so, in the dropout model: "
                f"{ending.n_unmatched} of the {ending.n_dropouts} subjects who left "
                "had almost no chance of staying, as when subjects leave by a rule. No "
                "weights can stand in for them, so the estimates remain biased. "
                f"Use {instead}."
            )
        )
    largest, effective = ending.weight_range[1], ending.effective_share
    if largest >= _LARGE_WEIGHT or effective <= _LEAST_EFFECTIVE_SHARE:
        found.append(
            EstimationWarning(
                f"A few dropout weights dominate the fit: the largest is {largest:.3g}, and "
                f"at some visit the subjects count as {effective:.0%} as many equally "
                "weighted ones. The estimates are unstable and their standard errors too "
                f"small. Simplify the dropout model, or use {instead}."
            )
        )
    return found


def _constant_subjects(estimates: Estimates) -> str | None:
    """Describe a binary or ordinal response that never changes within a subject."""
    observation, widths = estimates.observation, estimates.problem.model.widths
    if not (
        estimates.is_latent
        and (observation.is_binomial or observation.is_ordinal)
        and widths["dependence"] + widths["random"]
    ) or any(estimates.design.panels.collect(_changes_within)):
        return None
    return (
        f"no subject has two different values of {estimates.response_name}, so the dependence "
        "has no finite estimate. Fit one row for each subject, with structure='independence' "
        "and no random effects."
    )


def _changes_within(panel: Panel) -> bool:
    """Return True if some subject has two outcomes, in its rows or in their trials."""
    first = panel.response[panel.starts].repeat(panel.sizes)
    is_share = panel.weights is not None and (panel.response % 1).any()
    return bool(is_share or (panel.response != first).any())


def _constant_visit(design: Design) -> str | None:
    """Describe a visit, of most subjects, at which the response never varies."""
    found = set.intersection(*design.panels.collect(_constant_times))
    if not found or design.stats.n_subjects < _FEWEST_ALIKE:
        return None
    time, value = min(found)
    (visit,) = design.spec.scale.to_labels(np.array([time]))
    return (
        f"the response is {value:g} in every row with {design.spec.scale.name} = {visit}, "
        "so it has no variance there, and the likelihood is unbounded. If it is a change "
        "from baseline, drop the baseline rows."
    )


def _constant_times(panel: Panel) -> set[tuple[float, float]]:
    order = np.argsort(panel.time)
    times, responses = panel.time[order], panel.response[order]
    (starts,) = np.append(True, times[1:] != times[:-1]).nonzero()
    is_common = 2 * (np.append(starts[1:], len(times)) - starts) > len(panel.sizes)
    low, high = (f.reduceat(responses, starts) for f in (np.minimum, np.maximum))
    found = starts[is_common & (low == high)]
    return set(zip(times[found], responses[found], strict=True))


def _copied_visit(design: Design) -> str | None:
    """Describe a visit, of most subjects, at which the response equals a covariate."""
    names = design.spec.description.mean.columns
    found = set.intersection(
        *design.visits.collect(partial(_copied_times, names), design.panels)
    )
    if not found or design.stats.n_subjects < _FEWEST_ALIKE:
        return None
    time, column = min(found)
    (visit,) = design.spec.scale.to_labels(np.array([time]))
    return (
        f"the response equals {names[column]!r} in every row with {design.spec.scale.name} = "
        f"{visit}, so the mean can fit those rows exactly. If that covariate is the baseline "
        "value, drop the baseline rows."
    )


def _copied_times(
    names: list[Hashable], visits: Visits, panel: Panel
) -> set[tuple[float, int]]:
    found = set()
    for k, name in enumerate(names):
        column = visits.table.columns[name]
        if column.dtype.kind == "f":
            is_equal = np.isclose(
                column[visits.order], panel.response, rtol=1e-6, atol=0
            )
            times, counts = np.unique(panel.time[is_equal], return_counts=True)
            for time in times[2 * counts > len(panel.sizes)]:
                if is_equal[panel.time == time].all():
                    found.add((time, k))
    return found


def _bare_labels(spec: ModelSpec) -> list[Warning]:
    time, labels = spec.scale.name, spec.scale.labels
    is_bare = any(
        isinstance(expression.tree, ast.Name)
        and expression.variables[:1] == [Variable(time)]
        for formula in spec.description.formulas
        for expression in formula.expressions.values()
    )
    if labels is None or spec.scale.is_nominal or not is_bare:
        return []
    code = as_code(time)
    return [
        SpecificationWarning(
            f"{time!r} is the time column and an ordered categorical, so in a formula it "
            f"is a straight line in the positions 1, 2, ... For an effect of each visit "
            f"write C({code}); if the line is meant, write I({code})."
        )
    ]


def _not_a_covariance(estimates: Estimates) -> list[Warning]:
    """Warn if the schedule's covariance is indefinite, although each subject's part is not."""
    structure, solution = estimates.structure, estimates.solution
    if not estimates.spec.requirements.implies_schedule or solution.failure:
        return []
    assert isinstance(structure, ParametricCorrelation)
    for code, together in enumerate(estimates.design.together):
        later, earlier = np.tril_indices(len(together), -1)
        pairs = [
            of_positions(structure.pair_variable, later, earlier),
            code + 0 * later,
        ]
        matrix = np.eye(len(together))
        params = solution.predictor.block("dependence")
        matrix[later, earlier] = structure.at_pairs(np.array(pairs), params)[0]
        if not np.isnan(matrix).any() and np.linalg.eigvalsh(matrix)[0] <= 0:
            return [
                EstimationWarning(
                    "The fitted covariance is positive definite for each subject's visits, "
                    "but not for the whole schedule, which too few subjects attend. "
                    "Consider a simpler structure."
                )
            ]
    return []


def _lost_digits(estimates: Estimates) -> list[Warning]:
    if not isinstance(ungrouped(estimates.structure), DecayingCorrelation):
        return []
    is_rho = [
        name.startswith("dependence.rho") for name in estimates.parametrization.names
    ]
    rho = estimates.values[np.array(is_rho, dtype=bool) & ~estimates.on_boundary]
    if ((rho > 1e-290) & (rho < 1 - 1e-13)).all():
        return []
    return [
        EstimationWarning(
            "rho, the correlation at one unit of time, rounds to 0 or 1. The fit is "
            "sound, but to read rho use a unit nearer to the spacing of the visits."
        )
    ]
