"""A model's parsed formulas and key columns, before anything is learnt from the data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from jmcm.arguments import check_choice
from jmcm.data.censoring import SIDE, with_sides
from jmcm.data.columns import check_weights
from jmcm.data.frames import (
    RowOrder,
    get_column,
    has_columns,
    plain_columns,
)
from jmcm.data.model_frame import RESPONSE, ModelFrame
from jmcm.data.subject_means import add_subject_means
from jmcm.design.multivariate.stacking import Responses
from jmcm.exceptions import FitError
from jmcm.formula.parsing import Formula, as_code
from jmcm.formula.random_terms import RandomTerms
from jmcm.formula.scope import FIRST, PAIR_VARIABLES, SIDES, Scope
from jmcm.typing import Array, ScheduleLike

#: In the model for dropout, the last response that was seen.
PREVIOUS = "previous"


@dataclass(frozen=True)
class ModelDescription:
    """A model's formulas and the columns that arrange its rows.

    Attributes
    ----------
    mean, variance : Formula
    dependence : Formula or None
        None asks for the default, or for lags if the structure has no formula.
    groups, time : hashable
    pair_columns : dict
        The dependence design, where the user gave it as an array.
    has_plain_columns : bool
        Whether the designs were given as arrays, so that new rows may be too.
    schedule : bool or sequence, optional
    weights : hashable, optional
        The column of precision weights.
    aliased : {"raise", "drop"}
    random, cluster_random : RandomTerms, optional
    clusters : hashable, optional
    dropout : Formula, optional
        The dropout model.
    is_binomial : bool
        Whether the response may be two labels, or ``cbind(events, failures)``.
    is_ordinal : bool
        Whether it is ordered classes.
    random_scale : {"|", "||"}, optional
        The bar of a random effect in the variance.
    censored : hashable, optional
        The column of the sides, or True if the response's text holds them.
    responses : Responses, optional
        Given if there are several. The other fields then describe their stacked rows.
    most_steps : int, optional
        The most visits by which a pair may be apart, and still have a dependence.
    """

    mean: Formula
    variance: Formula
    dependence: Formula | None
    groups: Hashable
    time: Hashable
    pair_columns: Mapping[str, Array] = field(default_factory=dict)
    has_plain_columns: bool = False
    schedule: ScheduleLike = None
    weights: Hashable = None
    aliased: str = "raise"
    random: RandomTerms | None = None
    clusters: Hashable = None
    cluster_random: RandomTerms | None = None
    dropout: Formula | None = None
    is_binomial: bool = False
    is_ordinal: bool = False
    random_scale: str | None = None
    censored: Hashable = None
    responses: Responses | None = None
    most_steps: int | None = None

    def __post_init__(self) -> None:
        check_choice("value of aliased", self.aliased, ("raise", "drop"))

    @property
    def effects(self) -> list[Formula]:
        """The formulas of the subjects' and the clusters' random effects."""
        return [terms.formula for terms in (self.random, self.cluster_random) if terms]

    @property
    def has_effects(self) -> bool:
        return bool(self.effects) or self.random_scale is not None

    @property
    def has_trials(self) -> bool:
        """Whether the response is a pair of counts, whose sum weights the row."""
        response = self.mean.response
        return (
            self.is_binomial
            and response is not None
            and response.code.startswith("cbind(")
        )

    @property
    def all_columns(self) -> list[Hashable]:
        """The frame's columns that the model uses in any way."""
        keys = [
            key for key in (self.groups, self.time, self.clusters) if key is not None
        ]
        dropout = (
            [n for n in self.dropout.columns if n != PREVIOUS] if self.dropout else []
        )
        names = [
            *plain_columns(keys),
            *self.response_columns,
            *self.covariate_columns,
            *dropout,
            *[self.censored]
            * (self.censored is not None and self.censored is not True),
            *self.subject_means.values(),
            *(self.responses.source_columns if self.responses else []),
        ]
        return list(dict.fromkeys(names))

    @property
    def of_new_rows(self) -> list[Hashable]:
        """The names of all the columns that new data may need."""
        sides = [f"{side}({name})" for side in SIDES for name in self.all_columns]
        return [
            *self.all_columns,
            *self.subject_means,
            *sides,
            *PAIR_VARIABLES,
            FIRST.name,
        ]

    @property
    def subject_means(self) -> dict[str, Hashable]:
        """The column behind each ``between(x)`` that a formula needs."""
        formulas = [*self.formulas, *filter(None, [self.dropout])]
        used = [e for f in formulas for e in (f.response, *f.expressions.values()) if e]
        return {
            name: source for each in used for name, source in each.subject_means.items()
        }

    @property
    def formulas(self) -> list[Formula]:
        """The formulas that read the frame."""
        dependence = None if self.pair_columns else self.dependence
        return [
            f for f in (self.mean, self.variance, dependence) if f is not None
        ] + self.effects

    @property
    def response_columns(self) -> list[Hashable]:
        response = self.mean.response
        return [variable.name for variable in response.variables] if response else []

    @property
    def covariate_columns(self) -> list[Hashable]:
        names = [name for formula in self.formulas for name in formula.columns]
        names += self.responses.keys if self.responses else []
        return names + [self.weights] * (self.weights is not None)

    @property
    def covariance_columns(self) -> list[Hashable]:
        """The columns that the structure reads, apart from the label of the response."""
        names = self.variance.columns
        if self.dependence is not None and not self.pair_columns:
            names += self.dependence.columns
        return self.without_labels(names)

    def without_labels(self, names: list[Hashable]) -> list[Hashable]:
        """Leave out the columns that say which of several responses a row holds."""
        keys = self.responses.keys if self.responses else []
        return [name for name in names if name not in keys]

    def with_own_variances(self, structure: str, *, is_separable: bool = False) -> Self:
        """Replace the variance formula with one variance for each visit in each group.

        Each of several responses has its own or, if `is_separable`, a multiple of the first's.
        """
        if self.variance.terms != ((RESPONSE,) if self.responses else (),):
            raise ValueError(
                f"structure={structure!r} has its own variance for each visit, so it "
                "takes no variance formula. Leave it out; dependence='arm' gives each "
                "arm a whole matrix."
            )
        if self.time == RowOrder():
            raise FitError(
                f"structure={structure!r} needs time=, the column that says when each "
                "visit was."
            )
        groups = self.dependence.columns if self.dependence else []
        visit, *by = (f"C({as_code(name)})" for name in [self.time, *groups])
        terms = [[visit]]
        if self.responses:
            terms = [[RESPONSE], [visit]] if is_separable else [[RESPONSE, visit]]
        text = " + ".join(["0", *(":".join(term + by) for term in terms)])
        scope = Scope([self.time, *groups, RESPONSE], {})
        return replace(self, variance=Formula.parse(text, scope, "variance"))

    def without_variance(self, title: str) -> Self:
        """Give the variance no parameters, refusing a formula for it."""
        if self.variance.terms != ((),) or self.variance.offsets:
            raise ValueError(
                f"Under {title} the mean determines the variance, so there is no variance "
                "formula. For counts that vary more, use family='negative_binomial'."
            )
        return replace(self, variance=Formula("0", (), {}))

    def read(
        self, frame: pd.DataFrame, names: list[Hashable], *, grouped: bool, missing: str
    ) -> ModelFrame:
        """Read some of the model's columns from a frame."""
        as_numbers = {
            name
            for formula in [*self.formulas, *filter(None, [self.dropout])]
            for name in set(formula.columns) - formula.used_as_text
        }
        response = self.mean.response
        is_label = self.is_ordinal or (self.is_binomial and not self.has_trials)
        if response is not None and not is_label:
            as_numbers.update(set(self.response_columns) - response.used_as_text)
        has_clusters = (
            grouped
            and self.clusters is not None
            and has_columns(frame, [self.clusters])
        )
        if self.censored is not None and set(self.response_columns) <= set(names):
            names = [*names, SIDE]
            if self.responses is None:  # whose stacked rows have their sides already
                frame = with_sides(frame, self.censored, self.response_columns)
        if self.weights is not None and self.weights in names:
            check_weights(get_column(frame, self.weights), self.weights)
        table = ModelFrame.read(
            frame,
            names,
            groups=self.groups if grouped else None,
            clusters=self.clusters if has_clusters else None,
            missing=missing,
            text_allowed=(set(names) - as_numbers) | {self.time},
            responses=self.response_columns,
        )
        if self.responses and grouped and RowOrder() in table.columns:
            return self.responses.with_visit_numbers(table)
        return table

    def read_all(self, frame: pd.DataFrame, missing: str) -> ModelFrame:
        """Read every column that the model uses."""
        check_choice("value of missing", missing, ("drop", "raise"))
        names = [self.time, *self.response_columns, *self.covariate_columns]
        means = self.subject_means
        names = [name for name in [*names, *means.values()] if name not in means]
        table = self.read(frame, names, grouped=True, missing=missing)
        return add_subject_means(table, means) if means else table
