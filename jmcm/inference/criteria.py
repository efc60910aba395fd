"""The measures by which a search ranks its fits."""

from typing import TypeAlias

from jmcm.arguments import check_choice, folded
from jmcm.inference.estimates import Estimates
from jmcm.observations.traits import Feature
from jmcm.solvers.problem import Problem

_WITH_LIKELIHOOD = ["edf", "llf", "aic", "bic", "llf_no_constant", "bic_per_subject"]
_WITHOUT_LIKELIHOOD = ["qic", "pseudo_aic", "pseudo_bic"]


#: A fit's row in the table of a search.
Measures: TypeAlias = dict[str, float]


def measures(fit: Estimates) -> Measures:
    """Return a fit's row in the table of a search."""
    names = _WITH_LIKELIHOOD + _WITHOUT_LIKELIHOOD * (not fit.problem.has_likelihood)
    return {name: getattr(fit, name) for name in [*names, "converged"]}


def is_more_likely(row: Measures, other: Measures) -> bool:
    """Return True if one fit in a search has a higher likelihood than another."""
    return "pseudo_bic" not in row and bool(row["llf"] > other["llf"] + 1e-6)


def criterion(by: str, problem: Problem) -> str:
    """Name the measure that ``by`` asks for. Without a likelihood, BIC is the pseudo-BIC."""
    has_qic = (
        Feature.QUASI in problem.features and Feature.DROPOUT not in problem.features
    )
    check_choice("value of by", folded(by), ["bic", "aic", *["qic"] * has_qic])
    return (
        folded(by)
        if problem.has_likelihood or folded(by) == "qic"
        else f"pseudo_{folded(by)}"
    )
