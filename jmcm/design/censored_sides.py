"""Checks that the sides of a censored response agree with its values."""

import warnings
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level
from jmcm.core.batch import LEFT, RIGHT
from jmcm.core.panel import Panel
from jmcm.core.partitions import Partitions
from jmcm.typing import Array

# Limits may differ among rows, so some can lie on the wrong side of the exact values. A side
# is doubted if this share of its pairs do, and by more standard errors than chance explains.
_MOST_CONTRARY, _BEYOND_CHANCE = 0.75, 3.0
_CODES = (
    "In censored=, 'left', -1 and True mean that the true value is at most the one recorded, "
    "and 'right' and 1 that it is at least that."
)


class _Comparison(NamedTuple):
    """How each side's limits are ordered against the exact values, over all their pairs."""

    exact_ends: Array
    n_pairs: Array
    n_contrary: Array
    n_agreeing: Array
    rank_variance: Array


def check_against_values(panels: Partitions[Panel], name: str) -> None:
    """Refuse exact rows that hold one value, and warn of limits at the wrong end."""
    parts = panels.collect(_compare)
    exact = np.concatenate([part.exact_ends for part in parts])
    if exact.min() == exact.max():
        raise ValueError(
            f"Every row that is not censored has {name} = {exact[0]:g}, so there are no exact "
            "values from which to learn its scale. If that is the limit, the censoring is "
            f"inverted, and marks the rows that were measured. {_CODES}"
        )
    n_pairs, n_contrary, n_agreeing, variance = np.sum(
        [part[1:] for part in parts], axis=0
    )
    lead = (n_contrary - n_agreeing) / 2  # the Mann-Whitney statistic, less its mean
    is_doubted = (n_contrary > 0) & (n_agreeing == 0) | (
        (lead > (_MOST_CONTRARY - 0.5) * n_pairs)
        & (lead > _BEYOND_CHANCE * np.sqrt(variance))
    )
    found = [
        f"the {side}-censored rows hold the {end} values of {name}"
        for side, end, is_so in zip(
            ("left", "right"), ("largest", "smallest"), is_doubted, strict=True
        )
        if is_so
    ]
    if found:
        warnings.warn(
            f"The sides of the censoring seem to be reversed: {', and '.join(found)}. "
            f"{_CODES} Mark a ceiling with 'right', and a floor with 'left'.",
            SpecificationWarning,
            stacklevel=caller_level(),
        )


def _compare(panel: Panel) -> _Comparison:
    exact, sides = np.sort(panel.response[panel.status == 0]), []
    for side in (LEFT, RIGHT):
        limits = panel.response[panel.status == side]
        n_pairs = float(len(limits) * len(exact))
        above = np.searchsorted(exact, limits, "left").sum()
        below = n_pairs - np.searchsorted(exact, limits, "right").sum()
        order = (above, below) if side == LEFT else (below, above)
        sides.append([n_pairs, *order, n_pairs * (len(limits) + len(exact) + 1) / 12])
    return _Comparison(np.append(exact[:1], exact[-1:]), *np.transpose(sides))
