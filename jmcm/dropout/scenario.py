"""The arguments of an imputation, checked and turned into arrays over the grid's subjects."""

import ast
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from jmcm.arguments import check_choice, folded, listing, unknown
from jmcm.data.columns import as_column, is_missing
from jmcm.data.encodings import as_text
from jmcm.data.frames import as_frame, get_column
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.design.newdata import read_rows
from jmcm.dropout.arms import reference_values
from jmcm.dropout.assumptions import ASSUMPTIONS, MAR
from jmcm.dropout.grid import CompletedGrid
from jmcm.typing import Array, Data


@dataclass(frozen=True)
class Scenario:
    """Each subject's arm and event, and what is assumed from the event on.

    Attributes
    ----------
    arms : Index
        The levels of the arm; empty if no arm was named.
    arm, event, shift : ndarray
        Each subject's place in `arms`; its first affected visit, or the number of visits if it
        has no event; and its ``delta``.
    assumptions : dict
        For each assumption that was asked for, the one that each subject follows.
    in_reference : dict
        The reference arm's value at each visit, of the arm and of the columns made from it.
    """

    grid: CompletedGrid
    column: Hashable
    reference: Hashable
    arms: pd.Index
    arm: Array
    event: Array
    shift: Array
    assumptions: dict[str, Array]
    in_reference: dict[Hashable, pd.Series]

    @classmethod
    def of(
        cls,
        grid: CompletedGrid,
        assumptions: str | Iterable[str],
        column: Hashable,
        reference: Hashable,
        events: Data | None,
        delta: Mapping[Hashable, float] | None,
    ) -> Self:
        names = [
            folded(n)
            for n in ([assumptions] if isinstance(assumptions, str) else assumptions)
        ]
        for name in names or [""]:
            check_choice("assumption", name, ASSUMPTIONS)
        event, own = _read_events(grid, events)
        each = {
            name: np.where(event < grid.n_visits, np.where(own == "", name, own), MAR)
            for name in names
        }
        arms, arm = _read_arms(grid, column)
        reference = as_text(reference)
        if reference is not None and reference not in list(arms):
            raise (
                unknown("reference arm", reference, arms)
                if column is not None
                else ValueError("reference= needs arm=.")
            )
        in_reference: dict[Hashable, pd.Series] = {}
        for name in sorted({*names, *own} - {""}):
            if ASSUMPTIONS[name].needs_reference and not in_reference:
                if column is None or reference is None:
                    raise ValueError(
                        f"The assumption {name!r} needs arm= and reference=."
                    )
                in_reference = reference_values(
                    grid, column, arm, list(arms).index(reference)
                )
        return cls(
            grid,
            column,
            reference,
            arms,
            arm,
            event,
            _read_delta(delta, arms)[arm],
            each,
            in_reference,
        )

    @property
    def is_affected(self) -> Array:
        """Marks the visits at and after each subject's event."""
        return np.arange(self.grid.n_visits) >= self.event[:, None]

    @property
    def is_shifted(self) -> Array:
        """Marks the imputed values to which a ``delta`` is added."""
        return self.is_affected & np.isnan(self.grid.response)

    def is_left_out(self, name: str) -> Array:
        """Mark the observed responses that the imputation model is not fitted to."""
        departs = (self.assumptions[name] != MAR)[:, None]
        return self.is_affected & departs & ~np.isnan(self.grid.response)

    def notes(self) -> list[str]:
        """List what a reader of the results should know."""
        visits = ", ".join(map(str, self.grid.plan.labels))
        notes = [f"The planned visits are {visits}.", *self.grid.notes]
        if others := [name for name in self.in_reference if name != self.column]:
            notes.append(f"The arm determines {listing(others)}, which change with it.")
        description = self.grid.spec.description
        several = description.responses
        for response in several.expressions if several else [description.mean.response]:
            if response is not None and not isinstance(response.tree, ast.Name):
                notes.append(
                    "The response is imputed and analysed on the model's scale, "
                    f"{response.name}."
                )
        changes = [
            np.isin(each, (MAR, "copy_reference"), invert=True)
            for each in self.assumptions.values()
        ]
        if count := np.sum((self.event == 0) & np.any(changes, axis=0)):
            notes.append(
                f"For {count} of the subjects the event is at the first visit, so "
                "jump_to_reference and copy_increments become copy_reference, and "
                "last_mean becomes mar."
            )
        return notes


def _read_events(grid: CompletedGrid, events: Data | None) -> tuple[Array, Array]:
    """Return each subject's first affected visit, and its own assumption or an empty text."""
    visits = np.arange(1, grid.n_visits + 1)
    event = np.max(np.where(np.isnan(grid.response), 0, visits), axis=1)
    own = np.full(len(event), "", dtype=object)
    if events is None or not len(frame := as_frame(events)):
        return event, own
    time = grid.spec.description.time
    table = read_rows(grid.spec, frame, [time], grouped=True)
    if not table.kept.all():
        raise ValueError(f"Every row of events needs its subject and its {time}.")
    found = grid.labels.get_indexer(table.labels)
    if (found < 0).any():
        raise ValueError(
            f"events has subjects that the data lack: {listing(table.labels[found < 0])}."
        )
    if len(table.labels) < len(table):
        repeated = table.labels[np.bincount(table.subject) > 1]
        raise ValueError(
            f"events has several rows for {listing(repeated)}. Give the first event alone."
        )
    subjects = found[table.subject]
    event[subjects] = grid.plan.places(table.times(time))
    if "assumption" in frame.columns:
        given = get_column(frame, "assumption")
        for subject, name, is_blank in zip(
            subjects, given, is_missing(given), strict=True
        ):
            if not is_blank:
                check_choice("assumption", folded(name), ASSUMPTIONS)
                own[subject] = folded(name)
    return event, own


def _read_arms(grid: CompletedGrid, column: Hashable) -> tuple[pd.Index, Array]:
    if column is None:
        return pd.Index([]), np.zeros(len(grid.labels), dtype=int)
    if column in grid.frame.columns:
        codes = pd.factorize(grid.frame[column])[0].reshape(grid.response.shape)
        if ((codes >= 0) & (codes != codes.max(axis=1, keepdims=True))).any():
            raise ValueError(
                f"arm={column!r} varies within subjects. Name the arm as randomized."
            )
    values = Categories(
        as_column(grid.known([column])[column][:: grid.n_visits], column)
    )
    levels = merge_levels([Levels.of(values)], str(column))
    return pd.Index(levels, tupleize_cols=False), encode(values, levels, str(column))


def _read_delta(delta: Mapping[Hashable, float] | None, arms: pd.Index) -> Array:
    shifts = np.zeros(max(len(arms), 1))
    if delta is not None and (not isinstance(delta, Mapping) or not len(arms)):
        raise ValueError(
            "delta must be a dict by arm, such as {'DRUG': 2}, and needs arm=."
        )
    for level, shift in (delta or {}).items():
        if as_text(level) not in list(arms):
            raise unknown("arm in delta", level, arms)
        if not isinstance(shift, Real) or not np.isfinite(shift):
            raise ValueError(
                f"delta[{level!r}] must be a finite number; got {shift!r}."
            )
        shifts[list(arms).index(as_text(level))] = shift
    return shifts
