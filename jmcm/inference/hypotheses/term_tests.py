"""Tests of whole terms that keep their size with few subjects, and for smooths.

A sandwich Wald test divides by a matrix that few subjects estimate badly. Here the
statistic is the model-based score statistic, and the subjects' scores under the null
hypothesis give only its reference: the distribution that it would have if their signs
were random (Hemerik, Goeman and Finos, 2020), matched in three cumulants.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jmcm.core.batch import Batch
from jmcm.core.symmetric import absolute_value, inverse_root
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses import wald
from jmcm.inference.hypotheses.null_fit import null_fit
from jmcm.inference.hypotheses.sign_flips import flip_cumulants, flip_sums, upper_tail
from jmcm.inference.hypotheses.terms import cross_lag_contrasts, term_contrasts
from jmcm.inference.standard_errors.uncertainty import location_of, model_root
from jmcm.solvers.equations import Equations
from jmcm.solvers.units import Contributions, by_subject, by_unit, sum_over_units
from jmcm.typing import Array

# The roughness, in units of the smoothest curve's, at which a direction's weight begins
# to fall. It is fixed, because weights that followed the data would favour noise.
_SMOOTH = 4.0

_SLIGHT = 0.1  # a weight too small to be worth a pass over the data

_UNSMOOTHED = 1e-3  # a penalty, as a share of the information

_ROUNDING = 1e-10

_OVERWHELMING, _UNCONVINCING = 1e-4, 0.01  # p-values

# The factor by which random effects raise the sampling variance of a log variance.
_POORLY_DETERMINED = 2.0


class TermTest(NamedTuple):
    """A row of `JointResults.test_terms`."""

    statistic: float
    df: float
    df_denom: float
    pvalue: float
    test: str


_NO_TEST = TermTest(np.nan, 0.0, np.nan, np.nan, "none")


class _Hypothesis(NamedTuple):
    """The null hypothesis that a term is zero, in the basis of the fit.

    Attributes
    ----------
    step : ndarray
        The estimate less the estimate without the term, to first order.
    pull : ndarray
        One unit's share of the gradient of the other terms' penalties there.
    directions : ndarray
        Columns that turn a score into weighted, uncorrelated efficient scores.
    weights : ndarray
        The model-based variances of those.
    others : ndarray
        A root of the model-based covariance of the other terms that absorb some of the scores,
        without this one.
    is_first_order : bool
        Whether the scores at the null hypothesis are extrapolated from the estimate.
    """

    step: Array
    pull: Array
    directions: Array
    weights: Array
    others: Array
    is_first_order: bool


def term_tests(estimates: Estimates, terms: Sequence[str]) -> dict[str, TermTest]:
    """Test each of some terms, or each ``a -> b``, adjusted for all the other terms."""
    if estimates.findings is not None:
        return {term: TermTest(*estimates.findings.term_tests[term]) for term in terms}
    solution, is_naive = estimates.solution, estimates.estimator.is_model_based
    tests, hypotheses = {}, {}
    parametrization, cross_lags = (
        estimates.parametrization,
        cross_lag_contrasts(estimates),
    )
    for term in terms:
        places, contrasts = cross_lags.get(term) or (parametrization.terms[term], None)
        # Without its intercept a model would be absurd, or singular.
        can_go = term in cross_lags or (
            parametrization.component_of(term) is not None
            and not parametrization.is_intercept(term)
        )
        is_penalized = bool(estimates.problem.penalties[:, places].any())
        # An integrated likelihood has Wald tests, except where a penalty would distort them.
        can_go &= estimates.problem.model.is_direct or is_penalized
        if can_go and (is_penalized or not is_naive) and not solution.failure:
            if contrasts is None:
                contrasts = term_contrasts(estimates, term)
            tests[term] = _NO_TEST
            if is_penalized or not _needs_null_fit(estimates, term):
                hypotheses[term] = _hypothesis(
                    estimates, contrasts, places, solution.penalty
                )
            elif null := null_fit(solution, contrasts):
                at_null = replace(estimates, solution=null)
                hypothesis = _hypothesis(at_null, contrasts, places, solution.penalty)
                tests |= _score_tests(at_null, {term: hypothesis})
            else:
                tests[term] = _wald_test(estimates, term, contrasts)
        else:
            tests[term] = _wald_test(estimates, term, contrasts)
    return tests | _score_tests(estimates, hypotheses)


def _wald_test(estimates: Estimates, term: str, contrasts: Array | None) -> TermTest:
    test = (
        wald.term_test(estimates, term)
        if contrasts is None
        else wald.contrast_test(estimates, contrasts)
    )
    is_f = np.isfinite(test.df)
    statistic, kind = (test.f, "Wald F") if is_f else (test.chi2, "Wald chi2")
    return TermTest(statistic, test.rank, test.df, test.pvalue, kind)


def _needs_null_fit(estimates: Estimates, term: str) -> bool:
    """Return True for a term of the variance, if random effects leave that poorly determined.

    The likelihood is then too far from quadratic for one step to reach the null fit.
    """
    model, solution = estimates.problem.model, estimates.solution
    has_effects = model.random is not None and model.is_direct and not solution.curves
    if not (has_effects and term.startswith("variance.")):
        return False
    # Without the effects, each conditioned coefficient would have a variance of 2 / rows.
    variances = np.sum(model_root(solution)[model.slices["variance"]] ** 2, axis=1)
    return bool(
        variances.max() * estimates.design.stats.n_rows / 2 > _POORLY_DETERMINED
    )


def surface_tests(
    estimates: Estimates, component: str, term: str
) -> dict[str, TermTest]:
    """Test each ANOVA part of a smooth, and then all that are not of the lag alone."""
    estimates.rows("test_surface()")
    if estimates.solution.failure:
        raise ValueError("test_surface() needs a fit that has converged.")
    learnt = estimates.spec.components[component]
    first = estimates.parametrization.slice_of(component).start
    columns = learnt.columns_of(term)
    arguments = learnt.formula.expressions[term].arguments
    parts = {
        part: [k for k in columns if learnt.parts[k] == part]
        for part in learnt.parts_of(term)
    }
    penalty = estimates.solution.penalty.copy()
    if component == "dependence" and len(arguments) == 2 and "lag" in arguments:
        is_lag = np.array(
            [learnt.parts[k].partition("[")[0] in ("lag", "constant") for k in columns]
        )
        parts["lag only"] = list(columns[~is_lag])
        # What smoothing leaves of the curve in the lag must not pass for a drift.
        curve = first + columns[is_lag]
        light = (
            _UNSMOOTHED * estimates.solution.score_sums.information.diagonal()[curve]
        )
        penalty[curve] = np.minimum(penalty[curve], light)
    hypotheses = {}
    for part, chosen in parts.items():
        places = first + np.array(chosen)
        hypotheses[part] = _hypothesis(
            estimates, estimates.jacobian[places], places, penalty, is_part=True
        )
    return dict.fromkeys(parts, _NO_TEST) | _score_tests(estimates, hypotheses)


def _score_tests(
    estimates: Estimates, hypotheses: dict[str, _Hypothesis]
) -> dict[str, TermTest]:
    """Test the hypotheses about which the data say anything."""
    solution, is_naive = estimates.solution, estimates.estimator.is_model_based
    hypotheses = {
        name: each
        for name, each in hypotheses.items()
        if (each.weights > _SLIGHT).any()
    }
    tests: dict[str, TermTest] = {}
    if not hypotheses:
        return tests
    listed = list(hypotheses.values())
    sums = sum_over_units(
        solution.problem,
        partial(_null_contributions, solution.equations, solution.params, listed),
        partial(_score_sums, listed),
    )

    for k, (term, hypothesis) in enumerate(hypotheses.items()):
        score, *moments, absorbed = sums[6 * k : 6 * k + 6]
        statistic, weights = float(score @ score), hypothesis.weights
        modelled = np.array([1, 2, 8]) * np.sum(weights[:, None] ** [1, 2, 3], 0)
        if is_naive:
            cumulants = modelled
        else:
            # Fitting the other terms shrinks the scores, as it does residuals.
            kept = 1 - absorbed / weights[weights > _SLIGHT].sum()
            if kept <= 0 and not estimates.problem.model.is_direct:
                continue  # the observed information is too rough to say how much is left
            cumulants = flip_cumulants(*moments) / max(kept, 1e-8) ** np.arange(1, 4)
        if not cumulants[0] > _ROUNDING * weights.sum():
            continue  # every unit's score is zero by construction
        pvalue = upper_tail(statistic, *cumulants)
        if _has_broken_down(estimates, pvalue, upper_tail(statistic, *modelled)):
            continue
        tests[term] = TermTest(
            statistic * weights.sum() / cumulants[0],
            weights.sum(),
            np.inf,
            pvalue,
            "score" if is_naive else "robust score",
        )
    return tests


def _has_broken_down(estimates: Estimates, robust: float, model_based: float) -> bool:
    """Return True if a robust test of classes misses what is overwhelming under the model.

    If a curve nearly separates the responses, the scores cannot be extrapolated to the null.
    """
    observation = estimates.observation
    has_classes = observation.is_binomial or observation.is_ordinal
    is_mixed = has_classes and estimates.is_subject_specific
    return bool(is_mixed and model_based < _OVERWHELMING and robust > _UNCONVINCING)


def _hypothesis(
    estimates: Estimates,
    contrasts: Array,
    places: Array,
    penalty: Array,
    is_part: bool = False,
) -> _Hypothesis:
    solution = estimates.solution
    model, free = estimates.problem.model, np.flatnonzero(solution.is_free)
    if model.observation.has_unit_variances and places[0] < model.widths["mean"]:
        # A copula's mean is nearly orthogonal to the rest, and their observed link is noise.
        free = np.intersect1d(free, location_of(solution))
    contrasts = contrasts[:, free]
    contrasts = contrasts[contrasts.any(axis=1)]
    basis = (
        np.eye(len(solution.params))[:, free] @ np.linalg.qr(contrasts.T, "complete")[0]
    )
    tested, others = np.split(basis, [len(contrasts)], axis=1)

    penalty = penalty.copy()
    penalty[places] = 0.0
    information = solution.score_sums.information + np.diag(penalty)
    root = others @ inverse_root(others.T @ information @ others)
    efficient = tested - root @ (root.T @ information @ tested)
    step = efficient @ (tested.T @ solution.params)
    if model.is_direct:  # the mean and the covariance are orthogonal
        n_mean = model.widths["mean"]
        step[slice(n_mean, None) if places[0] < n_mean else slice(n_mean)] = 0.0
        # A fit absorbs large squares more than small ones, which first order would miss.
        is_first_order = not step[n_mean:].any()
    else:
        # For a strong effect on the mean, or a dispersion that tends to 0, one step lands far
        # from the null fit, and a single subject's score there can swamp the others.
        is_mean = places[0] < model.widths["mean"]
        is_dispersion = places[0] < model.slices["variance"].stop
        is_first_order = bool(
            is_mean or (is_dispersion and not model.observation.is_continuous)
        )
        if is_mean:
            # A unit's observed information about the covariance is mostly noise, which would
            # pass for a share of the scores that the covariance absorbs.
            outside = np.delete(others, location_of(solution), axis=0)
            others = others[:, np.abs(outside).sum(axis=0) < _ROUNDING]
            root = others @ inverse_root(others.T @ information @ others)

    roughness = np.zeros(len(penalty))
    for weights in estimates.problem.penalties:
        is_on = (weights > 0) & (information.diagonal() > 0)
        if is_on[places].any():
            roughness += weights / np.min(
                weights[is_on] / information.diagonal()[is_on]
            )
    # A ridge of each penalty's own scale lets in directions that no row informs.
    ridge = (tested.T * roughness) @ tested / _SMOOTH
    inner = efficient.T @ information @ efficient
    if not model.is_direct:  # without the term's penalty, it may be indefinite
        inner = absolute_value(inner)
    whitener, shares, axes = _shares(inner, ridge)
    largest = shares.max(initial=0.0)
    if is_part and _ROUNDING < largest < 0.5:
        # The other parts resemble this one, so the ridge is scaled to what they leave of it.
        whitener, shares, axes = _shares(inner, ridge * largest / (1 - largest))
    is_used = shares > 1e-8
    directions = efficient @ whitener @ axes[:, is_used] * shares[is_used] ** -0.25
    pull = penalty * (solution.params - step) / estimates.design.stats.n_units
    return _Hypothesis(
        step, pull, directions, np.sqrt(shares[is_used]), root, is_first_order
    )


def _shares(information: Array, ridge: Array) -> tuple[Array, Array, Array]:
    """Return a whitener of the sum, and the information's share along each of its axes."""
    whitener = inverse_root(information + ridge)
    shares, axes = np.linalg.eigh(whitener.T @ information @ whitener)
    return whitener, shares, axes


def _null_contributions(
    equations: Equations, params: Array, hypotheses: list[_Hypothesis], batch: Batch
) -> Contributions:
    """Return each subject's scores under each hypothesis, and their pull on other terms."""
    axes = [
        (each.step, *each.directions.T[each.weights > _SLIGHT]) for each in hypotheses
    ]
    linearized = equations.with_information(batch, params, np.concatenate(axes).T)
    shares = []
    for step, _, directions, weights, others, is_first_order in hypotheses:
        at_null = (
            None if is_first_order else _scores_at(batch, equations, params - step)
        )
        if at_null is None:
            at_null = linearized.scores + linearized.information_times(step)
        pulls = [
            by_subject(linearized.information_times(direction)) @ others
            for direction in directions.T[weights > _SLIGHT]
        ]
        shares += [by_subject(at_null) @ directions, np.concatenate(pulls, axis=2)]
    return tuple(shares), ()


def _score_sums(hypotheses: list[_Hypothesis], *shares: Array) -> tuple[Array, ...]:
    sums: list[Array] = []
    for each, own, pulls in zip(hypotheses, shares[::2], shares[1::2], strict=True):
        scores = (by_unit(own) - each.pull @ each.directions).T
        sums += [scores.sum(axis=1), *flip_sums(scores), np.sum(pulls**2)]
    return tuple(sums)


def _scores_at(batch: Batch, equations: Equations, params: Array) -> Array | None:
    """Return each subject's scores, or None if the parameters are not valid."""
    with suppress(np.linalg.LinAlgError):
        scores = equations.unit_terms(batch, params).scores
        if np.isfinite(scores).all():
            return scores
    return None
