"""The log-likelihoods of a batch's subjects, with their derivatives."""

from dataclasses import dataclass
from typing import NamedTuple

from jmcm.core.stacks import gram
from jmcm.typing import Array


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
    in_cluster : (n, k) ndarray
        In the parameters of the cluster's effects, where the n units are clusters.
    """

    log_likelihood: Array
    in_linear: Array
    in_factor: Array | None = None
    in_own: Array | None = None
    in_log_variance: Array | None = None
    in_residual_factor: Array | None = None
    in_random: Array | None = None
    least_log_sd: Array | None = None
    in_cluster: Array | None = None


@dataclass(frozen=True)
class UnitTerms:
    """What inference reads of a batch's subjects: their (k, P, S) scores.

    A subclass adds each subject's information, where that has a closed form.
    """

    scores: Array

    def information(self) -> Array:
        """Estimate the summed information by the outer products of the scores."""
        return gram(self.scores)
