"""A user's wide or long frame, turned into a row for each visit and response."""

import ast
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from jmcm.arguments import listing
from jmcm.core.partitions import Partitions, is_dask_frame
from jmcm.data.censoring import SIDE, with_sides
from jmcm.data.columns import as_column, is_missing
from jmcm.data.frames import RowOrder, column_names, get_column, has_columns
from jmcm.data.levels import Categories, Levels, encode, merge_levels
from jmcm.data.model_frame import RESPONSE, WHICH, ModelFrame
from jmcm.design.components.component import collective_error
from jmcm.formula.expression import Expression, Inputs
from jmcm.formula.parsing import left_side
from jmcm.formula.response import response_values, sides_on_scale
from jmcm.formula.scope import Scope
from jmcm.typing import Array

#: The column of a stacked frame that holds the responses, on the model's scale.
VALUE = "value(response)"
MOST_RESPONSES = 20


@dataclass(frozen=True)
class Responses:
    """A model's responses, and how a frame holds them.

    Attributes
    ----------
    labels : tuple
    expressions : tuple of Expression
        One for each argument of ``mvbind``, or the one left side of long data.
    column : hashable or None
        In long data, the column that says which response a row holds.
    censored : hashable or None
        The column of the sides of censoring, or True if the responses' text holds them.
    """

    labels: tuple[Hashable, ...]
    expressions: tuple[Expression, ...]
    column: Hashable = None
    censored: Hashable = None

    @classmethod
    def read(
        cls,
        formula: str,
        frame: Any,
        scope: Scope,
        column: Hashable,
        censored: Hashable,
    ) -> Self | None:
        """Find the responses that a mean formula or a column names, if there are several."""
        left = left_side(formula)
        bound = _arguments_of_mvbind(left)
        if bound is None and column is None:
            return None
        if left is None or (bound is not None and column is not None):
            raise ValueError(
                "responses= is for long data, with one column of values on the left of the "
                "formula. For a column of each response, write mvbind(a, b) ~ ... without it."
            )
        if bound is not None and censored not in (None, True):
            raise ValueError(
                "censored= does not say which response of mvbind() it describes. Give the data "
                "a row for each visit and response, and name their column in responses=."
            )
        labels = _labels_in(frame, column) if bound is None else tuple(bound)
        _check_labels(labels, left if column is None else f"responses={column!r}")
        expressions = [Expression(code, scope, "mean") for code in bound or [left]]
        return cls(labels, tuple(expressions), column, censored)

    @property
    def is_wide(self) -> bool:
        return self.column is None

    @property
    def keys(self) -> list[Hashable]:
        """The columns of a stacked frame that say which response a row holds."""
        return [RESPONSE, WHICH] if self.is_wide else [RESPONSE, WHICH, self.column]

    @property
    def source_columns(self) -> list[Hashable]:
        """The columns of the user's frame from which the stacked ones are made."""
        names = [v.name for each in self.expressions for v in each.variables]
        others = [self.column, None if self.censored is True else self.censored]
        return names + [name for name in others if name is not None]

    def expression_of(self, label: Hashable) -> Expression:
        """Return the expression that gives a response its scale."""
        return self.expressions[self.labels.index(label) if self.is_wide else 0]

    def as_category(self, codes: Array) -> pd.Categorical:
        """Label some responses' codes. A code of −1 is missing."""
        return pd.Categorical.from_codes(
            codes, pd.Index(self.labels, tupleize_cols=False)
        )

    def learn(self, frames: Partitions[pd.DataFrame]) -> None:
        """Fix any centring or scaling of the responses."""
        for expression in self.expressions:
            expression.learn(frames.map(partial(self._inputs, expression)), {})

    def stack(self, frame: pd.DataFrame, *, is_whole: bool = False) -> pd.DataFrame:
        """Give a frame the columns `keys`, and the values and sides if it has any.

        Row i of wide data becomes rows iR to iR + R − 1, for its R responses. Unless the frame
        `is_whole`, a response that depends on other rows is refused.
        """
        if WHICH in frame.columns:
            return frame
        found = [self._evaluate(each, frame, is_whole) for each in self.expressions]
        values, sides = np.stack(found, axis=2).reshape(2, -1)
        has_values = any(
            has_columns(frame, _columns(each)) for each in self.expressions
        )
        frame = (
            self.each_at(frame)
            if self.is_wide
            else self._labelled(frame, self._codes(frame))
        )
        if has_values:
            frame[VALUE] = values
        if has_values and self.censored is not None:
            frame[SIDE] = sides
        return frame

    def each_at(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Repeat each row of a frame for every response."""
        rows, codes = np.divmod(
            np.arange(len(frame) * len(self.labels)), len(self.labels)
        )
        stacked = self._labelled(frame.iloc[rows], codes)
        if not self.is_wide:
            stacked[self.column] = stacked[RESPONSE]
        return stacked

    def with_visit_numbers(self, table: ModelFrame) -> ModelFrame:
        """In a model without a time, number a subject's visits by its rows of wide data."""
        if not self.is_wide:
            raise ValueError(
                "responses= needs time=, the column that says which rows belong to one visit."
            )
        rows = pd.Series(np.flatnonzero(table.kept) // len(self.labels))
        numbers = rows.groupby(table.subject).rank("dense").to_numpy()
        return replace(table, columns=table.columns | {RowOrder(): numbers})

    def _labelled(self, frame: pd.DataFrame, codes: Array) -> pd.DataFrame:
        which = np.where(codes < 0, np.nan, codes)
        added: dict[str, Any] = {RESPONSE: self.as_category(codes), WHICH: which}
        return frame.assign(**added)

    def _codes(self, frame: pd.DataFrame) -> Array:
        column = get_column(frame, self.column)
        is_known, codes = ~is_missing(column), np.full(len(frame), -1)
        given = as_column(column[is_known], self.column)
        codes[is_known] = encode(given, self.labels, repr(self.column))
        return codes

    def _evaluate(
        self, expression: Expression, frame: pd.DataFrame, is_whole: bool
    ) -> Array:
        """Return a response's values and sides, which are NaN where it is missing."""
        found = np.full((2, len(frame)), np.nan)
        if not has_columns(frame, _columns(expression)):
            return found
        table = self._table(expression, frame)
        if not len(table):
            return found
        inputs = Inputs.of_columns(table.columns, len(table))
        if not (is_whole or expression.is_rowwise(inputs, expression.evaluate(inputs))):
            raise collective_error(expression.name, "on new data or in each partition")
        found[0, table.kept] = response_values(expression, inputs)
        if SIDE in table.columns:
            found[1, table.kept] = sides_on_scale(expression, table)
        return found

    def _inputs(self, expression: Expression, frame: pd.DataFrame) -> Inputs:
        table = self._table(expression, frame)
        return Inputs.of_columns(table.columns, len(table))

    def _table(self, expression: Expression, frame: pd.DataFrame) -> ModelFrame:
        names = needed = _columns(expression)
        if self.censored is not None:
            frame, needed = with_sides(frame, self.censored, names), [*names, SIDE]
        return ModelFrame.read(
            frame, needed, text_allowed=expression.used_as_text, responses=names
        )


def _columns(expression: Expression) -> list[Hashable]:
    return [variable.name for variable in expression.variables]


def _arguments_of_mvbind(left: str | None) -> list[str] | None:
    """List the arguments of ``mvbind`` as they were written, or None for any other response."""
    if left is None or not left.startswith("mvbind("):
        return None
    call = ast.parse(left, mode="eval").body
    if (
        not isinstance(call, ast.Call)
        or not isinstance(call.func, ast.Name)
        or call.keywords
    ):
        raise ValueError(
            f"{left} must list the responses and nothing else, as in mvbind(log(a), b)."
        )
    return [ast.get_source_segment(left, each) or "" for each in call.args]


def _labels_in(frame: Any, column: Hashable) -> tuple[Hashable, ...]:
    """List the responses of long data, in categorical or sorted order."""
    if is_dask_frame(frame) and column in column_names(frame):
        frame = frame.reset_index()[[column]].drop_duplicates().compute()
    values = get_column(frame, column)
    categories = Categories(as_column(values[~is_missing(values)], column))
    return merge_levels([Levels.of(categories)], repr(column))


def _check_labels(labels: Sequence[Hashable], source: str) -> None:
    if len(labels) < 2:
        raise ValueError(
            f"{source} gives {'one response' if labels else 'no response'}, and needs two or "
            "more. Write a single response as 'y ~ ...', without mvbind() or responses=."
        )
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(
            f"{source} repeats the response {listing(repeated)}. List each once."
        )
    if len(labels) > MOST_RESPONSES:
        raise ValueError(
            f"{source} gives {len(labels):,} responses, and a model can have {MOST_RESPONSES} "
            "at most. Choose fewer."
        )
