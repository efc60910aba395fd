"""The notes on a fit and its model. `rules.py` gives each function here its place."""

from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from jmcm.arguments import listing
from jmcm.data.frames import RowOrder
from jmcm.data.schedule import Schedule
from jmcm.data.visits import Visits
from jmcm.design.components.penalties import averaged_factors
from jmcm.design.multivariate.columns import shared_terms
from jmcm.design.timing import has_distinct_times
from jmcm.formula.scope import FIRST
from jmcm.formula.transforms.spline import Spline
from jmcm.inference.diagnostics.advice import advice_for, takes_gaps
from jmcm.inference.diagnostics.checks import (
    DROPOUT,
    OUTLIERS,
    check_covariance,
    kind_of,
)
from jmcm.inference.diagnostics.each_response import each_response
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.estimates import Estimates
from jmcm.inference.smoothing import held_smoothing
from jmcm.observations.traits import Feature, UnsupportedError
from jmcm.solvers.likelihood.risk import has_narrow_maxima
from jmcm.solvers.likelihood.start import Start, sum_of_squares
from jmcm.structures.correlation.ar1 import AR1
from jmcm.typing import Array

_MANY_SKIPPING = 0.15
_FAR_SPREAD = 1.6  # a ratio of standard deviations
_FAR_WORSE = 2.0  # as a ratio of the residuals' mean squares, or of the mean counts


def on_boundary(estimates: Estimates) -> Iterator[Remark]:
    """Name the estimates that are on the boundary of the parameter space."""
    if names := list(compress(estimates.parametrization.names, estimates.on_boundary)):
        is_singular = any(
            name.startswith(("random.corr", "cluster.corr")) for name in names
        )
        yield Remark(
            "On the boundary of the parameter space, or undetermined there: "
            f"{', '.join(names)}. "
            + "The covariance of the random effects is singular. " * is_singular
            + "The other standard errors hold the fit on that boundary."
        )


def rho_at_zero(estimates: Estimates) -> Iterator[Remark]:
    """Say why an AR(1) correlation has stopped at zero."""
    dependence = estimates.parametrization.slice_of("dependence")
    is_at_zero = estimates.on_boundary[dependence].any()
    if is_at_zero and isinstance(estimates.structure.plain, AR1):
        takes_ar = estimates.design.grid is not None and not estimates.solution.curves
        yield Remark(
            "rho^lag cannot be negative.",
            "If neighbours may be, use structure='ar'." if takes_ar else "",
        )


def aliased_columns(estimates: Estimates) -> Iterator[Remark]:
    """Name the columns that were dropped from the mean."""
    if dropped := estimates.spec.components["mean"].aliases.names:
        yield Remark(
            f"Dropped from the mean as aliased: {listing(dropped)}. The meaning of the "
            "other coefficients may depend on that choice; marginal means do not."
        )


def shared_by_responses(estimates: Estimates) -> Iterator[Remark]:
    """Name the terms that make a fit of several responses depend on their units."""
    spec = estimates.spec
    if (responses := spec.description.responses) is None:
        return
    learnt = spec.components | {"random": spec.random, "cluster": spec.cluster_random}
    names = [
        f"{name}.{term}"
        for name, component in learnt.items()
        if component and (name != "dependence" or spec.requirements.has_units)
        for term in shared_terms(component, responses)
        # A change of units only shifts a log variance.
        if name != "variance" or term == "Intercept"
    ]
    if names:
        yield Remark(
            f"The responses share the coefficients of {listing(names)}, so this fit depends "
            "on their units.",
            "A formula that does not name response gives each its own.",
        )


def shared_with_second_visit(estimates: Estimates) -> Iterator[Remark]:
    """Say that cross-lags on several visits are not those of a vector autoregression."""
    spec, learnt = estimates.spec, estimates.spec.components.get("dependence")
    if not spec.labels or learnt is None or spec.description.most_steps:
        return
    names = {variable.name for variable in learnt.formula.variables}
    if "step" in names and not names & {FIRST.name, "pair", spec.scale.name}:
        yield Remark(
            "The second visit has one earlier visit, but shares the coefficients of later "
            "visits, which have more. If several lags matter, that can distort them all.",
            "Give it its own, with a term such as I(1 * (step == 1) * first).",
        )


def other_maxima(estimates: Estimates) -> Iterator[Remark]:
    """Say what the multistart found, or what it may have missed."""
    problem = estimates.solution.problem
    if (gaps := estimates.solution.ending.gaps) is not None:
        yield Remark(
            f"The search met {len(gaps) + 1} distinct maxima of the likelihood. This is the "
            f"highest, and the next is {gaps[0]:.2f} lower.",
            "fit(starts=50) searches more widely.",
        )
    elif estimates.method.can_search(problem) and has_narrow_maxima(problem.model):
        yield Remark(
            "With several random effects beside a formula structure, the likelihood can have "
            "narrow maxima that the search misses.",
            "fit(starts=200) searches more widely.",
        )


def strays_from_data(estimates: Estimates) -> Iterator[Remark]:
    """Say if the fitted mean is far worse than least squares with the same terms."""
    problem, solution = estimates.problem, estimates.solution
    n_rows, n_mean = problem.stats.n_rows, problem.model.widths["mean"]
    is_plain = problem.model.is_direct and estimates.observation.is_continuous
    if solution.failure or solution.curves or not is_plain or n_rows <= n_mean:
        return
    # A curve that the user smooths heavily is meant to miss the data, as is a robust or a
    # weighted fit.
    is_fixed = solution.ending.smoothing is not None and not solution.ending.criterion
    if is_fixed or problem.features & {Feature.T, Feature.DROPOUT}:
        return
    squares = sum_of_squares(problem, solution.predictor.block("mean"))[0]
    # Under a link the start only approaches least squares, so the ratio is a lower bound.
    least = Start.of(problem).resid_variance * n_rows
    if squares / n_rows > _FAR_WORSE * least / (n_rows - n_mean):
        yield Remark(
            "The fitted mean is far from the data: its squared residuals are at least "
            f"{squares // least:.0f} times those of least squares.",
            "The covariance may have absorbed a mean that is too simple, so look at plot() "
            "and try a more flexible one.",
        )


def strays_in_spread(estimates: Estimates) -> Iterator[Remark]:
    """Say if a response's fitted standard deviation is far from that of its residuals."""
    problem, design = estimates.problem, estimates.design
    is_normal = problem.model.is_direct and estimates.observation.is_continuous
    if not is_normal or Feature.T in problem.features or estimates.solution.failure:
        return
    # A mean with many terms for its subjects leaves smaller residuals than the model's.
    if not design.panels.is_local or 2 * design.n_between > design.stats.n_units:
        return
    panel, predictor = estimates.rows("A summary")[1], estimates.predictor
    variance = np.empty(len(panel.time))
    for batch, cholesky in predictor.block_cholesky(panel.each_alone()):
        batch.scatter(
            np.broadcast_to(cholesky.variances()[..., None], batch.rows.shape), variance
        )
    which = np.zeros(len(variance), int) if panel.which is None else panel.which
    fitted = np.bincount(which, variance * predictor.sd(panel) ** 2)
    ratios = np.sqrt(fitted / np.bincount(which, predictor.raw_residuals(panel) ** 2))
    for name, ratio in zip(
        estimates.spec.labels or [estimates.response_name], ratios, strict=True
    ):
        if abs(np.log(ratio)) > np.log(_FAR_SPREAD):
            yield Remark(
                f"The fitted standard deviation of {name} is {ratio:.2g} times that of its "
                "residuals, so the fitted covariance does not describe these data.",
                "Try a more flexible structure.",
            )


def skewed_counts(estimates: Estimates) -> Iterator[Remark]:
    """Say if a mixed model's population mean is far from the mean count."""
    observation = estimates.observation
    is_count = not (observation.is_binomial or observation.is_ordinal)
    if not (observation.has_effects_in_link and is_count) or estimates.solution.failure:
        return
    totals = estimates.design.panels.collect(estimates.predictor.total_of_means)
    ratio = sum(totals) / estimates.design.stats.response_sum
    if ratio > _FAR_WORSE:
        yield Remark(
            f"The fitted population mean is {ratio:.3g} times the mean count, as the normal "
            "random effects have too long a tail.",
            "For rates in the population, use a copula or a GEE.",
        )


def missed_visits(estimates: Estimates) -> Iterator[Remark]:
    """Say what missed visits do to the fitted covariance."""
    design = estimates.design
    spec, n_subjects = design.spec, design.stats.n_subjects
    if design.grid is None:
        return
    if spec.requirements.is_order_free and not has_distinct_times(spec, design.visits):
        return  # the rows are not visits that could be planned
    if not design.is_marginal and design.n_skipping >= _MANY_SKIPPING * n_subjects:
        yield Remark(
            f"{design.n_skipping} of {n_subjects} subjects {design.skipping_words}, so this "
            "fit need not describe one covariance for them all.",
            "With schedule=True it would." if takes_gaps(estimates) else "",
        )
    elif spec.requirements.owns_variances:
        together, labels = design.together, list(map(str, design.grid.labels))
        if spec.requirements.pair_variable == "stacked cell":
            together = design.responses_together
            labels = [f"{name} at {time}" for time in labels for name in spec.labels]
        later, earlier = np.nonzero(np.tril(together.min(axis=0) == 0, -1))
        apart = [
            f"{labels[k]} and {labels[j]}" for j, k in zip(later, earlier, strict=True)
        ]
        who = "subject of some group" if spec.groups else "subject"
        if apart:
            yield Remark(
                f"No {who} attends both of {listing(apart, 4)}, so that covariance is NaN."
            )


def unseen_responses(estimates: Estimates) -> Iterator[Remark]:
    """Name the visits at which one of several responses was never measured."""
    design, spec, grid = estimates.design, estimates.spec, estimates.design.grid
    if (
        not spec.labels
        or grid is None
        or spec.requirements.pair_variable == "stacked cell"
    ):
        return
    count = partial(_count_at_visits, grid, spec.n_responses)
    counts = np.sum(design.visits.collect(count), axis=0)
    cells = [
        f"{spec.labels[code]} at {spec.scale.name} = {grid.labels[place]}"
        for place, code in np.argwhere(
            (counts == 0) & counts.any(axis=1, keepdims=True)
        )
    ]
    if cells:
        yield Remark(
            f"No subject has {listing(cells, 4)}, so any value there rests on the model's form."
        )


def _count_at_visits(grid: Schedule, n_responses: int, visits: Visits) -> Array:
    cell = grid.places(visits.time) * n_responses + visits.which
    return np.bincount(cell, minlength=len(grid.times) * n_responses).reshape(
        -1, n_responses
    )


def before_censoring(estimates: Estimates) -> Iterator[Remark]:
    """Say that a censored fit describes values that can lie beyond the limits."""
    if estimates.is_censored:
        yield Remark(
            "The estimates describe the response before censoring, which can lie beyond the "
            "limits."
        )


def working_criteria(estimates: Estimates) -> Iterator[Remark]:
    """Say how to read the criteria of a fit by estimating equations."""
    if estimates.is_by_equations:
        yield Remark(
            "There is no likelihood. The pseudo-BIC is that of a normal with the fitted "
            "moments."
            if np.isnan(estimates.llf)
            else "The log-likelihood, AIC and BIC are Gaussian working values."
        )


def estimating_equations(estimates: Estimates) -> Iterator[Remark]:
    """Say how to read the covariance and the errors of a fit without a likelihood."""
    if not estimates.is_by_equations or not np.isnan(estimates.llf):
        return
    if Feature.DROPOUT in estimates.problem.features:
        yield Remark(
            "The covariance is a working one, fitted to the attended rows without weights."
        )
    if estimates.estimator.is_model_based:
        yield Remark(
            "The dispersion and the dependence keep their robust standard errors."
        )


def centred_curves(estimates: Estimates) -> Iterator[Remark]:
    """Say what the coefficient of a factor means beside its own curves."""
    for name, learnt in estimates.spec.components.items():
        for factor, along in averaged_factors(learnt.formula).items():
            if factor in learnt.terms:
                yield Remark(
                    f"Each curve is centred, so {name}.{factor} is an average over the fitted "
                    f"values of {' and '.join(along)}.",
                    "For the effect at one value, use marginal_means with at=.",
                )


def beside_splines(estimates: Estimates) -> Iterator[Remark]:
    """Say where a term has its coefficients, if it also interacts with a regression spline."""
    for name, learnt in estimates.spec.components.items():
        formula = learnt.formula
        for term in formula.terms:
            for code in term:
                spline, rest = (
                    formula.expressions[code],
                    tuple(f for f in term if f != code),
                )
                if spline.kind is Spline and rest and rest in formula.terms:
                    assert isinstance(spline.transform, Spline)
                    yield Remark(
                        f"{name}.{':'.join(rest)} is the effect at the least "
                        f"{spline.arguments[0]}, {spline.transform.low:.4g}, where the spline "
                        "is 0.",
                        "For the effect at another value, use marginal_means with at=.",
                    )


def penalized_terms(estimates: Estimates) -> Iterator[Remark]:
    """Describe the penalties, and their effect on tests."""
    if estimates.solution.ending.is_held is not None:
        yield Remark("Tests of penalized terms are approximate.")
    if held := [
        name for name in held_smoothing(estimates) if not name.startswith("mean.")
    ]:
        yield Remark(
            f"The smoothing of {listing(held)} is held above the criterion's choice, at "
            "which the fit has no maximum: a variance collapses where the rows are few."
        )
    for (component, term), orders in estimates.spec.difference_orders.items():
        if set(orders) != {2}:
            yield Remark(f"{component}.{term} has difference order {listing(orders)}.")
    for term, envelope in estimates.spec.envelopes.items():
        yield Remark(f"The envelope of dependence.{term} is: {envelope}.")


def after_selection(estimates: Estimates) -> Iterator[Remark]:
    """Say if the terms were selected from the same data."""
    if penalty := estimates.solution.ending.selected_by:
        yield Remark(
            f"The terms were selected by the {penalty} from these data. The standard errors "
            "and tests ignore the selection, and so are optimistic."
        )


def kernels(estimates: Estimates) -> Iterator[Remark]:
    """Give each bandwidth, and say if a curve is taken as known."""
    solution = estimates.solution
    for component, curve in solution.curves.items():
        is_chosen = solution.ending.bandwidth_scores[component] is not None
        yield Remark(
            f"The {component}'s kernel is {curve.smoother.shape}, with bandwidth "
            f"{curve.smoother.bandwidth:.4g}"
            + (" by cross-validation." if is_chosen else ".")
        )
    takes_variance_as_known = "variance" in solution.curves and (
        estimates.cov_type == "naive"
        or (estimates.cov_type == "robust" and not solution.ending.iterate)
    )
    if takes_variance_as_known and estimates.structure.param_names:
        yield Remark(
            "The correlation's standard errors take the variance curve as known, and are "
            "too small if the correlation is strong.",
            "cov_type='bias_reduced' allows for that.",
        )


def failed_checks(estimates: Estimates) -> Iterator[Remark]:
    """Report the checks of the model that fail grossly."""
    if estimates.solution.failure or not estimates.design.panels.is_local:
        return
    try:
        checks = check_covariance(estimates)
    except UnsupportedError:
        return
    is_allowed_for = any(
        kind_of(name) == DROPOUT and row.is_marked and not row.matters
        for name, row in checks.items()
    )
    # The expected information holds only if leaving owes nothing to the responses.
    if (
        is_allowed_for
        and estimates.problem.model.is_direct
        and estimates.problem.dropout is None
    ):
        yield Remark(
            "Leaving the study depends on earlier responses. The estimates allow for that, but "
            "the standard errors at late visits can be too small.",
            "Those of bootstrap() allow for it too.",
        )
    gross = {name: row for name, row in checks.items() if row.is_gross}
    if leaving := [gross.pop(name) for name in list(gross) if kind_of(name) == DROPOUT]:
        yield Remark(
            "Leaving the study depends on earlier responses, which biases this fit.",
            f"Advice: {leaving[0].advise()}.",
        )
    if not gross:
        return
    worst = min(gross, key=lambda name: gross[name].pvalue)
    # A summary may be shared, so it names no subject.
    advice = gross[worst].advise()
    if kind_of(worst) == OUTLIERS:
        parts = each_response(estimates, "check()")
        own = next((p for p in parts if worst == f"{p.label}: {OUTLIERS}"), parts[0])
        advice = advice_for(estimates, own).tails()
    can_search = estimates.spec.scale.name != RowOrder() and not estimates.spec.labels
    is_news = can_search and "select_covariance" not in advice
    search = ", and jmcm.select_covariance" if is_news else ""
    yield Remark(
        f"The covariance model fits badly ({'; '.join(gross)}).",
        f"Advice: {advice}. See check(){search}.",
    )
