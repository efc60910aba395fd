"""Whether likelihoods may be compared, and the likelihood-ratio test."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from jmcm.arguments import caller_level
from jmcm.inference.diagnostics.checks import heavy_kurtosis
from jmcm.inference.estimates import Estimates
from jmcm.inference.hypotheses.nesting import (
    are_stacked_alike,
    is_nested,
    is_on_boundary,
    spans,
)
from jmcm.observations.traits import Feature
from jmcm.typing import Array


def check_comparable(fits: Sequence[Estimates]) -> None:
    """Refuse fits whose likelihoods are of different data."""
    first = fits[0]
    for other in fits[1:]:
        stats = first.design.stats, other.design.stats
        are_others = set(first.spec.labels) != set(other.spec.labels)
        if are_others and stats[0].n_rows != stats[1].n_rows:
            raise ValueError(
                "The likelihoods are not comparable: the fits have different responses, "
                f"{first.response_name} and {other.response_name}."
            )
        if len({(f.n_rows, f.n_subjects) for f in stats}) > 1:
            counts = " and ".join(
                f"{f.n_rows} rows of {f.n_subjects} subjects" for f in stats
            )
            if stats[0].n_rows == stats[1].n_rows:
                raise ValueError(
                    "The fits are not comparable, as they define a subject differently: "
                    f"they used {counts}. Give both the same groups=. A term such as "
                    "(1 | centre) can stay."
                )
            raise ValueError(
                f"The likelihoods are not comparable: the fits used {counts}. Fit both to the "
                "same rows, dropping those with a missing value in either."
            )
        if not _is_same_response(first, other):
            raise ValueError(
                "The likelihoods are not comparable: the fits have different responses, "
                "or different rows. A transformed response is another response."
            )
        if first.problem.has_likelihood != other.problem.has_likelihood:
            raise ValueError(
                "A fit with a likelihood is not comparable with one that has none, such as a "
                "GEE with a non-Gaussian family or dropout weights. Compare them with "
                "jmcm.cross_validate."
            )
        if first.problem.has_likelihood and first.is_latent != other.is_latent:
            raise ValueError(
                "The likelihood of a discrete response is a probability, and is not "
                "comparable with the density of a continuous one."
            )
        if len({(f.n_left, f.n_right) for f in stats}) > 1:
            raise ValueError(
                "The likelihoods are not comparable: the fits censor different rows. Give "
                "both the same censored=."
            )
        n_restricted = sum(fit.method.is_restricted for fit in (first, other))
        if n_restricted == 1:
            raise ValueError(
                "A REML likelihood is not comparable with one of another method. Fit "
                "both with method='ml', or both with method='reml'."
            )
        if n_restricted and not _is_same_mean(first, other):
            raise ValueError(
                "REML likelihoods are comparable only between fits with the same mean "
                "formula. To compare means, use method='ml'."
            )


def below_nested(larger: str, smaller: str) -> str:
    """Explain a fit whose likelihood is below that of a model nested in it."""
    return (
        f"{larger} has a lower likelihood than {smaller}, which is nested in it, so it is not "
        "at its highest maximum. Refit it with starts=50."
    )


def is_below_nested(full: Estimates, restricted: Estimates) -> bool:
    """Return True if a converged fit is less likely than one of a model nested in it."""
    return (
        all(
            fit.problem.has_likelihood and fit.method.has_ratio_test and fit.converged
            for fit in (full, restricted)
        )
        and len(full.values) > len(restricted.values)
        and full.llf < restricted.llf - _slack(full, restricted)
        and is_nested(full, restricted)
    )


def likelihood_ratio_test(
    full: Estimates, restricted: Estimates
) -> tuple[float, float, int]:
    """Return the statistic, its p-value and the difference in parameters."""
    for fit in (full, restricted):
        fit.problem.require_likelihood(
            "A likelihood-ratio test", "Use test_terms, wald_test or jmcm.compare."
        )
    check_comparable([full, restricted])
    for fit in (full, restricted):
        if not fit.method.has_ratio_test:
            raise ValueError(
                f"A fit by method={fit.procedure.method!r} does not maximize a likelihood "
                "over a fixed set of parameters. Use wald_test, or compare AIC."
            )
        if fit.solution.failure:
            raise ValueError(
                "A likelihood-ratio test needs both fits to have converged."
            )
    if not are_stacked_alike(full, restricted):
        raise ValueError(
            "A likelihood-ratio test needs both fits to list the same responses in the same "
            "order. Refit one of them, or use jmcm.compare for AIC and BIC."
        )
    df = len(full.values) - len(restricted.values)
    statistic = 2 * (full.llf - restricted.llf)
    if df < 1 or not is_nested(full, restricted):
        raise ValueError(
            "The restricted model must be nested in this one, with fewer parameters and "
            "none that it leaves undetermined. Call compare_lr_test on the larger model. "
            "If it is nested by several changes of structure, test one change at a time. "
            "Otherwise use jmcm.compare for AIC and BIC."
        )
    if statistic < -2 * _slack(full, restricted):
        raise ValueError(
            "There is no likelihood-ratio test. "
            f"{below_nested('This fit', 'the restricted one')}"
        )
    has_clusters = full.design.stats.n_clusters or restricted.design.stats.n_clusters
    if has_clusters and full.spec.cluster_random is None:
        warnings.warn(
            "This likelihood-ratio test ignores the clusters, because the model has no random "
            "effect of them, so its p-value may be far too small. Use test_terms or "
            "wald_test, which count clusters, or add cluster_random='1' to both fits.",
            InvalidTestWarning,
            stacklevel=caller_level(),
        )
    _warn_of_heavy_tails(full, restricted)
    statistic = statistic if statistic > 1e-6 else 0.0
    pvalue = special.chdtrc(df, statistic)
    if is_on_boundary(full, restricted):
        with_one_fewer = special.chdtrc(df - 1, statistic) if df > 1 else statistic == 0
        pvalue = (pvalue + with_one_fewer) / 2
    return statistic, float(pvalue), df


def _warn_of_heavy_tails(full: Estimates, restricted: Estimates) -> None:
    """Warn if the fits differ in their covariance, whose test rests on the kurtosis."""
    full_size, restricted_size = (
        len(fit.values) - fit.problem.model.widths["mean"] for fit in (full, restricted)
    )
    is_known = full.observation.is_continuous and full.design.panels.is_local
    if not is_known or full_size == restricted_size:
        return
    is_same_family = (Feature.T in full.problem.features) == (
        Feature.T in restricted.problem.features
    )
    if is_same_family and (kurtosis := heavy_kurtosis(full)):
        warnings.warn(
            f"The residuals have a kurtosis of {kurtosis:.3g}, against the model's 3, so this "
            "likelihood-ratio test of the covariance may give far too small a p-value. Use "
            "test_terms, wald_test or a contrast, with robust standard errors.",
            InvalidTestWarning,
            stacklevel=caller_level(),
        )


def _slack(*fits: Estimates) -> float:
    """Return how far rounding and integration can move a difference of log-likelihoods."""
    return 1e-5 + 3 * sum(fit.solution.ending.integration_error for fit in fits)


def _is_same_response(one: Estimates, other: Estimates) -> bool:
    if one.design.panels.is_local and other.design.panels.is_local:
        return np.allclose(_fingerprint(one), _fingerprint(other), rtol=1e-9, atol=0)
    totals = [
        (stats.response_sum, stats.response_low, stats.response_high)
        for stats in (one.design.stats, other.design.stats)
    ]
    return np.allclose(totals[0], totals[1], rtol=1e-9, atol=0)


def _fingerprint(fit: Estimates) -> Array:
    """Describe the rows without regard to their order or the subjects' labels."""
    _, panel = fit.rows("Comparison")
    rows = np.array([panel.response, np.repeat(panel.sizes, panel.sizes)])
    return rows[:, np.lexsort(rows)]


def _is_same_mean(one: Estimates, other: Estimates) -> bool:
    """Return True if the means span one space with one determinant, as REML needs."""
    means = [fit.design.spec.components["mean"] for fit in (one, other)]
    if len(means[0].names) != len(means[1].names):
        return False
    volumes = [np.linalg.slogdet(mean.conditioner)[1] for mean in means]
    return abs(volumes[0] - volumes[1]) < 1e-7 and spans(one, other, "mean")
