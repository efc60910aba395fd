"""The protocol that every family follows."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jmcm.structures.parameters import ParameterBlock
from jmcm.typing import Array


class Information(NamedTuple):
    """Coefficients that turn the normal's information into another family's.

    The notation is that of Lange, Little and Taylor (1989). Each is a (P, 1) array.

    Attributes
    ----------
    shrink : ndarray
        Multiplies the normal's information.
    coupling : ndarray
        Multiplies tr Bₐ tr B_b, which is subtracted from that product.
    crossed : ndarray
        Multiplies tr Bₐ, between a covariance parameter and the family's parameter.
    own : ndarray
        The information on the family's parameter.
    """

    shrink: Array
    coupling: Array
    crossed: Array
    own: Array


class Family(ParameterBlock, ABC):
    """The distribution of a subject's responses about their mean.

    A density is a function of the squared Mahalanobis distance r'Σ⁻¹r, given as a (P, S)
    array, and of the subject's number of rows, given as (P, 1). `params` are the family's
    own parameters. The defaults are those of a family whose scores are the normal's.

    Attributes
    ----------
    name : str
    features : frozenset of str
        What a method must list in `Method.supports` to fit this family.
    """

    name: str
    features: frozenset[str] = frozenset()
    #: Whether `log_density` is the response's own, and not a working one.
    has_likelihood = True
    #: Whether the response may be two labels, or a pair of counts.
    is_binomial = False
    #: Whether the user named the family, and did not leave it to the default.
    is_declared = False
    #: What tables call the response's means.
    means_name = "Marginal means"
    #: For each link whose differences are the logarithms of ratios, the name of those ratios.
    ratio_names: ClassVar[dict[str, str]] = {"log": "Ratios"}

    @abstractmethod
    def log_density(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Return each subject's log density, without the term −½ log |Σ|."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Array:
        """Draw `count` sets of whitened residuals for subjects of these sizes."""

    def sd(self, mean: Array) -> Array | None:
        """Return √v(μ), the root of the variance function, or None if it is constant."""
        return None

    def check_range(self, low: float, high: float, name: str) -> None:
        """Refuse a response whose least or greatest value the family cannot have."""

    def weights(self, distance: Array, sizes: Array, params: Array) -> Array | None:
        """Return each subject's weight in the scores, or None if all are 1."""
        return None

    def scores(self, distance: Array, sizes: Array, params: Array) -> Array:
        """Differentiate `log_density` in the family's parameters, as (k, P, S)."""
        return np.zeros((0, *distance.shape))

    def information(self, sizes: Array, params: Array) -> Information | None:
        """Return the coefficients of the information, or None if it is the normal's."""
        return None

    def nu(self, params: Array) -> float:
        """Return the degrees of freedom, which are infinite for normal tails."""
        return np.inf

    def inflation(self, params: Array) -> float:
        """Return the covariance as a multiple of the scale matrix Σ."""
        nu = self.nu(params)
        return 1 / (1 - 2 / nu) if nu > 2 else np.inf

    def describe(self, params: Array) -> dict[str, str]:
        """Return the lines that the family adds to the head of a summary."""
        return {}

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `get_family` that make this family again."""
        return {"dist": self.name, "family": "gaussian" if self.is_declared else None}
