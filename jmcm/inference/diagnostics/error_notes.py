"""The notes on a fit's standard errors. `rules.py` gives each function here its place."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from jmcm.arguments import listing
from jmcm.inference.diagnostics.remark import Remark
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.true_size import (
    FEW_FOR_A_CORRECTION,
    FEW_FOR_A_VARIANCE,
    model_based_advice,
    takes_reml,
)
from jmcm.inference.standard_errors.uncertainty import effective_units, location_of
from jmcm.observations.traits import Feature

_FEW_SUBJECTS = 50
_FEW_EFFECTIVE = 12
_RARE = 0.15  # events in a row


def not_estimable(estimates: Estimates) -> Iterator[Remark]:
    """Explain any standard errors that are not estimable."""
    if estimates.uncertainty.has_inestimable and estimates.solution.ending.flat is None:
        yield Remark(not_estimable_note(estimates))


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


def fixed_exactly(estimates: Estimates) -> Iterator[Remark]:
    """Name the parameters that the model leaves no freedom."""
    is_exact = (estimates.sd == 0) & ~estimates.problem.penalties.any(axis=0)
    exact = list(compress(estimates.parametrization.names, is_exact))
    if exact and not estimates.solution.failure:
        yield Remark(
            f"The model fixes {listing(exact, 4)} exactly, as a saturated binary model fixes "
            "its dispersion, so there is no standard error and no test."
        )


def degrees_of_freedom(estimates: Estimates) -> Iterator[Remark]:
    """Name the reference distribution of the tests, unless it is the normal."""
    uncertainty = estimates.uncertainty
    if uncertainty.satterthwaite is not None:
        whose = (
            "Kenward-Roger"
            if estimates.cov_type == "kenward_roger"
            else "Satterthwaite"
        )
        yield Remark(f"The mean's tests use {whose} degrees of freedom.")
    elif uncertainty.use_t:
        yield Remark(
            f"Tests use t and F distributions, on {uncertainty.df:g} degrees of freedom."
        )
    estimator = estimates.estimator
    has_covariance = len(estimates.values) > len(location_of(estimates.solution))
    if has_covariance and estimator.describe(estimates.problem) != estimator.title:
        yield Remark(
            f"The covariance's standard errors are not {estimator.title}, and may be too "
            "small.",
            "Use bootstrap() for the variances and correlations.",
        )


def few_units(estimates: Estimates) -> Iterator[Remark]:
    """Say that large-sample intervals are too short with few units."""
    uncertainty, design = estimates.uncertainty, estimates.design
    is_corrected = uncertainty.satterthwaite is not None or uncertainty.use_t
    if is_corrected or design.stats.n_units >= _FEW_SUBJECTS:
        return
    has_reml = takes_reml(estimates)
    if design.stats.n_units <= estimates.edf:  # which is too few for any sandwich
        remedy = (
            "method='reml' with cov_type='naive'" if has_reml else "a smaller model"
        )
    elif has_reml:
        remedy = "cov_type='bias_reduced', or method='reml' with cov_type='naive'"
    else:
        remedy = "cov_type='bias_reduced'"
    yield Remark(
        f"With few {design.unit}s these intervals tend to be too short.",
        f"Consider {remedy}.",
    )


def carried_by_few(estimates: Estimates) -> Iterator[Remark]:
    """Name the robust standard errors that rest on a few units."""
    is_plain, is_direct = (
        estimates.cov_type == "robust",
        estimates.problem.model.is_direct,
    )
    is_corrected = estimates.cov_type == "bias_reduced"
    if not (is_plain or is_corrected) or estimates.solution.failure:
        return
    shown = np.array(
        [
            estimates.parametrization.slice_of(name).start + column
            for name, learnt in estimates.spec.components.items()
            for column, term in enumerate(learnt.terms)
            if term not in learnt.smooth_terms
            and (is_plain or is_direct or name == "mean")
        ],
        dtype=int,
    )
    shown = shown[estimates.sd[shown] > 0]
    counts = effective_units(estimates.solution, estimates.jacobian[shown])
    # Where all the subjects are few, `few_units` has said so.
    least = _FEW_EFFECTIVE if is_plain else FEW_FOR_A_CORRECTION
    is_few = counts < min(least, estimates.design.stats.n_units / 2)
    if not is_few.any():
        return
    names = [estimates.parametrization.names[place] for place in shown[is_few]]
    if counts.min() < FEW_FOR_A_CORRECTION:
        advice = model_based_advice(estimates)
    elif not is_direct:
        advice = "Use cov_type='bias_reduced', or for the covariance bootstrap()."
    else:
        advice = "Use cov_type='bias_reduced'."
    yield Remark(
        f"A few {estimates.design.unit}s carry the {estimates.estimator.title} standard errors "
        f"of {listing(names, 4)} (in effect as few as {max(counts.min(), 1):.0f}), so these "
        "may be too small.",
        advice,
    )


def small_groups(estimates: Estimates) -> Iterator[Remark]:
    """Name the parameters of the covariance that too few units inform for any sandwich."""
    model = estimates.problem.model
    is_sandwich = not estimates.estimator.is_model_based
    # An integrated likelihood's information for each unit is too rough to count them by.
    if not (is_sandwich and model.is_direct) or estimates.solution.failure:
        return
    is_shown = (estimates.sd > 0) & ~estimates.problem.penalties.any(axis=0)
    is_shown[estimates.parametrization.slice_of("mean")] = False
    places = np.flatnonzero(is_shown)
    if not len(places):
        return
    counts = effective_units(estimates.solution, estimates.jacobian[places])
    is_few = counts < FEW_FOR_A_VARIANCE
    if names := [estimates.parametrization.names[k] for k in places[is_few]]:
        yield Remark(
            f"In effect fewer than 8 {estimates.design.unit}s inform {listing(names, 4)}, so "
            "those intervals are too short, perhaps by far.",
            "To compare the covariances of small groups, use compare_lr_test.",
        )


def rare_events(estimates: Estimates) -> Iterator[Remark]:
    """Say what rare events do to a GEE's Gaussian equations for the covariance."""
    if has_rare_events(estimates):
        yield Remark(
            "With events this rare, the intervals of a GEE's dispersion and dependence are too "
            "short, and its pseudo-BIC cannot compare means.",
            "Use bootstrap() for those intervals, and test_terms() for the mean.",
        )


def has_rare_events(estimates: Estimates) -> bool:
    """Return True for a GEE of a binary response or a count with rare events."""
    observation, stats = estimates.observation, estimates.design.stats
    is_count = observation.name in ("poisson", "negative_binomial")
    if Feature.QUASI not in estimates.problem.features:
        return False
    mean = stats.response_sum / stats.n_rows
    if observation.is_binomial and not estimates.spec.description.has_trials:
        return bool(min(mean, 1 - mean) < _RARE)
    return bool(is_count and mean < _RARE)
