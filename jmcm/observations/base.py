"""The protocol that every observation model follows.

A structure and its wrappers give each subject a normal vector. An observation model says how
that vector is seen. Five methods matter, and only the first is required:

- `terms` gives the log-likelihood and its derivatives, and so the fit;
- `mean` gives fitted values;
- `residuals` gives the checks and the diagnostic plots;
- `draw` gives simulation and imputation;
- `mixture` gives forecasts and centiles. A discrete response overrides `condition` instead.

Each takes a `Latent`, whose n units are subjects, or whole clusters if those have random
effects. A method that is left out refuses, and names what is lacking.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from jmcm.observations.latent import Latent
from jmcm.observations.terms import Terms, UnitTerms
from jmcm.observations.traits import Capability, Traits
from jmcm.typing import Array, Link


class Observation(Traits, ABC):
    """How a subject's responses arise from its linear predictor and its covariance.

    Pass an instance as ``family=``. The methods serve the solvers and may change between
    releases.

    Attributes
    ----------
    name : str
    features : frozenset of Feature
        What a method must list in `Method.supports` to fit it.
    """

    # The five methods that matter.

    @abstractmethod
    def terms(self, latent: Latent) -> Terms:
        """Return each subject's log-likelihood and its derivatives."""

    def mean(self, link: Link | None, linear: Array, own: Array) -> Array:
        """Return the expected response at a linear predictor."""
        raise self.refusal("A fitted mean", Capability.MEANS)

    def residuals(self, latent: Latent, rng: np.random.Generator) -> Array:
        """Return (n, m) residuals that are independent and standard normal under the model."""
        raise self.refusal("A check of the residuals", Capability.RESIDUALS)

    def draw(self, latent: Latent, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, n, m) responses for the rows that are not seen, given those that are."""
        raise self.refusal("Simulation", Capability.DRAWS)

    def mixture(self, latent: Latent) -> tuple[Array, Array, Array]:
        """Describe each unseen continuous row, given the seen ones, as a mixture of normals.

        The shares are (n, K). The centres and the variances broadcast to (n, m, K). If `nu` is
        finite, the components are t distributions, and the variances are their squared scales.
        """
        raise self.refusal("A forecast", Capability.CONDITIONING)

    # Further answers, which only some models need to give.

    def expected(
        self, link: Link | None, linear: Array, own: Array, sd: Array | None
    ) -> Array:
        """Return `mean`, and then the probability of each of the `classes`, on a last axis.

        With `sd` they are averaged over a normal effect on the linear predictor.
        """
        return self.mean(link, linear, own)[..., None]

    def condition(self, latent: Latent) -> Array:
        """Return (c, n, m) moments of the rows that are not seen, given those that are.

        The first is the mean. A continuous response adds its variance and its excess kurtosis,
        and an ordinal one adds the probability of each class.
        """
        return mixture_moments(*self.mixture(latent))

    def centred(self, latent: Latent, rng: np.random.Generator) -> Array:
        """Draw the (n, m) normal vector less its mean, given the responses."""
        raise self.refusal("A residual", Capability.RESIDUALS)

    def effects(self, latent: Latent) -> tuple[Array, Array]:
        """Return the effects' (n, q) means and (n, q, q) covariances, given the responses."""
        raise self.refusal("A predicted effect", Capability.CONDITIONING)

    def noise_variance(self, mean: Array, log_dispersion: Array) -> Array:
        """Return the latent variance that a row adds to the effects inside the link."""
        raise self.refusal("A latent covariance", Capability.JOINT)

    def cluster_effects(self, latent: Latent) -> tuple[Array, Array]:
        """Return the means and the covariances of the clusters' effects, as `effects` does."""
        raise self.refusal("A cluster's predicted effect", Capability.CONDITIONING)

    def sd(self, mean: Array) -> Array | None:
        """Return √v(μ), the root of a variance function, or None if there is none."""
        return None

    def nu(self, params: Array) -> float:
        """Return the degrees of freedom of the tails, which are infinite for normal ones."""
        return np.inf

    def sampler(
        self, rng: np.random.Generator, count: int, sizes: Array, params: Array
    ) -> Callable[[Latent], Array]:
        """Return the function that draws each batch of a panel, whose subjects have `sizes`."""
        return partial(self.draw, rng=rng, count=count)

    # What the solvers call. The defaults follow from `terms`, and an override is only faster.

    def values(self, latent: Latent) -> Array:
        """Return the (n,) log-likelihoods, which a subclass may find without derivatives."""
        return self.terms(latent).log_likelihood

    def log_likelihoods(self, latent: Latent) -> Array:
        """Return each subject's log-likelihood alone, as (P, S)."""
        cases, case_of = latent.distinct()
        return cases.by_pattern(self.values(cases))[:, case_of]

    def gradient(
        self, latent: Latent, least_log_sd: float, mean_root: Array | None
    ) -> tuple[float, Array, int]:
        """Sum the log-likelihood and its gradient, and count any collapsed variances."""
        cases, case_of = latent.distinct()
        (values, least, scores), counts = self._scored(cases), np.bincount(case_of)
        value = np.sum(values.reshape(-1, len(counts)) @ counts)
        n_collapsed = 0 if least is None else int(np.sum(least < least_log_sd))
        return float(value), np.sum(scores @ counts, axis=1), n_collapsed

    def linearize(self, latent: Latent) -> UnitTerms:
        """Return each subject's scores."""
        cases, case_of = latent.distinct()
        return UnitTerms(self._scored(cases)[2][:, :, case_of])

    def _scored(self, latent: Latent) -> tuple[Array, Array | None, Array]:
        """Return the subjects' log-likelihoods, least log standard deviations and scores."""
        terms = self.terms(latent)
        return terms.log_likelihood, terms.least_log_sd, latent.scores(terms)

    def information(self, latent: Latent) -> Array:
        """Sum the expected information, or an estimate of it if it has no closed form."""
        return self.linearize(latent).information()

    def starting_model(self) -> "Observation | None":
        """Return a model whose fit of the mean is a good start.

        By default a continuous response starts from least squares, and any other from zero.
        """
        return None

    def structure_log_variance(self, latent: Latent) -> Array:
        """Return the log variances from which the structure builds the normal's covariance."""
        grid = latent.batch.grid
        if self.has_unit_variances:
            return np.zeros(grid.variance.shape[1:])
        return grid.predict_variance(latent.block("variance"))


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
