"""What a model has learnt from its rows, which is all that new rows need."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from jmcm.arguments import check_choice, listing
from jmcm.core.batch import COMPONENTS
from jmcm.data.known_covariates import KnownCovariates
from jmcm.data.model_frame import ModelFrame
from jmcm.data.schedule import Schedule
from jmcm.data.timescale import TimeScale
from jmcm.design.components.component import Component
from jmcm.design.components.random_effects import subject_levels
from jmcm.design.description import ModelDescription
from jmcm.design.pairs import BY_POSITION
from jmcm.formula.coding import as_numbers
from jmcm.formula.expression import Inputs
from jmcm.formula.parsing import spelling
from jmcm.formula.scope import RESPONSE_PAIR, SIDES, Variable
from jmcm.formula.transforms.envelope import Envelope
from jmcm.formula.transforms.kernel import Kernel
from jmcm.formula.transforms.pspline import PSpline
from jmcm.typing import Array

#: The difference orders of each P-spline, by its component and name.
Orders = dict[tuple[str, str], tuple[int, ...]]


@dataclass(frozen=True)
class DataRequirements:
    """What a covariance structure asks of the data."""

    has_formula: bool
    models_dependence: bool
    allows_ties: bool
    time_use: str
    pair_variable: str
    owns_variances: bool
    is_serial: bool
    n_states: int
    #: Whether a coefficient of the dependence has the ratio of two responses' units.
    has_units: bool = False

    @property
    def implies_schedule(self) -> bool:
        return self.pair_variable in BY_POSITION

    @property
    def is_order_free(self) -> bool:
        """Whether a formula treats all rows alike, so that later visits matter too."""
        return self.has_formula and self.allows_ties

    @property
    def counts_visits(self) -> bool:
        """Whether a covariance depends on its visits' places on a schedule."""
        return self.has_formula or self.implies_schedule


@dataclass(frozen=True)
class ModelSpec:
    """Terms with their knots, levels and scalings. It holds no rows.

    Attributes
    ----------
    components : dict of Component
        Without ``"dependence"`` if the structure has no formula.
    categories : dict
        The dtype of each categorical column, which new data are cast to.
    groups : dict
        The levels of the column, if any, by which a parametric correlation differs.
    schedule : Schedule or None
    known : KnownCovariates or None
        On a schedule, what is known of the covariance's columns at missed visits.
    random, cluster_random : Component or None
        The designs of the subjects' and of the clusters' random effects.
    outcomes : tuple or None
        The classes of an ordinal response, or the two labels of a binary one with the event
        last.
    subject_means : dict
        For each ``between(x)``, the fitted subjects' means.
    scales : ndarray or None
        The standard deviations of several responses, as multiples of their pooled one.
    """

    description: ModelDescription
    requirements: DataRequirements
    components: dict[str, Component]
    scale: TimeScale
    categories: dict[Hashable, pd.CategoricalDtype]
    groups: dict[Variable, tuple[Hashable, ...]]
    schedule: Schedule | None
    known: KnownCovariates | None
    random: Component | None = None
    cluster_random: Component | None = None
    outcomes: tuple[Hashable, ...] | None = None
    subject_means: dict[str, pd.Series] = field(default_factory=dict)
    scales: Array | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickles of earlier releases have no subjects' means.
        vars(self).update({"subject_means": {}} | state)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The labels of the responses, if there are several."""
        return self.description.responses.labels if self.description.responses else ()

    @property
    def n_responses(self) -> int:
        return len(self.labels) or 1

    def check_component(self, component: str) -> None:
        """Refuse an unknown component, and the variance of a model that has none."""
        check_choice("component", component, COMPONENTS)
        if (
            component == "variance"
            and self.description.variance.text == "0"
            and not self.components["variance"].names
        ):
            raise ValueError(
                "This model has no variance formula: its variance follows from its mean."
            )

    def penalized_term(self, component: str, term: str | None) -> str:
        """Return the penalized term that the user means, which may be the only one."""
        self.check_component(component)
        learnt = self.components.get(component)
        terms = list(dict.fromkeys(p.term for p in learnt.penalties)) if learnt else []
        if not terms:
            raise ValueError(f"The {component} has no ps() or ss() term to decompose.")
        if term is None and len(terms) > 1:
            raise ValueError(f"Say which term to decompose: one of {listing(terms)}.")
        term = {spelling(t): t for t in terms}.get(
            spelling(term or terms[0]), str(term)
        )
        check_choice("penalized term", term, terms)
        return term

    def by_row(self, table: ModelFrame) -> dict[str, Array]:
        """Return the rows' weights and the random effects' design, where there are any."""
        arrays, weights = {}, self.description.weights
        if weights is not None:
            arrays["weights"] = table.columns[weights]
        inputs, response = (
            Inputs.of_columns(table.columns, len(table)),
            self.description.mean.response,
        )
        if (
            response
            and self.description.has_trials
            and set(response.variables) <= set(inputs.values)
        ):
            arrays["weights"] = arrays.get("weights", 1.0) * as_numbers(
                response.evaluate(inputs), response.name
            ).sum(axis=1)
        if self.random is not None:
            assert self.description.random is not None
            subject_levels(self.description.random, self.random, table)  # as a check
            arrays["random"] = self.random.condition(
                self.random.evaluate(inputs)
            ).linear
        if self.description.random_scale is not None:  # which does not enter the mean
            arrays["random"] = np.pad(
                arrays.get("random", np.empty((len(table), 0))), [(0, 0), (0, 1)]
            )
        return arrays

    def cluster_design(self, table: ModelFrame) -> Array | None:
        """Return the design of the clusters' random effects, if there are any."""
        if self.cluster_random is None:
            return None
        raw = self.cluster_random.evaluate(Inputs.of_columns(table.columns, len(table)))
        return self.cluster_random.condition(raw).linear

    def factor_levels(self, name: Hashable) -> list[tuple[Hashable, ...]]:
        """List the levels of every categorical term, in any formula, that uses a column."""
        learnt = [
            *self.components.values(),
            *filter(None, [self.random, self.cluster_random]),
        ]
        found = [levels for v, levels in self.groups.items() if v.name == name]
        for component, role in product(learnt, ("column", *SIDES)):
            found += component.categorical_terms(Variable(name, role)).values()
        return found

    @property
    def is_serial(self) -> bool:
        """Whether the Kalman filter may replace the list of pairs, which kernels need."""
        kinds = (
            e.kind for f in self.description.formulas for e in f.expressions.values()
        )
        return self.requirements.is_serial and Kernel not in kinds

    @property
    def pair_variables(self) -> list[Variable]:
        """The variables on which the dependence depends."""
        if "dependence" in self.components:
            return self.components["dependence"].formula.variables
        of_responses = [RESPONSE_PAIR] if self.labels else []
        return [
            Variable(self.requirements.pair_variable, "pair"),
            *of_responses,
            *self.groups,
        ]

    @property
    def difference_orders(self) -> Orders:
        return {
            (component, name): tuple(expression.transform.orders)
            for component, learnt in self.components.items()
            for name, expression in learnt.formula.expressions.items()
            if expression.kind is PSpline
        }

    @property
    def envelopes(self) -> dict[str, Envelope]:
        """The envelope of each term of the dependence that has ``decay=True``."""
        learnt = self.components.get("dependence")
        expressions = learnt.formula.expressions if learnt else {}
        found = {
            name: getattr(each.transform, "envelope", None)
            for name, each in expressions.items()
        }
        return {name: envelope for name, envelope in found.items() if envelope}
