"""The arguments that describe a model, as the user gave them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from jmcm.typing import FamilyLike, Key, LinkLike, ScheduleLike, Vector


@dataclass(frozen=True)
class OutsideValues:
    """What a model was given as values that are not in its frame.

    Attributes
    ----------
    keys : tuple of str
        The arguments, such as ``groups``, that were values and not the names of columns.
    variables : tuple
        The names in the formulas that stand for the caller's own arrays.
    subset : {"series", "mask", "labels"}, optional
        How the subset was given: a boolean Series, any other booleans, or index labels.
    """

    keys: tuple[str, ...] = ()
    variables: tuple[Hashable, ...] = ()
    subset: str | None = None


@dataclass(frozen=True)
class ModelArguments:
    """Everything that `joint_model` takes after the formula and the data, which it documents.

    In a model that is built from arrays, a design matrix may stand in place of each formula.
    """

    variance: Any = "1"
    dependence: Any = None
    random: Any = None
    cluster_random: Any = None
    dropout: str | None = None

    groups: Key = None
    time: Key = None
    clusters: Key = None
    weights: Key = None
    censored: Key = None
    responses: Key = None

    #: A name or a `Structure`, which belongs to a later layer.
    structure: Any = None
    family: FamilyLike = None
    link: LinkLike = None
    dist: str = "normal"
    nu: float | None = None

    schedule: ScheduleLike = None
    subset: Vector | None = None
    missing: str = "drop"
    aliased: str = "raise"

    @property
    def keys(self) -> dict[str, Key]:
        """The arguments that are columns, by name or as values."""
        return {
            "groups": self.groups,
            "time": self.time,
            "weights": self.weights,
            "clusters": self.clusters,
            "censored": None if isinstance(self.censored, bool) else self.censored,
            "responses": self.responses,
        }

    @property
    def formulas(self) -> list[Any]:
        """The formulas other than the mean's."""
        return [
            self.variance,
            self.dependence,
            self.random,
            self.cluster_random,
            self.dropout,
        ]
