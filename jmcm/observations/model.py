"""The map from parameters to the distribution of a subject's responses."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import cast

import numpy as np

from jmcm.core.batch import Batch, ClusterBatch, Grid
from jmcm.core.stacks import combine, gram
from jmcm.exceptions import FitError
from jmcm.observations.base import Observation
from jmcm.observations.direct import Direct, Normal
from jmcm.observations.latent import Latent
from jmcm.observations.margins.links import inverse_link, mean_slope
from jmcm.observations.traits import Capability
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import Cholesky, GridCholesky
from jmcm.structures.parameters import ParameterBlock
from jmcm.structures.serial.kalman import Kalman
from jmcm.structures.serial.system import StateSpace
from jmcm.structures.wrappers.attended import Attended
from jmcm.structures.wrappers.block import BlockCorrelated, Innovations
from jmcm.structures.wrappers.cluster_effects import WithClusterEffects
from jmcm.structures.wrappers.random_effects import RandomEffects, WithRandomEffects
from jmcm.structures.wrappers.scaled import UnitDiagonal, Weighted
from jmcm.typing import Array, Link


@dataclass(frozen=True)
class ResponseModel:
    """The map from parameters to the distribution of a subject. It holds no data.

    Attributes
    ----------
    structure : Structure
    link : Link or None
    widths : dict
        The number of parameters in each block, in order. The mean's come first.
    observation : Observation
    random, cluster : RandomEffects or None
        The random effects of the subject, and of the cluster.
    linearized_at : ndarray or None
        Parameters of the mean at which it is linearized, and its variance function held.
    centring : ndarray or None
        While an ordinal response is fitted, T such that the mean's design is [1, X]T.
    innovations : Innovations or None
        The correlations of several responses at a visit, under a structure with a formula.
    """

    structure: Structure
    link: Link | None
    widths: dict[str, int]
    observation: Observation = field(default_factory=Normal)
    random: RandomEffects | None = None
    cluster: RandomEffects | None = None
    linearized_at: Array | None = None
    centring: Array | None = None
    innovations: Innovations | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickles of earlier releases have other names for the observation model.
        earlier = state.pop("distribution", None) or state.pop("family", None)
        vars(self).update({"observation": earlier} | state)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block's parameters lie."""
        edges = pairwise(accumulate(self.widths.values(), initial=0))
        return {n: slice(*ends) for n, ends in zip(self.widths, edges, strict=True)}

    @cached_property
    def own(self) -> slice:
        """Where the observation model's own parameters lie."""
        return self.slices[self.observation.block]

    @property
    def is_direct(self) -> bool:
        """Whether the likelihood is that of a multivariate normal or t, with no integral."""
        return isinstance(self.observation, Direct)

    def direct(
        self, purpose: str, capability: Capability = Capability.GAUSSIAN
    ) -> Direct:
        """Return the observation model if it is direct, and otherwise refuse."""
        if not isinstance(self.observation, Direct):
            raise self.observation.refusal(purpose, capability)
        return self.observation

    def at(self, batch: Batch, params: Array) -> Latent:
        """Return what the formulas give a batch."""
        return Latent(self, batch, params)

    @property
    def n_params(self) -> int:
        return sum(self.widths.values())

    @property
    def blocks(self) -> dict[str, ParameterBlock]:
        """The object that bounds and reports each block after the mean and the variance."""
        random = self.random or ParameterBlock()
        return {
            "dependence": self.structure,
            **({"innovations": self.innovations} if self.innovations else {}),
            "random": random,
            **({"cluster": self.cluster} if self.cluster else {}),
            self.observation.block: self.observation,
        }

    def cholesky(self, batch: Batch, params: Array) -> Cholesky:
        """Factor a batch's covariances, or reuse the factor from the last call."""
        if batch.memo is None:
            return self._cholesky(batch, params)
        key = params[self.widths["mean"] :].tobytes()
        model, known, cholesky = batch.memo[0]
        if model is not self or known != key:
            cholesky = self._cholesky(batch, params.copy())
            batch.memo[0] = self, key, cholesky
        return cast(Cholesky, cholesky)

    def checked_cholesky(self, batch: Batch, params: Array) -> Cholesky:
        """Factor the covariances of visits that may be new, or say why there are none."""
        try:
            cholesky = self.cholesky(batch, params)
            if np.isnan(cholesky.log_sd).any():
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"The {self.structure.name} correlation is not positive definite "
                f"for these visits (a subject with {batch.rows.shape[1]} rows, or tied "
                "times), or is unknown for two that no fitted subject had together, as when "
                "one of several responses was never measured at a visit. "
                "Check its parameters, or use fewer visits."
            ) from error
        return cholesky

    def _cholesky(self, batch: Batch, params: Array) -> Cholesky:
        if isinstance(batch, ClusterBatch):
            assert self.cluster is not None
            factors = [self._cholesky(part, params) for part, _ in batch.parts]
            return WithClusterEffects(
                factors, batch, self.cluster, params[self.slices["cluster"]]
            )
        log_variance = self.observation.structure_log_variance(self.at(batch, params))
        if batch.grid.series is not None:
            return self._kalman(batch, log_variance, params)
        cholesky = self.residual_cholesky(batch, log_variance, params)
        if self.random is not None:
            cholesky = WithRandomEffects(
                cholesky, batch, self.random, params[self.slices["random"]]
            )
        return (
            UnitDiagonal(cholesky, batch.n_sharing)
            if self.observation.has_unit_variances
            else cholesky
        )

    def on_grid(self, grid: Grid, log_variance: Array, params: Array) -> GridCholesky:
        """Factor the structure's covariance on a grid, with any innovations' correlations."""
        whole = self.structure.cholesky(
            grid, log_variance, params[self.slices["dependence"]]
        )
        if self.innovations is None:
            return whole
        return BlockCorrelated(
            whole, self.innovations, params[self.slices["innovations"]]
        )

    def residual_cholesky(
        self, batch: Batch, log_variance: Array, params: Array
    ) -> Cholesky:
        """Factor the structure's covariance on the attended visits, with any weights."""
        whole = self.on_grid(batch.grid, log_variance, params)
        cholesky: Cholesky = (
            whole if batch.attendance is None else Attended(whole, batch)
        )
        return cholesky if batch.weights is None else Weighted(cholesky, batch.weights)

    def standardize(self, response: Array, linear: Array) -> tuple[Array, Array | None]:
        """Return the Pearson residuals (y − μ)/√v(μ), and the slope of μ on their scale.

        This is the one place where residuals are formed. A slope of None stands for 1.
        """
        mean = inverse_link(self.link, linear)
        resid = response - mean
        sd = self.direct("A residual").sd(mean)
        if sd is not None:
            return resid / sd, mean_slope(self.link, linear) / sd
        return resid, None if self.link is None else mean_slope(self.link, linear)

    def linear(self, batch: Batch, params: Array) -> Array:
        """Return a batch's linear predictor of the mean."""
        return combine(params[self.slices["mean"]], batch.mean, batch.mean_offset)

    def residuals(self, batch: Batch, params: Array) -> tuple[Array, Array]:
        """Return a batch's residuals, and the derivative of μ in each mean parameter."""
        at = params if self.linearized_at is None else self.linearized_at
        resid, slope = self.standardize(batch.response, self.linear(batch, at))
        if slope is None:
            return resid, batch.mean
        resid, slope = (np.where(batch.is_row, each, 0.0) for each in (resid, slope))
        slopes = batch.mean * slope
        if self.linearized_at is not None:
            resid -= combine(
                params[: len(self.linearized_at)] - self.linearized_at, slopes
            )
        return resid, slopes

    def mean(self, linear: Array, params: Array) -> Array:
        """Return the expected response at a linear predictor."""
        return self.observation.mean(self.link, linear, params[self.own])

    def _kalman(self, batch: Batch, log_variance: Array, params: Array) -> Kalman:
        mixture = self.structure.mixture(params[self.slices["dependence"]])
        assert mixture is not None
        model = StateSpace.of(batch, log_variance, mixture)
        if self.random is not None and batch.random is not None:
            own = params[self.slices["random"]]
            covariance = gram(self.random.root(own))
            model = model.with_effects(
                batch.random, covariance, self.random.changes(own)
            )
        return Kalman(model, batch.n_sharing)
