"""What a fit warns of. `rules.py` gives each function here its class and its place."""

import ast
from collections.abc import Hashable, Iterator
from functools import partial
from itertools import compress

import numpy as np

from jmcm.arguments import listing, quote
from jmcm.core.panel import Panel
from jmcm.data.visits import Visits
from jmcm.design.design import Design
from jmcm.design.pairs import of_positions
from jmcm.formula.parsing import as_code
from jmcm.formula.scope import Variable
from jmcm.inference.diagnostics.advice import (
    as_binomial,
    leaving_out,
    takes_cluster_effects,
    takes_gaps,
)
from jmcm.inference.diagnostics.censored_cells import censored_cells
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.estimates import Estimates
from jmcm.inference.smoothing import held_smoothing
from jmcm.observations.integration.base import Integrated
from jmcm.observations.registry import MARGINS
from jmcm.solvers.likelihood.identification import ON_ABSORBED_EFFECTS, absorbed_effects
from jmcm.solvers.problem import dependence_range
from jmcm.solvers.solution import Predictor
from jmcm.structures.correlation.base import DecayingCorrelation, ParametricCorrelation
from jmcm.typing import Array

_FEWEST_ALIKE = 8  # subjects, whose rounded responses might agree by chance
_CLOSE_MAXIMUM = 2.0  # a gap in log-likelihood
_LARGE_WEIGHT, _LEAST_EFFECTIVE_SHARE = 50, 0.4

_LARGE_INTEGRATION_ERROR = 0.1
_VAST_EFFECTS = 30  # their variance, as a multiple of that of the latent noise
_MOST_UNMATCHED = 0.03  # as a share of the subjects who left


def no_convergence(estimates: Estimates) -> Iterator[Remark]:
    """Warn that the fit did not converge, and give the likely cause."""
    if failure := estimates.solution.failure:
        cause = _degeneracy(estimates) or failure
        yield Remark("The fit did not converge.", cause, joint=": ")


def degenerate_data(estimates: Estimates) -> Iterator[Remark]:
    """Warn of a fit that converged although its likelihood has no maximum."""
    if not estimates.solution.failure and (cause := _degeneracy(estimates)):
        yield Remark("No model here suits these data.", cause, joint=": ")


def ambiguous_operators(estimates: Estimates) -> Iterator[Remark]:
    """Warn of an expression that R would read differently."""
    description = estimates.spec.description
    expressions = [
        expression
        for formula in description.formulas
        for expression in (formula.response, *formula.expressions.values())
    ]
    expressions += description.responses.expressions if description.responses else ()
    for expression in expressions:
        if expression is not None and expression.is_ambiguous:
            yield Remark(
                f"In {expression.name}, & and | bind more tightly than comparisons, as in "
                "Python. R would read it otherwise.",
                "Put each comparison in brackets.",
            )


def unsound_errors(estimates: Estimates) -> Iterator[Remark]:
    """Warn of a sandwich from too few units, or of naive errors that ignore the clusters."""
    stats, unit = estimates.design.stats, estimates.design.unit
    inestimable = estimates.uncertainty.inestimable
    n_params = estimates.freedom.sum() - (
        0 if inestimable is None else inestimable.shape[1]
    )
    lacks_cluster_effects = stats.n_clusters and not estimates.spec.cluster_random
    other = ""
    if not estimates.estimator.is_model_based and stats.n_units <= n_params:
        if lacks_cluster_effects:
            if takes_cluster_effects(estimates):
                other = ", or cluster_random='1' with cov_type='naive'"
        elif estimates.problem.dropout is None:
            other = ", or cov_type='naive'"
        yield Remark(
            f"Robust standard errors from {stats.n_units} {unit}s for {n_params:.4g} "
            f"parameters are unreliable, as they need more {unit}s than parameters.",
            f"Use a smaller model{other}.",
        )
    elif estimates.estimator.is_model_based and lacks_cluster_effects:
        if takes_cluster_effects(estimates):
            other = ", or add cluster_random='1'"
        yield Remark(
            f"With cov_type={estimates.cov_type!r} the standard errors ignore the clusters, "
            "because the model has no random effect of them.",
            f"Use cov_type='bias_reduced'{other}.",
        )


def binary_response(estimates: Estimates) -> Iterator[Remark]:
    """Warn of a binary response that is fitted as normal by default."""
    stats = estimates.design.stats
    ends = stats.response_low, stats.response_high
    if estimates.observation.is_declared or not (
        estimates.spec.labels or ends == (0, 1)
    ):
        return
    count = partial(_count_not_binary, estimates.spec.n_responses)
    is_binary = np.sum(estimates.design.panels.collect(count), axis=0) == 0
    if names := list(compress(estimates.spec.labels, is_binary)):
        yield Remark(
            f"The response {listing(names)} is only 0 and 1, but is fitted as continuous.",
            'Fit it on its own with family="binomial", or use family="gaussian" to keep this '
            "model.",
        )
    elif is_binary.all():
        advice = as_binomial(estimates)
        yield Remark(
            f"The response {estimates.response_name} is only 0 and 1, but is fitted as "
            "continuous.",
            f'{advice[0].upper()}{advice[1:]}, or family="gaussian" to keep this model.',
        )


def lost_dropout_terms(estimates: Estimates) -> Iterator[Remark]:
    """Warn of terms that the dropout model could not estimate."""
    data = estimates.problem.dropout
    if data is not None and data.dropped:
        coding = "Here previous is 1 for the event, and otherwise 0."
        yield Remark(
            f"The dropout model has lost {listing(data.dropped)}: on the visits at which "
            "subjects could leave, each is constant or aliased with other terms. The "
            "weights do not correct for it.",
            coding if estimates.spec.outcomes else "",
        )


def separated_dropout(estimates: Estimates) -> Iterator[Remark]:
    """Warn of separation in the dropout model."""
    ending = estimates.solution.ending
    if ending.n_unmatched > _MOST_UNMATCHED * ending.n_dropouts:
        yield Remark(
            "The dropout model shows separation, or nearly so: "
            f"{ending.n_unmatched} of the {ending.n_dropouts} subjects who left "
            "had almost no chance of staying, as when subjects leave by a rule. No "
            "weights can stand in for them, so the estimates remain biased.",
            f"Use {_instead_of_weights(estimates)}.",
        )


def dominant_weights(estimates: Estimates) -> Iterator[Remark]:
    """Warn of extreme inverse probability weights."""
    ending = estimates.solution.ending
    largest, effective = ending.weight_range[1], ending.effective_share
    if largest >= _LARGE_WEIGHT or effective <= _LEAST_EFFECTIVE_SHARE:
        yield Remark(
            f"A few dropout weights dominate the fit: the largest is {largest:.3g}, and "
            f"at some visit the subjects count as {effective:.0%} as many equally "
            "weighted ones. The estimates are unstable and their standard errors too small.",
            f"Simplify the dropout model, or use {_instead_of_weights(estimates)}.",
        )


def close_maximum(estimates: Estimates) -> Iterator[Remark]:
    """Warn if a second maximum is nearly as likely, or says something else of the mean."""
    ending = estimates.solution.ending
    if ending.gaps is None or ending.runner_up is None:
        return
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
        return
    yield Remark(
        f"{text}.",
        "The usual cause is a mean that is too simple, whose bias the covariance absorbs, so "
        "try a more flexible mean. Random effects can also compete with a formula for the "
        "dependence.",
    )


def held_mean(estimates: Estimates) -> Iterator[Remark]:
    """Warn if a curve of the mean is smoother than its criterion asks."""
    if held := [name for name in held_smoothing(estimates) if name.startswith("mean.")]:
        yield Remark(
            f"The smoothing of {listing(held)} is held above the criterion's choice, at which "
            "the fit has no maximum. The mean may be much too smooth, and the other estimates "
            "and BIC depend on that.",
            "Simplify the covariance, or try smaller values in smoothing=.",
        )


def rough_integration(estimates: Estimates) -> Iterator[Remark]:
    """Warn of a large error in an integrated log-likelihood."""
    ending, observation = estimates.solution.ending, estimates.observation
    error = ending.integration_error
    if isinstance(observation, Integrated) and not error <= _LARGE_INTEGRATION_ERROR:
        yield Remark(
            f"The log-likelihood is integrated only to within about {error:.2g}, with "
            f"{observation.option}={ending.resolution}.",
            f"Before you compare fits, raise it in fit({observation.option}=...).",
        )


def separated_within_subjects(estimates: Estimates) -> Iterator[Remark]:
    """Warn of random effects so large that the response has almost no noise of its own."""
    observation, predictor = estimates.observation, estimates.predictor
    has_classes = observation.is_binomial or observation.is_ordinal
    if (
        not (observation.has_effects_in_link and has_classes)
        or estimates.solution.failure
    ):
        return
    sd = min(estimates.design.panels.collect(partial(_typical_effect, predictor)))
    noise = observation.noise_variance(np.ones(1), np.zeros(1)).item()
    if sd**2 > _VAST_EFFECTS * noise and not _degeneracy(estimates):
        yield Remark(
            f"The random effects have a standard deviation of {sd:.3g}, so the responses are "
            "nearly separated within subjects. The likelihood may have no finite maximum, and "
            "the estimates and their intervals may mean nothing.",
            "Use a GEE, or drop a term that orders each subject's responses.",
        )


def wholly_censored(estimates: Estimates) -> Iterator[Remark]:
    """Warn of a cell of the design in which every row is censored."""
    design = estimates.design
    if not estimates.is_censored:
        return
    cells = censored_cells(design) if design.panels.is_local else []
    mean = estimates.parametrization.slice_of("mean")
    infinite = list(
        compress(estimates.parametrization.names[mean], estimates.on_boundary[mean])
    )
    where = f"with {'; '.join(cells[:3])}" if cells else "in some cell of the design"
    if infinite:
        yield Remark(
            f"Every row {where} is censored. The estimate of {listing(infinite, 4)} is "
            "infinite.",
            "merge that cell with another.",
            joint=", so ",
        )
    elif cells:
        yield Remark(
            f"Every row {where} is censored. The mean there rests on the model's form."
        )


def absorbed_variance(estimates: Estimates) -> Iterator[Remark]:
    """Warn of random effects that the fixed effects already reproduce."""
    if absorbed := absorbed_effects(estimates.problem):
        yield Remark(absorbed, ON_ABSORBED_EFFECTS)


def bare_labels(estimates: Estimates) -> Iterator[Remark]:
    """Warn of an ordered time that a formula takes as a straight line."""
    spec = estimates.spec
    time, labels = spec.scale.name, spec.scale.labels
    is_bare = any(
        isinstance(expression.tree, ast.Name)
        and expression.variables[:1] == [Variable(time)]
        for formula in spec.description.formulas
        for expression in formula.expressions.values()
    )
    if labels is None or spec.scale.is_nominal or not is_bare:
        return
    code = as_code(time)
    yield Remark(
        f"{time!r} is the time column and an ordered categorical, so in a formula it "
        f"is a straight line in the positions 1, 2, ...",
        f"For an effect of each visit write C({code}); if the line is meant, write I({code}).",
    )


def not_a_covariance(estimates: Estimates) -> Iterator[Remark]:
    """Warn if the schedule's covariance is indefinite, although each subject's part is not."""
    structure, solution = estimates.structure, estimates.solution
    if "dependence" in estimates.spec.components:
        return
    if not estimates.spec.requirements.implies_schedule or solution.failure:
        return
    assert isinstance(structure, ParametricCorrelation)
    design, of_responses = estimates.design, [0] * bool(estimates.spec.labels)
    is_stacked = estimates.spec.requirements.pair_variable == "stacked cell"
    # A Kronecker product is definite if the correlation of one response's visits is.
    for code, together in enumerate(
        design.responses_together if is_stacked else design.together
    ):
        later, earlier = np.tril_indices(len(together), -1)
        pairs = np.broadcast_arrays(
            of_positions(structure.pair_variable, later, earlier), *of_responses, code
        )
        matrix = np.eye(len(together))
        params = solution.predictor.block("dependence")
        matrix[later, earlier] = structure.at_pairs(np.array(pairs), params)[0]
        if not np.isnan(matrix).any() and np.linalg.eigvalsh(matrix)[0] <= 0:
            yield Remark(
                "The fitted covariance is positive definite for each subject's visits, "
                "but not for the whole schedule, which too few subjects attend.",
                "Consider a simpler structure.",
            )
            return


def lost_digits(estimates: Estimates) -> Iterator[Remark]:
    """Warn if the unit of time makes rho round to 0 or 1."""
    if "dependence" in estimates.spec.components:
        return
    if not isinstance(estimates.structure.plain, DecayingCorrelation):
        return
    is_rho = [
        name.startswith("dependence.rho") for name in estimates.parametrization.names
    ]
    rho = estimates.values[np.array(is_rho, dtype=bool) & ~estimates.on_boundary]
    if ((rho > 1e-290) & (rho < 1 - 1e-13)).all():
        return
    yield Remark(
        "rho, the correlation at one unit of time, rounds to 0 or 1. The fit is sound.",
        "to read rho use a unit nearer to the spacing of the visits.",
        joint=", but ",
    )


def pairs_with_gaps(estimates: Estimates) -> Iterator[Remark]:
    """Warn that ``pair`` is not the unstructured covariance if visits are skipped."""
    dependence = estimates.spec.components.get("dependence")
    if (
        dependence is None
        or Variable("pair", "pair") not in dependence.formula.variables
    ):
        return
    if not estimates.design.is_marginal:
        other = leaving_out(["variance", "dependence"], "structure='unstructured'")
        yield Remark(
            f"Some subjects {estimates.design.skipping_words}. The decomposition is of "
            "the visits that a subject has, so with such gaps 'pair' is not the "
            "unstructured covariance: a pair's coefficient means something else for them.",
            f"Use schedule=True, or {other}." if takes_gaps(estimates) else "",
        )


def dependence_out_of_range(estimates: Estimates) -> Iterator[Remark]:
    """Pass on the structure's own warning about its fitted dependence."""
    design, solution = estimates.design, estimates.solution
    if "dependence" in design.spec.components and not solution.failure:
        span = dependence_range(design.panels, solution.predictor.block("dependence"))
        if text := estimates.structure.warning(*span):
            yield Remark(text)


def _typical_effect(predictor: Predictor, panel: Panel) -> float:
    return float(np.median(predictor.effects_sd(panel.effects_design)))


def _count_not_binary(n_responses: int, panel: Panel) -> Array:
    is_other = ~np.isin(panel.response, (0, 1))
    return np.array([is_other[_rows_of(k, panel)].sum() for k in range(n_responses)])


def _rows_of(code: int, panel: Panel) -> Array | slice:
    """Pick the rows of one of several responses, or else all."""
    return slice(None) if panel.which is None else panel.which == code


def _instead_of_weights(estimates: Estimates) -> str:
    observation = estimates.observation
    if observation.is_continuous or observation.name in MARGINS:
        return "a likelihood fit"
    return "a likelihood fit of a transformed response"


def _degeneracy(estimates: Estimates) -> str | None:
    """Describe anything in the responses that leaves every likelihood without a maximum."""
    design = estimates.design
    if estimates.observation.is_continuous and not estimates.is_censored:
        names = [f"the response {quote(label)}" for label in design.spec.labels]
        causes = (
            describe(design, code, name)
            for describe in (_constant_visit, _copied_visit)
            for code, name in enumerate(names or ["the response"])
        )
        return next(filter(None, causes), None)
    return _constant_subjects(estimates)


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


def _constant_visit(design: Design, code: int, name: str) -> str | None:
    """Describe a visit, of most subjects, at which the response never varies."""
    found = set.intersection(*design.panels.collect(partial(_constant_times, code)))
    if not found or design.stats.n_subjects < _FEWEST_ALIKE:
        return None
    time, value = min(found)
    (visit,) = design.spec.scale.to_labels(np.array([time]))
    return (
        f"{name} is {value:g} in every row with {design.spec.scale.name} = {visit}, "
        "so it has no variance there, and the likelihood is unbounded. If it is a change "
        "from baseline, drop the baseline rows."
    )


def _constant_times(code: int, panel: Panel) -> set[tuple[float, float]]:
    rows = np.arange(len(panel.time))[_rows_of(code, panel)]
    if not len(rows):
        return set()
    order = rows[np.argsort(panel.time[rows])]
    times, responses = panel.time[order], panel.response[order]
    (starts,) = np.append(True, times[1:] != times[:-1]).nonzero()
    is_common = 2 * (np.append(starts[1:], len(times)) - starts) > len(panel.sizes)
    low, high = (f.reduceat(responses, starts) for f in (np.minimum, np.maximum))
    found = starts[is_common & (low == high)]
    return set(zip(times[found], responses[found], strict=True))


def _copied_visit(design: Design, code: int, name: str) -> str | None:
    """Describe a visit, of most subjects, at which the response equals a covariate."""
    names = design.spec.description.mean.columns
    found = set.intersection(
        *design.visits.collect(partial(_copied_times, names, code), design.panels)
    )
    if not found or design.stats.n_subjects < _FEWEST_ALIKE:
        return None
    time, column = min(found)
    (visit,) = design.spec.scale.to_labels(np.array([time]))
    return (
        f"{name} equals {names[column]!r} in every row with {design.spec.scale.name} = "
        f"{visit}, so the mean can fit those rows exactly. If that covariate is the baseline "
        "value, drop the baseline rows."
    )


def _copied_times(
    names: list[Hashable], code: int, visits: Visits, panel: Panel
) -> set[tuple[float, int]]:
    found, rows = set(), _rows_of(code, panel)
    seen, responses = panel.time[rows], panel.response[rows]
    for k, name in enumerate(names):
        column = visits.table.columns[name]
        if column.dtype.kind == "f":
            is_equal = np.isclose(
                column[visits.order[rows]], responses, rtol=1e-6, atol=0
            )
            times, counts = np.unique(seen[is_equal], return_counts=True)
            for time in times[2 * counts > len(panel.sizes)]:
                if is_equal[seen == time].all():
                    found.add((time, k))
    return found
