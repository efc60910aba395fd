"""How often a Wald test with a normal or chi-squared reference really rejects.

Such a test takes the estimated covariance of its contrasts as exact. That estimate is too
small on average, and it varies. Both effects follow from the design, under the fitted model.
Matching the estimate to a Wishart matrix then makes the statistic a multiple of Hotelling's
T², whose tail beyond the chi-squared critical value is the true size.
"""

import warnings
from collections.abc import Mapping, Sequence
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
from jmcm.inference.standard_errors.uncertainty import block_roots, model_root
from jmcm.solvers.equations import Equations
from jmcm.solvers.likelihood.reml import RestrictedEquations
from jmcm.solvers.solution import Solution
from jmcm.solvers.units import Contributions, by_subject, sum_over_units
from jmcm.typing import Array

_NOMINAL, _TOLERATED = 0.05, 0.078


def size_warning(
    estimates: Estimates, tests: Mapping[str, Sequence[Array]]
) -> str | None:
    """Describe the tests that reject too often, if any do. Each is a matrix of contrasts."""
    # The sizes follow from the expected information.
    is_known = estimates.problem.model.is_direct
    if estimates.uncertainty.use_t or estimates.solution.failure or not is_known:
        return None
    labels = [label for label, each in tests.items() for _ in each]
    sizes = true_sizes(
        estimates, [contrasts for each in tests.values() for contrasts in each]
    )
    liberal = set(compress(labels, sizes > _TOLERATED))
    if not liberal:
        return None
    worst, n_others = labels[sizes.argmax()], len(liberal) - 1
    rest = f", and {n_others} more of the tests would reject too often" * bool(n_others)
    is_trial = estimates.method.is_restricted and estimates.structure.owns_variances
    stats, unit = estimates.design.stats, estimates.design.unit
    return (
        f"With {stats.n_units} {unit}s and cov_type={estimates.cov_type!r}, "
        f"{worst} would reject about {sizes.max():.0%} of true null hypotheses at the 5% "
        f"level{rest}. Intervals are too short as well. Refit with "
        f"cov_type={'kenward_roger' if is_trial else 'bias_reduced'!r}, which holds the level."
    )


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
        kept, df = _of_model_based(estimates.solution, directions)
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
            partial(_informations, solution.equations, solution.params, tests),
            partial(_moments, root, tests),
        ),
        (-1, 2),
    ).T
    ranks = np.array([max(directions.shape[1], 1) for directions in tests])
    kept = np.maximum(1 - absorbed / ranks, 1e-3)
    return kept, kept * ranks * (ranks + 1) / np.maximum(spread, 1e-300)


def _informations(
    equations: Equations, params: Array, tests: list[Array], batch: Batch
) -> Contributions:
    """Multiply each subject's information by each direction of each test."""
    linearized = equations.linearize(batch, params)
    n_patterns, n_sharing = linearized.scores.shape[1:]
    shares = []
    for directions in tests:
        products = np.empty((n_patterns, n_sharing, *directions.T.shape))
        for k, direction in enumerate(directions.T):
            products[:, :, k] = by_subject(linearized.information_times(direction))
        shares.append(products)
    return tuple(shares), ()


def _moments(root: Array, tests: list[Array], *shares: Array) -> tuple[float, ...]:
    sums = []
    for directions, products in zip(tests, shares, strict=True):
        own = products @ directions
        spread = np.sum(own**2) + np.sum(np.trace(own, axis1=2, axis2=3) ** 2)
        sums += [np.sum((products @ root) ** 2), spread]
    return tuple(sums)


def _of_model_based(solution: Solution, tests: list[Array]) -> tuple[Array, Array]:
    """Do the same for maximum likelihood's covariance of the mean, from REML's terms."""
    problem, params, n_mean = (
        solution.problem,
        solution.params,
        solution.problem.model.widths["mean"],
    )
    mean_root = block_roots(solution)[0][:n_mean]
    equations = RestrictedEquations(problem.model, mean_root)
    root, slopes = restricted_root(solution, equations, is_observed=False)
    # The covariance grows by REML's correction of the estimates, and by Kenward and Roger's.
    growth = np.tensordot(np.trace(slopes, axis1=1, axis2=2) / 2, slopes, axes=1)
    growth += 2 * (
        equations.curvature_of_mean(problem, params, root) - np.sum(slopes @ slopes, 0)
    )
    kept, df = np.ones(len(tests)), np.full(len(tests), np.inf)
    for k, directions in enumerate(tests):
        rank = directions.shape[1]
        if rank and np.abs(directions[n_mean:]).sum() < 1e-8 * np.abs(directions).sum():
            unit = np.linalg.lstsq(mean_root, directions[:n_mean], rcond=None)[0]
            kept[k] = 1 / (1 + np.trace(unit.T @ growth @ unit) / rank)
            df[k] = (
                rank * (rank + 1) / max(np.sum((unit.T @ slopes @ unit) ** 2), 1e-300)
            )
    return kept, df


def warn_of_size(text: str | None) -> None:
    """Issue the warning of `size_warning`, if there is one."""
    if text:
        warnings.warn(text, SmallSampleWarning, stacklevel=caller_level())
