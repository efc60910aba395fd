"""The map from parameters to the distribution of a subject's responses."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np

from jmcm.core.batch import Batch, ClusterBatch
from jmcm.core.stacks import combine, gram
from jmcm.families.base import Family
from jmcm.families.links import inverse_link, mean_slope
from jmcm.families.normal import Normal
from jmcm.structures.base import Structure
from jmcm.structures.cholesky import Cholesky
from jmcm.structures.parameters import ParameterBlock
from jmcm.structures.serial.kalman import Kalman
from jmcm.structures.serial.system import StateSpace
from jmcm.structures.wrappers.attended import Attended
from jmcm.structures.wrappers.cluster_effects import WithClusterEffects
from jmcm.structures.wrappers.random_effects import RandomEffects, WithRandomEffects
from jmcm.structures.wrappers.weighted import Weighted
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
    family : Family
    random, cluster : RandomEffects or None
        The random effects of the subject, and of the cluster.
    anchor : ndarray or None
        Parameters of the mean at which it is linearized, and its variance function held.
    """

    structure: Structure
    link: Link | None
    widths: dict[str, int]
    family: Family = field(default_factory=Normal)
    random: RandomEffects | None = None
    cluster: RandomEffects | None = None
    anchor: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.2.0 call the family "distribution".
        vars(self).update({"family": state.pop("distribution", None)} | state)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block's parameters lie."""
        edges = pairwise(accumulate(self.widths.values(), initial=0))
        return {n: slice(*ends) for n, ends in zip(self.widths, edges, strict=True)}

    @property
    def n_params(self) -> int:
        return sum(self.widths.values())

    @property
    def blocks(self) -> dict[str, ParameterBlock]:
        """The object that bounds and reports each block after the mean and the variance."""
        random = self.random or ParameterBlock()
        return {
            "dependence": self.structure,
            "random": random,
            **({"cluster": self.cluster} if self.cluster else {}),
            "distribution": self.family,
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

    def _cholesky(self, batch: Batch, params: Array) -> Cholesky:
        grid, slices = batch.grid, self.slices
        if isinstance(batch, ClusterBatch):
            assert self.cluster is not None
            factors = [self._cholesky(part, params) for part, _ in batch.parts]
            return WithClusterEffects(
                factors, batch, self.cluster, params[slices["cluster"]]
            )
        log_variance = grid.predict_variance(params[slices["variance"]])
        if grid.series is not None:
            return self._kalman(batch, log_variance, params)
        whole = self.structure.cholesky(
            grid, log_variance, params[slices["dependence"]]
        )
        cholesky: Cholesky = (
            whole if batch.attendance is None else Attended(whole, batch)
        )
        if batch.weights is not None:
            cholesky = Weighted(cholesky, batch.weights)
        if self.random is not None:
            cholesky = WithRandomEffects(
                cholesky, batch, self.random, params[slices["random"]]
            )
        return cholesky

    def standardize(self, response: Array, linear: Array) -> tuple[Array, Array | None]:
        """Return the Pearson residuals (y − μ)/√v(μ), and the slope of μ on their scale.

        This is the one place where residuals are formed. A slope of None stands for 1.
        """
        mean = self.mean(linear)
        resid, sd = response - mean, self.family.sd(mean)
        if sd is not None:
            return resid / sd, mean_slope(self.link, linear) / sd
        return resid, None if self.link is None else mean_slope(self.link, linear)

    def linear(self, batch: Batch, params: Array) -> Array:
        """Return a batch's linear predictor of the mean."""
        return combine(params[self.slices["mean"]], batch.mean, batch.mean_offset)

    def residuals(self, batch: Batch, params: Array) -> tuple[Array, Array]:
        """Return a batch's residuals, and the derivative of μ in each mean parameter."""
        at = params if self.anchor is None else self.anchor
        resid, slope = self.standardize(batch.response, self.linear(batch, at))
        if slope is None:
            return resid, batch.mean
        resid, slope = (np.where(batch.is_row, each, 0.0) for each in (resid, slope))
        slopes = batch.mean * slope
        if self.anchor is not None:
            resid -= combine(params[: len(self.anchor)] - self.anchor, slopes)
        return resid, slopes

    def log_density(
        self, batch: Batch, cholesky: Cholesky, whitened: Array, params: Array
    ) -> Array:
        """Return each subject's log-likelihood, as (P, S)."""
        density = self.family.log_density(*self._for_family(batch, whitened, params))
        return density - cholesky.log_sd.sum(axis=1, keepdims=True)

    def reweigh(
        self, batch: Batch, whitened: Array, params: Array
    ) -> tuple[Array | None, Array]:
        """Return the square root of each subject's weight, and the family's own scores.

        With residuals multiplied by the (P, 1, S) roots, the other scores are the normal's.
        """
        given = self._for_family(batch, whitened, params)
        weights = self.family.weights(*given)
        roots = None if weights is None else np.sqrt(weights)[:, None]
        return roots, self.family.scores(*given)

    def mean(self, linear: Array) -> Array:
        """Apply the inverse link."""
        return inverse_link(self.link, linear)

    def _for_family(
        self, batch: Batch, whitened: Array, params: Array
    ) -> tuple[Array, Array, Array]:
        distance = np.einsum("pjs,pjs->ps", whitened, whitened)
        return distance, batch.sizes, params[self.slices["distribution"]]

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
