"""Whether likelihoods may be compared, and the likelihood-ratio test."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jmcm.formula.scope import Variable
from jmcm.inference.estimates import Estimates
from jmcm.structures.correlation.ar1 import AR1
from jmcm.structures.correlation.arma11 import ARMA11
from jmcm.structures.correlation.exchangeable import Exchangeable
from jmcm.structures.correlation.independence import Independence
from jmcm.typing import Array

# (restricted, full): the restriction puts one parameter at an end of its range.
_ON_BOUNDARY = {(AR1, ARMA11), (Exchangeable, ARMA11), (Independence, AR1)}


def check_comparable(fits: Sequence[Estimates]) -> None:
    """Refuse fits whose likelihoods are of different data."""
    first = fits[0]
    for other in fits[1:]:
        stats = first.design.stats, other.design.stats
        if len({(f.n_rows, f.n_subjects) for f in stats}) > 1:
            counts = " and ".join(
                f"{f.n_rows} rows of {f.n_subjects} subjects" for f in stats
            )
            raise ValueError(
                f"The likelihoods are not comparable: the fits used {counts}. Fit both "
                "to the same rows, dropping those with a missing value in either."
            )
        if not _is_same_response(first, other):
            raise ValueError(
                "The likelihoods are not comparable: the fits have different responses, "
                "or different rows. A transformed response is another response."
            )
        n_restricted = sum(fit.procedure.method == "reml" for fit in (first, other))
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


def likelihood_ratio_test(
    full: Estimates, restricted: Estimates
) -> tuple[float, float, int]:
    """Return the statistic, its p-value and the difference in parameters."""
    check_comparable([full, restricted])
    for fit in (full, restricted):
        if fit.procedure.method not in ("ml", "reml"):
            raise ValueError(
                f"A fit by method={fit.procedure.method!r} does not maximize a likelihood "
                "over a fixed set of parameters. Use wald_test, or compare AIC."
            )
        if fit.solution.failure:
            raise ValueError(
                "A likelihood-ratio test needs both fits to have converged."
            )
    df = len(full.values) - len(restricted.values)
    statistic = 2 * (full.llf - restricted.llf)
    if df < 1 or statistic < -1e-5 or not _is_nested(full, restricted):
        raise ValueError(
            "The restricted model must be nested in this one, with fewer parameters and "
            "none that it leaves undetermined. Call compare_lr_test on the larger model, "
            "or use jmcm.compare for AIC and BIC."
        )
    statistic = statistic if statistic > 1e-6 else 0.0
    pvalue = special.chdtrc(df, statistic)
    if (type(restricted.structure), type(full.structure)) in _ON_BOUNDARY:
        with_one_fewer = special.chdtrc(df - 1, statistic) if df > 1 else statistic == 0
        pvalue = (pvalue + with_one_fewer) / 2
    return statistic, float(pvalue), df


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
    """Tell whether the columns span one space and, as REML needs, have one volume."""
    means = [fit.design.spec.components["mean"] for fit in (one, other)]
    if len(means[0].names) != len(means[1].names):
        return False
    volumes = [np.linalg.slogdet(mean.conditioner)[1] for mean in means]
    return abs(volumes[0] - volumes[1]) < 1e-7 and _spans(one, other, "mean")


def _is_nested(full: Estimates, restricted: Estimates) -> bool:
    links = [fit.problem.model.link for fit in (full, restricted)]
    if len({(type(link), getattr(link, "power", None)) for link in links}) > 1:
        return False
    if not _spans(full, restricted, "mean"):
        return False
    if _is_unstructured(full):
        return True
    inner, outer = restricted.structure, full.structure
    if inner.is_same(outer):
        is_within = not outer.has_formula or _spans(full, restricted, "dependence")
    elif type(inner) is Independence and (
        outer.has_formula or type(outer) is Exchangeable
    ):
        is_within = True
    else:
        is_within = (type(inner), type(outer)) in _ON_BOUNDARY
    return is_within and _spans(full, restricted, "variance")


def _is_unstructured(fit: Estimates) -> bool:
    dependence, size = (
        fit.design.spec.components.get("dependence"),
        fit.design.stats.most_rows,
    )
    return (
        dependence is not None
        and Variable("pair", "pair") in dependence.formula.variables
        and fit.problem.model.widths["variance"] >= size
        and not fit.design.skips_visits
    )


def _spans(outer: Estimates, inner: Estimates, component: str) -> bool:
    """Tell whether one fit's columns can reproduce another's."""
    if not (outer.design.panels.is_local and inner.design.panels.is_local):
        outer_terms, inner_terms = (
            {
                term.partition("(")[0]
                for term in fit.design.spec.components[component].terms
            }
            for fit in (outer, inner)
        )
        return inner_terms <= outer_terms
    panels = [fit.rows("Comparison")[1] for fit in (outer, inner)]
    if not np.allclose(panels[0].response, panels[1].response, rtol=1e-9, atol=0):
        raise ValueError(
            "The two fits label their subjects or order their visits differently, so "
            "their designs cannot be compared. Fit both to the same frame."
        )
    large, small = (
        panel.on_pairs().linear
        if component == "dependence"
        else getattr(panel, component).linear
        for panel in panels
    )
    # The conditioned columns are orthogonal, with unit RMS.
    rest = small - large @ (large.T @ small) / len(large)
    return bool(np.sqrt(np.mean(rest**2, axis=0)).max(initial=0.0) < 1e-5)
