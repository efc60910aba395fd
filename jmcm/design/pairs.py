"""Pairs of visits: which subjects share them, and the variables defined on them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal, Self

import numpy as np
import pandas as pd

from jmcm.core.memory import Demand, check_memory
from jmcm.core.panel import is_worth_sharing
from jmcm.core.ragged import cell_of, count_pairs, list_pairs, ranges
from jmcm.data.model_frame import RESPONSE, WHICH
from jmcm.data.visits import Visits
from jmcm.exceptions import FitError
from jmcm.formula.expression import Inputs
from jmcm.formula.scope import FIRST, RESPONSE_PAIR, Variable
from jmcm.typing import Array, Column

MOST_ROWS_A_SUBJECT = 5000

LAG = Variable("lag", "pair")

#: The pair variables that count visits, and know nothing of their times.
BY_POSITION = ("step", "cell", "stacked cell")


@dataclass(frozen=True)
class Patterns:
    """Groups of subjects whose covariances are equal for all parameter values.

    Attributes
    ----------
    visits : Visits
    leader : ndarray
        For each subject, the first with its pattern. Only leaders' pairs are listed.
    counts : ndarray, optional
        How many subjects have each listed pair, where some have missed visits.
    """

    visits: Visits
    leader: Array
    counts: Array | None = None

    @classmethod
    def unshared(cls, visits: Visits) -> Self:
        return cls(visits, np.arange(len(visits.sizes)))

    @classmethod
    def find(
        cls, visits: Visits, designs: Sequence[Array], variables: Sequence[Variable]
    ) -> Self:
        """Group the subjects who have the same times, design rows and pair variables."""
        patterns = cls.unshared(visits)
        sizes = visits.sizes
        starts = visits.starts
        # Irregular times seldom agree even in their sum, which is quick to compare.
        sums = np.add.reduceat(visits.time, starts) + 1j * sizes
        _, alike, counts = np.unique(sums, return_inverse=True, return_counts=True)
        candidates = np.flatnonzero(is_worth_sharing(counts[alike], sizes))
        if not len(candidates):
            return patterns
        columns = [visits.table.columns[v.name] for v in variables if v.role != "pair"]
        columns += [] if visits.which is None else [visits.table.columns[WHICH]]
        by_row = [*designs, *(pd.factorize(column)[0] for column in columns)]
        keys = np.column_stack([visits.time, *(each[visits.order] for each in by_row)])
        for size in np.unique(sizes[candidates]):
            subjects = candidates[sizes[candidates] == size]
            rows = ranges(starts[subjects], sizes[subjects])
            whole = np.ascontiguousarray(keys[rows]).reshape(len(subjects), -1)
            whole = whole.view(f"V{whole[0].nbytes}")[:, 0]
            _, first, inverse = np.unique(whole, return_index=True, return_inverse=True)
            patterns.leader[subjects] = subjects[first][inverse]
        return patterns

    @property
    def pair_start(self) -> Array:
        """Where each subject's pairs begin among those that are listed."""
        counts = self._listed_pairs()
        return (np.cumsum(counts) - counts)[self.leader]

    def demand(self, n_dependence: int, n_variance: int = 0) -> Demand:
        """Estimate the memory of the pairs' arrays."""
        _check_sizes(self.visits)
        # Each pair is held in the design, in its conditioned copy, twice over in the
        # square batches, and as a few indices. The largest subject also needs a few
        # matrices for each covariance parameter.
        largest = int(self.visits.sizes.max(initial=0))
        needed = 8 * int(self._listed_pairs().sum()) * (4 * n_dependence + 6)
        return Demand.of(needed + 8 * 4 * (n_dependence + n_variance) * largest**2)

    def inputs(
        self,
        variables: Sequence[Variable],
        swap: Literal["none", "tied", "all"] = "none",
    ) -> Inputs:
        """Compute some variables on the pairs of visits of each pattern's first subject.

        `swap` says in which pairs the later and the earlier row change places.
        """
        check_pairs([self.demand(len(variables))])
        visits = self.visits
        n_sharing = np.bincount(self.leader, minlength=len(self.leader))
        leaders = np.flatnonzero(n_sharing)
        later, earlier = list_pairs(visits.starts[leaders], visits.sizes[leaders])
        weights = None
        if self.counts is not None:
            is_seen = self.counts > 0
            later, earlier, weights = (
                later[is_seen],
                earlier[is_seen],
                self.counts[is_seen],
            )
        if swap != "none":
            is_swapped = (visits.time[later] == visits.time[earlier]) | (swap == "all")
            later, earlier = np.where(is_swapped, [earlier, later], [later, earlier])
        values = {v: _on_pairs(v, visits, later, earlier) for v in variables}
        if len(leaders) < len(self.leader):
            weights = np.repeat(n_sharing[leaders], count_pairs(visits.sizes[leaders]))
        return Inputs(values, len(later), weights)

    def is_linked(self, most_steps: int | None) -> Array:
        """Mark the pairs of rows that a formula for several responses describes.

        These are from different visits. The patterns must be unshared.
        """
        visits = self.visits
        later, earlier = list_pairs(visits.starts, visits.sizes)
        steps = visits.position[later] - visits.position[earlier]
        return (steps > 0) & (steps <= (most_steps or np.inf))

    def _listed_pairs(self) -> Array:
        is_leader = self.leader == np.arange(len(self.leader))
        return count_pairs(self.visits.sizes) * is_leader


def check_pairs(demands: Iterable[Demand]) -> None:
    """Refuse a model whose pairs would not fit in memory."""
    advice = "Check groups=, use fewer covariance parameters, or thin the visits."
    check_memory(demands, "its pairs of visits", advice)


def pair_categories(later: Array, earlier: Array) -> pd.Categorical:
    """Make a category, labelled (earlier, later), of each distinct pair of times."""
    distinct, codes = np.unique(earlier + 1j * later, return_inverse=True)
    labels = pd.Index(
        [(z.real, z.imag) for z in distinct.tolist()], tupleize_cols=False
    )
    return pd.Categorical.from_codes(codes, labels)


def pair_times(
    given: Mapping[Hashable, Array], time: Hashable
) -> tuple[Array, Array] | None:
    """Recover the later and earlier time from any two variables that fix them."""
    on_times = {
        "lag": (1.0, -1.0),
        "mid": (0.5, 0.5),
        f"later({time})": (1.0, 0.0),
        f"earlier({time})": (0.0, 1.0),
    }
    known = [name for name in on_times if name in given][-2:]
    if len(known) < 2:
        return None
    system = np.array([on_times[name] for name in known])
    later, earlier = np.linalg.inv(system) @ np.array([given[name] for name in known])
    return later, earlier


def _on_pairs(
    variable: Variable, visits: Visits, later: Array, earlier: Array
) -> Column:
    if variable.role == "pair":
        if variable.name == FIRST.name:
            return visits.position[earlier] == 0
        if variable == RESPONSE_PAIR:
            labels, which = (
                visits.table.columns[RESPONSE].categories,
                np.asarray(visits.which),
            )
            return response_pairs(labels, which[later], which[earlier])
        if variable.name == "stacked cell":
            size = len(visits.table.columns[RESPONSE].categories)
            slots = visits.position * size + visits.which
            return of_positions("cell", slots[later], slots[earlier])
        if variable.name in BY_POSITION:
            return of_positions(
                variable.name, visits.position[later], visits.position[earlier]
            )
        return of_times(variable.name, visits.time[later], visits.time[earlier])
    column = visits.table.columns[variable.name][visits.order]
    if variable.role == "column":
        check_constant(variable.name, visits)
    return column[earlier if variable.role == "earlier" else later]


def of_times(name: Hashable, later: Array, earlier: Array) -> Column:
    """Compute ``lag``, ``mid`` or ``pair``."""
    if name == "pair":
        return pair_categories(later, earlier)
    return later - earlier if name == "lag" else (later + earlier) / 2


def of_positions(name: Hashable, later: Array, earlier: Array) -> Array:
    """Compute ``step``, or the cell of the schedule's triangle, which is −1 within a visit."""
    if name == "step":
        return (later - earlier).astype(float)
    return np.where(later == earlier, -1.0, cell_of(later, earlier))


def response_pairs(labels: Iterable[Hashable], later: Array, earlier: Array) -> Column:
    """Make a category, labelled "earlier -> later", of the codes of two responses."""
    names = list(labels)
    pairs = [f"{one} -> {other}" for one, other in product(names, repeat=2)]
    return pd.Categorical.from_codes(earlier * len(names) + later, pd.Index(pairs))


def check_constant(name: Hashable, visits: Visits) -> None:
    """Refuse a column that varies within a subject, so that a pair has no one value."""
    changes = visits.changes_in(name)
    if len(changes):
        raise FitError(
            f"Column {name!r} varies within subject {visits.label(changes[0])}, so it "
            f"has no single value for a pair of visits. In the dependence formula "
            f"write later({name}) or earlier({name})."
        )


def _check_sizes(visits: Visits) -> None:
    if visits.sizes.max(initial=0) > MOST_ROWS_A_SUBJECT:
        largest = visits.sizes.argmax()
        raise FitError(
            f"Subject {visits.label(visits.sizes[:largest].sum())} has "
            f"{visits.sizes[largest]:,} rows. Memory grows with the square of that, and "
            f"the limit is {MOST_ROWS_A_SUBJECT:,} rows a subject. Check that groups="
            f"{visits.table.labels.name!r} is the column that identifies subjects."
        )
