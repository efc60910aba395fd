"""The protocol that every observation model follows.

A structure and its wrappers give each subject a normal vector. An observation model says how
that vector is seen. Only `Observation.terms` is required. Whatever else a fit is asked for
needs a further method, whose default is to refuse.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jmcm.core.panel import Panel
from jmcm.core.stacks import gram
from jmcm.structures.parameters import ParameterBlock
from jmcm.typing import Array, Link

if TYPE_CHECKING:
    from jmcm.observations.direct import Direct
    from jmcm.observations.latent import Latent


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
    GAUSSIAN = "responses that are the normal vector itself"
    MEANS = "the expected value of a response"
    RESIDUALS = "normalized residuals"
    DRAWS = "random draws of the responses"
    CONDITIONING = "the distribution of some responses given the others"


class UnsupportedError(ValueError):
    """A fit was asked for something that its observation model does not provide."""


class Terms(NamedTuple):
    """The log-likelihood of each of n subjects with m rows, and its derivatives.

    A derivative that is left out is zero. Each is in the attribute of `Latent` that it names.

    Attributes
    ----------
    log_likelihood : (n,) ndarray
    in_linear, in_log_variance : (n, m) ndarray
    in_factor, in_residual_factor : (n, m, m) ndarray
    in_own, in_random : (n, k) ndarray
        In the model's own parameters, which may be given by row as (n, m, k), and in those
        of the subject's random effects.
    least_log_sd : (n,) ndarray
        Each subject's least log standard deviation, if that can collapse.
    """

    log_likelihood: Array
    in_linear: Array
    in_factor: Array | None = None
    in_own: Array | None = None
    in_log_variance: Array | None = None
    in_residual_factor: Array | None = None
    in_random: Array | None = None
    least_log_sd: Array | None = None


@dataclass(frozen=True)
class UnitTerms:
    """What inference reads of a batch's subjects: their (k, P, S) scores.

    A subclass adds each subject's information, where that has a closed form.
    """

    scores: Array

    def information(self) -> Array:
        """Estimate the summed information by the outer products of the scores."""
        return gram(self.scores)


class Observation(ParameterBlock, ABC):
    """How a subject's responses arise from its linear predictor and its covariance.

    Pass an instance as ``family=``. The methods serve the solvers and may change between
    releases.

    Attributes
    ----------
    name : str
    features : frozenset of Feature
        What a method must list in `Method.supports` to fit it.
    """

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
    #: What the variance formula models instead, or None if there is then no such formula.
    dispersion: str | None = None
    #: Whether it reads each subject's m × m factor, which a Kalman filter never forms.
    needs_factor = True
    #: Whether it still does so if the residuals are independent.
    needs_diagonal_factor = True
    #: What tables call the response's means.
    means_name = "Marginal means"
    #: For each link whose differences are the logarithms of ratios, the name of those ratios.
    ratio_names: Mapping[str, str] = MappingProxyType({"log": "Ratios"})

    @abstractmethod
    def terms(self, latent: "Latent") -> Terms:
        """Return each subject's log-likelihood and its derivatives."""

    def values(self, latent: "Latent") -> Array:
        """Return the (n,) log-likelihoods, which a subclass may find without derivatives."""
        return self.terms(latent).log_likelihood

    def log_likelihoods(self, latent: "Latent") -> Array:
        """Return each subject's log-likelihood alone, as (P, S)."""
        cases, case_of = latent.distinct()
        return cases.by_pattern(self.values(cases))[:, case_of]

    def gradient(
        self, latent: "Latent", least_log_sd: float, mean_root: Array | None
    ) -> tuple[float, Array, int]:
        """Sum the log-likelihood and its gradient, and count any collapsed variances."""
        cases, case_of = latent.distinct()
        terms, counts = self.terms(cases), np.bincount(case_of)
        value = np.sum(terms.log_likelihood.reshape(-1, len(counts)) @ counts)
        least = terms.least_log_sd
        n_collapsed = 0 if least is None else int(np.sum(least < least_log_sd))
        return float(value), np.sum(cases.scores(terms) @ counts, axis=1), n_collapsed

    def linearize(self, latent: "Latent") -> UnitTerms:
        """Return each subject's scores."""
        cases, case_of = latent.distinct()
        return UnitTerms(cases.scores(self.terms(cases))[:, :, case_of])

    def information(self, latent: "Latent") -> Array:
        """Sum the expected information, or an estimate of it if it has no closed form."""
        return self.linearize(latent).information()

    def starting_model(self) -> "Direct | None":
        """Return a model whose fit of the mean is a good start.

        By default a continuous response starts from least squares, and any other from zero.
        """
        return None

    def structure_log_variance(self, latent: "Latent") -> Array:
        """Return the log variances from which the structure builds the normal's covariance."""
        grid = latent.batch.grid
        if self.has_unit_variances:
            return np.zeros(grid.variance.shape[1:])
        return grid.predict_variance(latent.block("variance"))

    def noise_variance(self, mean: Array, log_dispersion: Array) -> Array:
        """Return the latent variance that a row adds to the effects inside the link."""
        raise self.refusal("A latent covariance", Capability.JOINT)

    def mean(self, link: Link | None, linear: Array, own: Array) -> Array:
        """Return the expected response at a linear predictor."""
        raise self.refusal("A fitted mean", Capability.MEANS)

    def expected(
        self, link: Link | None, linear: Array, own: Array, sd: Array | None
    ) -> Array:
        """Return `mean`, and then the probability of each of the `classes`, on a last axis.

        With `sd` they are averaged over a normal effect on the linear predictor.
        """
        return self.mean(link, linear, own)[..., None]

    def centred(self, latent: "Latent", rng: np.random.Generator) -> Array:
        """Draw the (n, m) normal vector less its mean, given the responses."""
        raise self.refusal("A residual", Capability.RESIDUALS)

    def residuals(self, latent: "Latent", rng: np.random.Generator) -> Array:
        """Return (n, m) residuals that are independent and standard normal under the model."""
        raise self.refusal("A check of the residuals", Capability.RESIDUALS)

    def draw(self, latent: "Latent", rng: np.random.Generator, count: int) -> Array:
        """Draw (count, n, m) responses for the rows that are not seen, given those that are."""
        raise self.refusal("Simulation", Capability.DRAWS)

    def condition(self, latent: "Latent") -> Array:
        """Return (c, n, m) moments of the rows that are not seen, given those that are.

        The first is the mean. A continuous response adds its variance and its excess kurtosis,
        and an ordinal one adds the probability of each class.
        """
        return mixture_moments(*self.mixture(latent))

    def mixture(self, latent: "Latent") -> tuple[Array, Array, Array]:
        """Describe each unseen continuous row, given the seen ones, as a mixture of normals.

        The shares are (n, K). The centres and the variances broadcast to (n, m, K).
        """
        raise self.refusal("A forecast", Capability.CONDITIONING)

    def effects(self, latent: "Latent") -> tuple[Array, Array]:
        """Return the effects' (n, q) means and (n, q, q) covariances, given the responses."""
        raise self.refusal("A predicted effect", Capability.CONDITIONING)

    def with_classes(self, classes: tuple[Hashable, ...] | None) -> Self:
        """Lay out any parameters that belong to the classes, once the data have shown them."""
        return self

    def check_panel(self, panel: Panel, name: str) -> None:
        """Refuse rows that it cannot fit. `name` is the response's."""

    def contains(self, other: "Observation") -> bool:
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


def mixture_moments(shares: Array, centres: Array, variances: Array) -> Array:
    """Return the mean, the variance and the excess kurtosis of mixtures of normals.

    `shares` is (n, K), and the other two arrays are (n, m, K).
    """
    weights = shares[:, None]
    mean = np.vecdot(centres, weights)
    squares = (centres - mean[..., None]) ** 2
    variance = np.vecdot(squares + variances, weights)
    fourth = np.vecdot(squares**2 + 6 * squares * variances + 3 * variances**2, weights)
    return np.array(
        [mean, variance, fourth / np.maximum(variance**2, np.finfo(float).tiny) - 3]
    )
