"""How often a Wald test with a normal or chi-squared reference really rejects.

Such a test takes the estimated covariance of its contrasts as exact. That estimate is too
small on average, and it varies. Both effects follow from the design, under the fitted model.
Matching the estimate to a Wishart matrix then makes the statistic a multiple of Hotelling's
T², whose tail beyond the chi-squared critical value is the true size.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from scipy import special
from scipy.linalg import orth

from jmcm.arguments import caller_level
from jmcm.core.batch import Batch
from jmcm.core.partitions import NoPartitions
from jmcm.exceptions import SmallSampleWarning
from jmcm.inference.estimates import Estimates
from jmcm.inference.standard_errors.naive import restricted_root
from jmcm.inference.standard_errors.uncertainty import (
    effective_units,
    location_of,
    model_root,
)
from jmcm.observations.traits import Feature
from jmcm.solvers.equations import Equations
from jmcm.solvers.likelihood.observed import gradient_changes
from jmcm.solvers.likelihood.reml import RestrictedEquations
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_subject, sum_over_units
from jmcm.typing import Array

_NOMINAL, _TOLERATED = 0.05, 0.078
FEW_FOR_A_VARIANCE = 7.5
_FEW_UNCORRECTED = 50
FEW_FOR_A_CORRECTION = 4.0  # effective units, below which no sandwich holds the level
_STEP = 0.02  # in standard errors; it is long, since it is a difference of differences
# With more units, model-based tests hold their level, and the differences would be slow.
_MOST_DIFFERENCED = 150


def size_warning(
    estimates: Estimates, tests: Mapping[str, Sequence[Array]]
) -> str | None:
    """Describe the tests that reject too often, if any do. Each is a matrix of contrasts."""
    if estimates.solution.failure:
        return None
    if text := few_for_a_variance(estimates, tests):
        return text
    labels, listed = [], []
    for label, each in tests.items():
        for contrasts in each:
            if not _is_uncorrected(estimates, contrasts):
                labels.append(label)
                listed.append(contrasts)
            elif estimates.design.stats.n_units < _FEW_UNCORRECTED:
                return (
                    f"With {estimates.design.stats.n_units} {estimates.design.unit}s, {label} "
                    "may reject too often and intervals be too short, because they rest on "
                    "the variances and correlations. Use bootstrap(), since no cov_type "
                    "corrects those in this model."
                )
    if text := _few_for_a_sandwich(estimates, labels, listed):
        return text
    if estimates.uncertainty.use_t or not listed:
        return None
    sizes = true_sizes(estimates, listed)
    liberal = set(compress(labels, sizes > _TOLERATED))
    if not liberal:
        return None
    worst, n_others = labels[sizes.argmax()], len(liberal) - 1
    rest = f", and {n_others} more of the tests would reject too often" * bool(n_others)
    is_trial = estimates.method.is_restricted and estimates.structure.owns_variances
    stats, unit = estimates.design.stats, estimates.design.unit
    corrected = "kenward_roger" if is_trial else "bias_reduced"
    rate = f"about {sizes.max():.0%} of true null hypotheses at the 5% level"
    effect = "holds the level"
    outside = np.delete(listed[sizes.argmax()], location_of(estimates.solution), axis=1)
    if outside.any() and not estimates.problem.model.is_direct:
        # The estimate of the size is then rough, and the correction is partial.
        rate, effect = "too often", "corrects the share of the mean"
    elif outside.any():
        effect = "comes nearer to the level"
    return (
        f"With {stats.n_units} {unit}s and cov_type={estimates.cov_type!r}, "
        f"{worst} would reject {rate}{rest}. Intervals are too short as well. Refit with "
        f"cov_type={corrected!r}, which {effect}."
    )


def _few_for_a_sandwich(
    estimates: Estimates, labels: Sequence[str], tests: Sequence[Array]
) -> str | None:
    """Warn if so few units carry a contrast that a corrected sandwich is too small as well."""
    design = estimates.design
    if estimates.estimator.is_model_based:
        return None
    rows = [
        (label, row) for label, each in zip(labels, tests, strict=True) for row in each
    ]
    count, label = _fewest_units(estimates, rows)
    # The degrees of freedom allow for units that are few in all.
    if count >= min(FEW_FOR_A_CORRECTION, design.stats.n_units / 2):
        return None
    return (
        f"As in effect only {count:.0f} of the {design.stats.n_units} {design.unit}s "
        f"carry the estimate, {label} would reject too often under any "
        f"sandwich, and intervals are too short. {model_based_advice(estimates)}"
    )


def _fewest_units(
    estimates: Estimates, contrasts: Sequence[tuple[str, Array]]
) -> tuple[float, str]:
    """Find which of some labelled contrasts has the fewest effective units, and how many.

    The count is infinite where it is unknown: without the rows, and under an integrated
    likelihood, whose information for each unit is too rough.
    """
    has_rows = not isinstance(estimates.design.panels, NoPartitions)
    if not (contrasts and has_rows and estimates.problem.model.is_direct):
        return np.inf, ""
    labels, rows = zip(*contrasts, strict=True)
    counts = effective_units(estimates.solution, np.array(rows))
    return counts.min(), labels[counts.argmin()]


def takes_reml(estimates: Estimates) -> bool:
    """Return True if REML could fit the same model, and allow for any clusters."""
    refusing = {Feature.LINK, Feature.T, Feature.INDIRECT}
    ignores_clusters = (
        estimates.design.stats.n_clusters and not estimates.spec.cluster_random
    )
    return bool(
        estimates.method.has_ratio_test
        and not estimates.problem.features & refusing
        and not ignores_clusters
    )


def model_based_advice(estimates: Estimates) -> str:
    """Say which model-based standard errors to use where no sandwich will do."""
    if Feature.DROPOUT in estimates.problem.features:
        return "Use a likelihood fit with cov_type='naive'."
    if estimates.design.stats.n_clusters and not estimates.spec.cluster_random:
        return "Use cov_type='naive', in a model with a random effect of the cluster."
    remedy = "cov_type='naive'"
    if takes_reml(estimates):
        remedy = "method='reml' with cov_type='kenward_roger'"
    return f"If check() finds no fault, use {remedy}, and otherwise cov_type='bias_reduced'."


def _is_uncorrected(estimates: Estimates, contrasts: Array) -> bool:
    """Return True if a test rests mainly on an integrated likelihood's covariance.

    The size of such a test cannot be estimated, as each unit's information is too rough.
    """
    if estimates.problem.model.is_direct:
        return False
    root, places = model_root(estimates.solution), location_of(estimates.solution)
    of_rest = np.delete(contrasts, places, 1) @ np.delete(root, places, 0)
    return bool(
        np.linalg.norm(of_rest) > np.linalg.norm(contrasts[:, places] @ root[places])
    )


def few_for_a_variance(
    estimates: Estimates, tests: Mapping[str, Sequence[Array]]
) -> str | None:
    """Warn if a few units carry a contrast of the covariance, which no correction can mend."""
    solution, unit = estimates.solution, estimates.design.unit
    labelled = [
        (label, row)
        for label, each in tests.items()
        for contrasts in each
        for row in contrasts[_is_of_covariance(solution, contrasts)]
    ]
    fewest, label = _fewest_units(estimates, labelled)
    if fewest >= FEW_FOR_A_VARIANCE:
        return None
    count = round(fewest)
    few = f"{count} {unit}s inform" if count > 1 else f"one {unit} informs"
    return (
        f"In effect only {few} {label}, so "
        "intervals are too short, perhaps by far, and p-values too small. No cov_type "
        "corrects that for a variance or a correlation. If groups have their own, let them "
        "share one."
    )


def _is_of_covariance(solution: Solution, contrasts: Array) -> Array:
    """Mark the contrasts that involve neither the mean nor any thresholds."""
    sizes = np.abs(contrasts)
    return sizes[:, location_of(solution)].sum(axis=1) < 1e-8 * sizes.sum(axis=1)


def true_sizes(estimates: Estimates, tests: Sequence[Array]) -> Array:
    """Estimate the size of the 5% Wald test of each matrix of contrasts."""
    root = model_root(estimates.solution)
    bases = [_orthonormal(contrasts @ root) for contrasts in tests]
    ranks = np.array([basis.shape[1] for basis in bases])
    if not ranks.any():
        return np.full(len(tests), _NOMINAL)
    directions = [root @ basis for basis in bases]
    # Without the rows, assume that the units are alike.
    if isinstance(estimates.design.panels, NoPartitions):
        df = np.full(len(tests), float(estimates.design.df_between))
        kept = df / estimates.design.stats.n_units
    elif estimates.estimator.is_model_based:
        kept, df = _of_model_based(estimates.solution, tests)
    else:
        kept, df = _of_sandwich(estimates.solution, root, directions)
    with np.errstate(all="ignore"):
        rest = np.minimum(df, 1e7) - ranks + 1
        limit = (
            special.chdtri(ranks, _NOMINAL)
            * kept
            * rest
            / (ranks * np.minimum(df, 1e7))
        )
        sizes = np.where(rest > 0, special.fdtrc(ranks, rest, limit), 1.0)
    return np.where(ranks > 0, np.nan_to_num(sizes), _NOMINAL)


def _orthonormal(rows: Array) -> Array:
    sizes = np.abs(rows).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    return orth((rows / sizes).T, 1e-10) if rows.size else rows.T[:, :0]


def _of_sandwich(
    solution: Solution, root: Array, tests: list[Array]
) -> tuple[Array, Array]:
    """Return the share of the variance that a sandwich keeps, and its Wishart degrees."""
    absorbed, spread = np.reshape(
        sum_over_units(
            solution.problem,
            partial(_informations, solution.equations, solution.params, root, tests),
            partial(_moments, root, tests),
        ),
        (-1, 2),
    ).T
    ranks = np.array([max(directions.shape[1], 1) for directions in tests])
    kept = np.maximum(1 - absorbed / ranks, 1e-3)
    return kept, kept * ranks * (ranks + 1) / np.maximum(spread, 1e-300)


def _informations(
    equations: Equations, params: Array, root: Array, tests: list[Array], batch: Batch
) -> Contributions:
    """Multiply each subject's information by each direction of each test."""
    terms = equations.with_information(batch, params, root)
    n_patterns, n_sharing = terms.scores.shape[1:]
    shares = []
    for directions in tests:
        products = np.empty((n_patterns, n_sharing, *directions.T.shape))
        for k, direction in enumerate(directions.T):
            products[:, :, k] = by_subject(terms.information_times(direction))
        shares.append(products)
    return tuple(shares), ()


def _moments(root: Array, tests: list[Array], *shares: Array) -> tuple[float, ...]:
    sums = []
    for directions, products in zip(tests, shares, strict=True):
        own = products @ directions
        spread = np.sum(own**2) + np.sum(np.trace(own, axis1=2, axis2=3) ** 2)
        sums += [np.sum((products @ root) ** 2), spread]
    return tuple(sums)


def _of_model_based(solution: Solution, tests: Sequence[Array]) -> tuple[Array, Array]:
    """Do the same for maximum likelihood's covariance of the mean, given the contrasts."""
    kept, df = np.ones(len(tests)), np.full(len(tests), np.inf)
    is_direct = solution.problem.model.is_direct
    if not is_direct and solution.problem.stats.n_units > _MOST_DIFFERENCED:
        return kept, df
    location = location_of(solution)
    mean_root = model_root(solution, location)
    find = _restricted_slopes if is_direct else _differenced_slopes
    slopes, growth = find(solution, mean_root)
    # The covariance also grows by REML's correction of the estimates.
    growth += np.tensordot(np.trace(slopes, axis1=1, axis2=2) / 2, slopes, axes=1)
    for k, contrasts in enumerate(tests):
        unit = _orthonormal(contrasts @ mean_root)
        rank, outside = unit.shape[1], np.delete(contrasts, location, axis=1)
        if rank and np.abs(outside).sum() < 1e-8 * np.abs(contrasts).sum():
            kept[k] = 1 / (1 + np.trace(unit.T @ growth @ unit) / rank)
            spread = np.sum((unit.T @ slopes @ unit) ** 2)
            df[k] = rank * (rank + 1) / max(spread, 1e-300)
    return kept, df


def _restricted_slopes(solution: Solution, mean_root: Array) -> tuple[Array, Array]:
    """Return the `Satterthwaite` slopes, and Kenward and Roger's growth of the covariance."""
    problem = solution.problem
    equations = RestrictedEquations(
        problem.model, mean_root[: problem.model.widths["mean"]]
    )
    root, slopes = restricted_root(solution, equations, is_observed=False)
    curvature = equations.curvature_of_mean(problem, solution.params, root)
    return slopes, 2 * (curvature - np.sum(slopes @ slopes, axis=0))


def _differenced_slopes(solution: Solution, mean_root: Array) -> tuple[Array, Array]:
    """Return those slopes by differences of the observed information, and no growth."""
    others = np.delete(np.arange(len(solution.params)), location_of(solution))
    steps = _STEP * model_root(solution, others).T
    here, *moved = (
        gradient_changes(replace(solution, params=params), mean_root) @ mean_root
        for params in [solution.params, *(solution.params + steps)]
    )
    slopes = (here - np.reshape(moved, (len(steps), *here.shape))) / _STEP
    return (slopes + slopes.mT) / 2, np.zeros(here.shape)


def warn_of_size(text: str | None) -> None:
    """Issue the warning of `size_warning`, if there is one."""
    if text:
        warnings.warn(text, SmallSampleWarning, stacklevel=caller_level())
