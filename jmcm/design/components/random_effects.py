"""The design of the random effects."""

from dataclasses import replace

import numpy as np

from jmcm.core.partitions import Partitions
from jmcm.core.qr import conditioner
from jmcm.design.components.component import Component, learn_basis, learn_layout
from jmcm.formula.expression import Inputs
from jmcm.formula.random_terms import RandomTerms
from jmcm.typing import Array


def learn_random(terms: RandomTerms, rows: Partitions[Inputs]) -> Component:
    """Learn the columns, and orthogonalize them within each block of correlated effects."""
    layout, values = learn_layout(terms.formula, rows, {})
    component = learn_basis(layout, rows, values, "random")[0]
    blocks, change = (
        random_blocks(terms, component),
        np.zeros(component.conditioner.shape),
    )
    for block in np.unique(blocks):
        own = np.flatnonzero(blocks == block)
        is_free = np.ones(len(own), dtype=bool)
        change[np.ix_(own, own)] = conditioner(component.triangle[:, own], is_free, 1)
    return replace(component, conditioner=change)


def random_blocks(terms: RandomTerms, component: Component) -> Array:
    """Number the columns so that those which may be correlated share a number."""
    by_name = {frozenset(term): block for term, block in terms.blocks.items()}
    listed = [by_name[frozenset(term)] for term in component.layout.coding.terms]
    listed += listed[-1:] * component.layout.n_constants
    numbers = [-1 - k if block is None else block for k, block in enumerate(listed)]
    return np.array(numbers)[component.kept]
