"""What an observation model declares of itself, for the compiler and the reports."""

from collections.abc import Hashable, Mapping
from enum import StrEnum
from types import MappingProxyType
from typing import Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.exceptions import FitError
from jmcm.structures.parameters import ParameterBlock
from jmcm.typing import Array


class Feature(StrEnum):
    """Something in a model that a method of fitting must support."""

    DROPOUT = "dropout"
    QUASI = "quasi"
    INDIRECT = "indirect"
    CLUSTER_EFFECTS = "cluster effects"
    T = "t"
    LINK = "link"
    RANDOM = "random"
    GAPS = "gaps"
    WEIGHTS = "weights"
    MEAN_OFFSET = "mean offset"
    VARIANCE_OFFSET = "variance offset"
    DEPENDENCE_OFFSET = "dependence offset"


class Capability(StrEnum):
    """Something that only some observation models provide, as a refusal names it."""

    JOINT = "a joint distribution of a subject's responses"
    ORTHOGONAL = (
        "an expected information in which the mean and the covariance are orthogonal"
    )
    GAUSSIAN = "a normal response that is not censored"
    MEANS = "the expected value of a response"
    RESIDUALS = "normalized residuals"
    DRAWS = "random draws of the responses"
    CONDITIONING = "the distribution of some responses given the others"


class UnsupportedError(FitError):
    """A fit was asked for something that its observation model does not provide."""


class Traits(ParameterBlock):
    """The part of `Observation` that computes nothing. Only `name` has no default."""

    name: str
    features = frozenset({Feature.INDIRECT})
    #: The prefix of the names of its own parameters, and the title of their table.
    block, block_title = "distribution", "Distribution"
    default_link: str | None = None
    #: The range of the mean.
    limits = (-np.inf, np.inf)
    #: Whether the response is a measurement, with a variance that the formula models.
    is_continuous = False
    #: Whether the structure's covariance is that of the responses, in their own units.
    has_response_covariance = False
    #: Whether the response may be two labels, or a pair of counts.
    is_binomial = False
    #: Whether the response is ordered classes, and their labels once they are known.
    is_ordinal = False
    classes: tuple[Hashable, ...] = ()
    #: Whether the user named the family, and did not leave it to the default.
    is_declared = True
    #: Whether random effects enter inside the link, so that coefficients are subject-specific.
    has_effects_in_link = False
    #: Whether the normal vector is scaled to unit variances.
    has_unit_variances = False
    #: What the variance formula is the log of instead, or None if there is no such formula.
    dispersion: str | None = None
    #: Whether it reads each subject's m × m factor, which a Kalman filter never forms.
    needs_factor = True
    #: Whether it still does so if the residuals are independent.
    needs_diagonal_factor = True
    #: The most components that `Observation.mixture` gives, for estimates of memory.
    most_components = 128
    #: What tables call the response's means.
    means_name = "Marginal means"
    #: For each link whose differences are the logarithms of ratios, the name of those ratios.
    ratio_names: Mapping[str, str] = MappingProxyType({"log": "Ratios"})

    def with_classes(self, classes: tuple[Hashable, ...] | None) -> Self:
        """Lay out any parameters that belong to the classes, once the data have shown them."""
        return self

    def check_panel(self, panel: Panel, name: str) -> None:
        """Refuse rows that it cannot fit. `name` is the response's."""

    def contains(self, other: "Traits") -> bool:
        """Return True if another observation model is a special case of this one."""
        return type(other) is type(self) and other.name == self.name

    def check_range(self, low: float, high: float, name: str) -> None:
        """Refuse a response whose least or greatest value the family cannot have."""

    def check_responses(
        self, response: Array, weights: Array | None, name: str
    ) -> None:
        """Refuse any of some new responses that the model cannot give."""
        self.check_range(response.min(), response.max(), name)

    def describe(self, params: Array) -> dict[str, str]:
        """Return the lines that it adds to the head of a summary."""
        return {"Family": self.name}

    def arguments(self) -> dict[str, object]:
        """Return the arguments of `get_family` that make it again."""
        return {"dist": "normal", "family": self}

    @property
    def title(self) -> str:
        """The model, as a refusal names it."""
        return f"family={self.name!r}"

    def refusal(
        self, purpose: str, capability: Capability, advice: str = ""
    ) -> UnsupportedError:
        """Make the error for something that this model cannot do."""
        text = f"{purpose} needs {capability}, which {self.title} does not provide. {advice}"
        return UnsupportedError(text.strip())
