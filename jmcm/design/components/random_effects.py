"""The design of the random effects."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmcm.core.partitions import Partitions
from jmcm.core.qr import conditioner
from jmcm.data.levels import encode
from jmcm.data.model_frame import ModelFrame
from jmcm.design.components.component import Component, learn_basis, learn_layout
from jmcm.exceptions import FitError
from jmcm.formula.expression import Inputs
from jmcm.formula.random_terms import RandomTerms
from jmcm.typing import Array


class Effect(NamedTuple):
    """One column of the design. Under ``by``, an effect has a column for each level.

    Attributes
    ----------
    name : str
        The effect's name, without the level.
    block : int
        A number that it shares with the effects that it may be correlated with.
    by : str or None
    level : int
    """

    name: str
    block: int
    by: str | None
    level: int


def learn_random(terms: RandomTerms, rows: Partitions[Inputs]) -> Component:
    """Learn the columns, and orthogonalize them within each block of correlated effects."""
    layout, values = learn_layout(terms.formula, rows, {})
    component = learn_basis(layout, rows, values, "random")[0]
    names = [
        f"{name}:Intercept" if term in terms.by else name
        for name, term in zip(component.names, component.terms, strict=True)
    ]
    component = replace(component, names=names)
    blocks, change = (
        random_blocks(terms, component),
        np.zeros(component.conditioner.shape),
    )
    for block in np.unique(blocks):
        own = np.flatnonzero(blocks == block)
        is_free = np.ones(len(own), dtype=bool)
        change[np.ix_(own, own)] = conditioner(component.triangle[:, own], is_free, 1)
    return replace(component, conditioner=change)


def list_effects(terms: RandomTerms, component: Component) -> list[Effect]:
    """Describe each column of the design."""
    by_name = {frozenset(term): block for term, block in terms.blocks.items()}
    coding = component.layout.coding
    listed = [*coding.terms, *coding.terms[-1:] * component.layout.n_constants]
    effects: list[Effect] = []
    counts: Counter[tuple[str, ...]] = Counter()
    for column, name in zip(component.kept, component.names, strict=True):
        term = listed[column]
        by, level = term[0] if term and term[0] in terms.by else None, 0
        if by is not None:
            # A term's first factor varies fastest over its columns.
            level = counts[term] % len(coding.levels[by])
            counts[term] += 1
            prefix = f"{by}[{coding.levels[by][level]}]:"
            if not name.startswith(prefix):
                raise FitError(
                    f"The effects in {terms.formula.text} cannot be given to each level of "
                    f"{by}. Write them in one term, with an intercept."
                )
            name = name.removeprefix(prefix)
        block = by_name[frozenset(term)]
        block = -1 - (column - level) if block is None else block
        effects.append(Effect(name, block, by, level))
    return effects


def random_blocks(terms: RandomTerms, component: Component) -> Array:
    """Number the columns so that those which may be correlated share a number."""
    effects = list_effects(terms, component)
    n_levels = 1 + max(effect.level for effect in effects)
    return np.array([effect.block * n_levels + effect.level for effect in effects])


def subject_levels(
    terms: RandomTerms, component: Component, table: ModelFrame
) -> dict[str, Array]:
    """Return each subject's level of each ``by``, refusing one that varies within subjects."""
    inputs, found = Inputs.of_columns(table.columns, len(table)), {}
    for by in terms.by:
        values = component.formula.expressions[by].evaluate(inputs)
        codes = encode(values, component.layout.coding.levels[by], by)
        found[by] = np.zeros(len(table.labels), dtype=int)
        found[by][table.subject] = codes
        if (found[by][table.subject] != codes).any():
            raise FitError(
                f"In {terms.formula.text}, {by} varies within subjects. A subject has one "
                "covariance of its effects, so by= needs a category that is the same in all "
                "of its rows. For a residual variance that differs, use variance=."
            )
    return found
