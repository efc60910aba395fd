"""The penalties and the ANOVA parts of a formula's smooth terms."""

from dataclasses import dataclass

import numpy as np

from jmcm.core.batch import Array
from jmcm.formula.expression import Factor


@dataclass(frozen=True)
class Penalty:
    """λ Σ weight × coefficient², over all the columns of a component.

    Attributes
    ----------
    term : str
    name : str
        The term, and which of its penalties this is if it has several.
    weights : ndarray
    """

    term: str
    name: str
    weights: Array


def list_penalties(factor: Factor, columns: Array, width: int) -> list[Penalty]:
    """Place a smooth's penalties among the `width` columns of its component."""
    smooth = factor.transform
    penalties = []
    for level, of_level in _curves(factor, columns):
        for template, diagonal in smooth.penalties.items():
            weights = np.zeros(width)
            weights[of_level] = diagonal
            which = f"[{template.format(*factor.arguments)}]"
            name = factor.name + level + (which if len(smooth.penalties) > 1 else "")
            penalties.append(Penalty(factor.name, name, weights))
    return penalties


def name_parts(factor: Factor, columns: Array) -> list[str]:
    """Say of each column which main effect or interaction it belongs to."""
    effects = [
        ":".join(np.array(factor.arguments)[product > 0]) or "constant"
        for product in factor.transform.products
    ]
    return [
        effect + level for level, _ in _curves(factor, columns) for effect in effects
    ]


def _curves(factor: Factor, columns: Array) -> list[tuple[str, Array]]:
    levels = factor.transform.levels
    if levels is None:
        return [("", columns)]
    labels = [f"[{level}]" for level in levels]
    return list(zip(labels, np.split(columns, len(levels)), strict=True))
