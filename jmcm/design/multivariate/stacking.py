"""A user's wide or long frame, turned into a row for each visit and response."""

import ast
import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level, listing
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
#: Where a stacked frame keeps a user's own column ``response``, which the labels replace.
DISPLACED = "given(response)"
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

    @property
    def pair_labels(self) -> list[str]:
        """The ordered pairs of responses, each as "earlier -> later"."""
        return [f"{one} -> {other}" for one, other in product(self.labels, repeat=2)]

    def expression_of(self, label: Hashable) -> Expression:
        """Return the expression that gives a response its scale."""
        return self.expressions[self.labels.index(label) if self.is_wide else 0]

    def name_of(self, label: Hashable) -> str:
        """Describe a response with its scale, as in "log(value), param = bili"."""
        if self.is_wide:
            return str(label)
        return f"{self.expressions[0].name}, {self.column} = {label}"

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
        if RESPONSE in frame.columns and self.column != RESPONSE:
            stacked = self.stack_covariates(
                frame.assign(**{DISPLACED: frame[RESPONSE]})
            )
        else:
            stacked = self.stack_covariates(frame)
        if any(has_columns(frame, _columns(each)) for each in self.expressions):
            stacked[VALUE] = values
            if self.censored is not None:
                stacked[SIDE] = sides
        return stacked

    def stack_covariates(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Do the same without reading the responses, which may be mere placeholders."""
        if WHICH in frame.columns:
            return frame
        if self.is_wide:
            return self.each_at(frame)
        column = get_column(frame, self.column)
        return self._labelled(frame, _codes(column, self.labels, self.column))

    def with_labels(self, frame: pd.DataFrame, name: Hashable) -> pd.DataFrame:
        """Give a frame the columns `keys`, from one column that names each row's response."""
        codes = _codes(get_column(frame, name), self.labels, name)
        return self._with_keys(frame, codes)

    def check_has_values(self, stacked: pd.DataFrame) -> None:
        """Refuse a frame of observed visits that has no response, and warn if it lacks some."""
        if VALUE not in stacked.columns:
            names = [each.name for each in self.expressions]
            raise ValueError(
                f"given= has no responses. It needs the columns of {listing(names)}, or at "
                "least those of one response."
            )
        if absent := [
            e.name for e in self.expressions if not has_columns(stacked, _columns(e))
        ]:
            warnings.warn(
                f"given= has no column for {listing(absent)}, so no value of it is used. If it "
                "was not measured, give its column with NaN, and there is no warning.",
                SpecificationWarning,
                stacklevel=caller_level(),
            )

    def each_at(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Repeat each row of a frame for every response."""
        return self._with_keys(*_repeated(frame, len(self.labels)))

    def column_of_pairs(self, frame: pd.DataFrame) -> Hashable:
        """Find the column, if there is one, in which a frame of pairs names their responses."""
        measured = [name for each in self.expressions for name in _columns(each)]
        for name in (RESPONSE, self.column):
            if name in column_names(frame) and not (
                name in measured and get_column(frame, name).dtype.kind in "fiu"
            ):
                return name
        return None

    def stack_pairs(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give a frame of pairs the category ``response``, with the levels `pair_labels`.

        A row may name its pair, or one response to be paired with itself. In a frame that
        names none, each row is repeated for every pair.
        """
        pairs, name = self.pair_labels, self.column_of_pairs(frame)
        if name is None:
            frame, codes = _repeated(frame, len(pairs))
        else:
            alone = {label: f"{label} -> {label}" for label in self.labels}
            named = get_column(frame, name).astype(object)
            codes = _codes(named.map(lambda each: alone.get(each, each)), pairs, name)
        others = [key for key in self.keys if key in frame.columns]
        category = pd.Categorical.from_codes(codes, pd.Index(pairs))
        return frame.drop(columns=others).assign(**{RESPONSE: category})

    def with_visit_numbers(self, table: ModelFrame) -> ModelFrame:
        """In a model without a time, number a subject's visits by its rows of wide data."""
        if not self.is_wide:
            raise ValueError(
                "responses= needs time=, the column that says which rows belong to one visit."
            )
        rows = pd.Series(np.flatnonzero(table.kept) // len(self.labels))
        numbers = rows.groupby(table.subject).rank("dense").to_numpy()
        return replace(table, columns=table.columns | {RowOrder(): numbers})

    def _with_keys(self, frame: pd.DataFrame, codes: Array) -> pd.DataFrame:
        stacked = self._labelled(frame, codes)
        if not self.is_wide:
            stacked[self.column] = stacked[RESPONSE]
        return stacked

    def _labelled(self, frame: pd.DataFrame, codes: Array) -> pd.DataFrame:
        which = np.where(codes < 0, np.nan, codes)
        added: dict[str, Any] = {RESPONSE: self.as_category(codes), WHICH: which}
        return frame.assign(**added)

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


def is_mvbind(text: object) -> bool:
    """Return True if a formula or a response begins with ``mvbind``."""
    return isinstance(text, str) and re.match(r"\s*mvbind\s*\(", text) is not None


def several_responses_error(what: str, reason: str) -> ValueError:
    """Make the refusal of a call that takes only one response."""
    return ValueError(
        f"{what} cannot take several responses, from mvbind() or responses=: {reason}"
    )


def _repeated(frame: pd.DataFrame, count: int) -> tuple[pd.DataFrame, Array]:
    """Repeat each row of a frame, and number its copies."""
    rows, codes = np.divmod(np.arange(len(frame) * count), count)
    return frame.iloc[rows], codes


def _codes(column: pd.Series, labels: Sequence[Hashable], name: Hashable) -> Array:
    is_known, codes = ~is_missing(column), np.full(len(column), -1)
    codes[is_known] = encode(as_column(column[is_known], name), labels, repr(name))
    return codes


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
