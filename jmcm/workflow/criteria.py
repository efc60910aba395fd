"""The criteria by which a search ranks its fits."""

from collections.abc import Mapping
from typing import Any

from jmcm.arguments import check_choice, folded
from jmcm.inference.estimates import Estimates
from jmcm.solvers.problem import Problem

_WITH_LIKELIHOOD = ["edf", "llf", "aic", "bic", "llf_no_constant", "bic_per_subject"]
_WITHOUT_LIKELIHOOD = ["qic", "pseudo_aic", "pseudo_bic"]


def measures(fit: Estimates) -> dict[str, Any]:
    """Return a fit's row in the table of a search."""
    names = _WITH_LIKELIHOOD + _WITHOUT_LIKELIHOOD * (not fit.problem.has_likelihood)
    return {name: getattr(fit, name) for name in [*names, "converged"]}


def is_more_likely(row: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Return True if one fit in a search has a higher likelihood than another."""
    return "pseudo_bic" not in row and bool(row["llf"] > other["llf"] + 1e-6)


def criterion(by: str, problem: Problem) -> str:
    """Name the measure that ``by`` asks for. Without a likelihood, BIC is the pseudo-BIC."""
    has_qic = (
        not problem.model.family.has_likelihood and "dropout" not in problem.features
    )
    check_choice("value of by", folded(by), ["bic", "aic", *["qic"] * has_qic])
    return (
        folded(by)
        if problem.has_likelihood or folded(by) == "qic"
        else f"pseudo_{folded(by)}"
    )
