"""What every solver returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from jmcm.core.batch import UNSEEN
from jmcm.core.panel import Covariates, Panel
from jmcm.observations.latent import Latent
from jmcm.observations.margins.links import inverse_link
from jmcm.observations.model import ResponseModel
from jmcm.solvers.block_cholesky import BlockCholesky
from jmcm.solvers.equations import Equations, ScoreSums
from jmcm.solvers.kernel.curves import MeanCurve, VarianceCurve
from jmcm.solvers.problem import Problem
from jmcm.structures.correlation.base import ParametricCorrelation
from jmcm.typing import Array

_SEED = 0  # of quantile residuals


class Hints(NamedTuple):
    """What a search over models knows that can shorten one fit.

    A fit is pruned if it clearly cannot reach the log-likelihood `floor`. `information` is
    that of a fit with the same covariance and another mean, without the mean's block. The fit
    then never computes its own information, so its standard errors are only rough. A fit that
    `is_screened` is one of many, of which only the best is fitted in full. It gives up sooner
    where its steps gain nothing, and tries no further start once two in a row agree.
    """

    floor: float = -np.inf
    information: Array | None = None
    is_screened: bool = False


NO_HINTS = Hints()


class PrunedError(Exception):
    """A fit was pruned, as it could not reach the floor of its `Hints`."""


@dataclass(frozen=True)
class Controls:
    """Where a solver starts, in the basis of the fit, and when it stops.

    `starts` is the number of starts to add to the search for a higher maximum. With 0 there is
    no such search.
    """

    start: Array | None = None
    maxiter: int = 500
    tol: float = 1e-12
    starts: int | None = None
    hints: Hints = NO_HINTS


@dataclass(frozen=True)
class Predictor:
    """The part of a fit that predicts: its parameters and any kernel curves."""

    model: ResponseModel
    params: Array
    curves: Mapping[str, MeanCurve | VarianceCurve] = field(default_factory=dict)

    def block(self, component: str) -> Array:
        return self.params[self.model.slices[component]]

    def linear(self, component: str, covariates: Covariates) -> Array:
        """Evaluate g(μ), log σ², the dependence predictor or the correlation."""
        if component in self.curves:
            return self.curves[component].value(covariates)
        structure = self.model.structure
        if component == "dependence" and isinstance(structure, ParametricCorrelation):
            return structure.at_pairs(covariates.linear.T, self.block(component))[0]
        return covariates.predict(self.block(component))

    def mean(self, panel: Panel) -> Array:
        return self.at_linear(self.linear("mean", panel.mean))

    def at_linear(self, linear: Array) -> Array:
        """Return the expected response at a linear predictor."""
        return self.model.mean(linear, self.params)

    def shifted_mean(self, linear: Array, effects: Array) -> Array:
        """Add random effects to the mean, inside the link if the model has them there."""
        if self.model.observation.has_effects_in_link:
            return self.at_linear(linear + effects)
        return self.at_linear(linear) + effects

    def residuals(self, panel: Panel) -> Array:
        """Return the residuals whose covariance is Σ.

        For GEE these are Pearson residuals. A latent vector is drawn, with a fixed seed.
        """
        rng = np.random.default_rng(_SEED)
        return self.on_rows(panel, partial(self.model.observation.centred, rng=rng))

    def raw_residuals(self, panel: Panel) -> Array:
        """Return y − μ, where a censored y is drawn from beyond its limit."""
        if panel.status is not None:
            return self.residuals(panel)
        return panel.response - self.mean(panel)

    def expected(self, linear: Array, sd: Array | None = None) -> Array:
        """Return the mean and any probabilities, averaged over an effect with an `sd`."""
        return self.model.observation.expected(self.model.link, linear, self.own, sd)

    def population_mean(self, panel: Panel) -> Array:
        """Return each row's expected response, averaged over any effects inside the link."""
        has_effects = self.model.random is not None or self.model.cluster is not None
        sd = self.effects_sd(panel.effects_design) if has_effects else None
        return self.expected(self.linear("mean", panel.mean), sd)[:, 0]

    def total_of_means(self, panel: Panel) -> float:
        """Sum `population_mean` over a panel's rows."""
        return float(self.population_mean(panel).sum())

    def effects_sd(self, design: Array) -> Array:
        """Return the standard deviation that the random effects give some rows.

        `design` is that of the subject's effects. Any intercept of the cluster is added.
        """
        random, cluster = self.model.random, self.model.cluster
        sd = np.zeros(len(design))
        if random is not None:
            sd = np.linalg.norm(design @ random.root(self.block("random")), axis=1)
        if cluster is None:
            return sd
        return np.sqrt(sd**2 + cluster.covariance(self.block("cluster")).item())

    def sd(self, panel: Panel) -> Array:
        """Return √v(μ) for each row."""
        sd = self.model.observation.sd(
            inverse_link(self.model.link, self.linear("mean", panel.mean))
        )
        return np.ones(len(panel.time)) if sd is None else sd

    def normalized_residuals(self, panel: Panel) -> Array:
        """Return the residuals multiplied by C⁻¹, or else seeded quantile residuals."""
        rng = np.random.default_rng(_SEED)
        return self.on_rows(panel, partial(self.model.observation.residuals, rng=rng))

    def draw(self, panel: Panel, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, rows) responses. Only those of the unseen rows have a meaning."""
        if panel.status is None:
            panel = replace(panel, status=np.full(len(panel.time), UNSEEN))
        sampler = self.model.observation.sampler(rng, count, panel.sizes, self.own)
        return self.on_rows(panel, sampler)

    def effects(self, panel: Panel) -> tuple[Array, Array]:
        """Return the means and covariances of the subjects' effects, given their responses."""
        return self.on_subjects(panel, self.model.observation.effects)

    def cluster_effects(self, panel: Panel) -> tuple[Array, Array]:
        """Do the same for the clusters' effects."""
        return self.on_units(panel, self.model.observation.cluster_effects)

    def on_subjects(
        self, panel: Panel, function: Callable[[Latent], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Collect two arrays that have an entry for each subject of each batch."""
        latents = self.latents(panel)
        return _in_order([(each.batch.members, *function(each)) for each in latents])

    def on_units(
        self, panel: Panel, function: Callable[[Latent], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Do the same for arrays with an entry for each of a batch's independent units."""
        latents = self.latents(panel)
        return _in_order(
            [(each.batch.subjects.ravel(), *function(each)) for each in latents]
        )

    def latents(self, panel: Panel) -> Iterator[Latent]:
        """Yield a panel's independent units in batches, as the observation model reads them."""
        for batch in self.with_curves(panel).blocks:
            yield self.model.at(batch, self.params)

    def on_rows(self, panel: Panel, function: Callable[[Latent], Array]) -> Array:
        """Collect a function's (..., n, m) values for each batch as (..., rows)."""
        found = None
        for latent in self.latents(panel):
            batch, values = latent.batch, function(latent)
            lead = values.shape[:-2]
            found = np.empty((*lead, len(panel.time))) if found is None else found
            batch.scatter(values.reshape(*lead, *batch.subjects.shape, -1).mT, found)
        assert found is not None
        return found

    @property
    def own(self) -> Array:
        """The observation model's own parameters."""
        return self.params[self.model.own]

    @property
    def nu(self) -> float:
        """The degrees of freedom of the t, which are infinite for every other model."""
        return self.model.observation.nu(self.own)

    @property
    def inflation(self) -> float:
        """The covariance as a multiple of the scale matrix Σ."""
        return 1 / (1 - 2 / self.nu) if self.nu > 2 else np.inf

    def with_curves(self, panel: Panel) -> Panel:
        """Enter any kernel curves as offsets."""
        for name, curve in self.curves.items():
            covariates = getattr(panel, name)
            known = curve.value(covariates) - replace(covariates, offset=None).predict(
                self.block(name)
            )
            panel = replace(panel, **{name: replace(covariates, offset=known)})
        return panel

    def block_cholesky(self, panel: Panel) -> BlockCholesky:
        """Factor the fitted covariances of any subjects."""
        if "variance" in self.curves:
            known = self.linear("variance", panel.variance)
            panel = replace(panel, variance=replace(panel.variance, offset=known))
        return BlockCholesky(panel, self.model, self.params)


def _in_order(found: list[tuple[Array, Array, Array]]) -> tuple[Array, Array]:
    """Join the batches' means and covariances, each of which comes after its positions."""
    positions, means, covariances = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(positions)
    return means[order], covariances[order]


@dataclass(frozen=True)
class Ending:
    """How a solver ended, and what it settled on the way. Other solvers' fields are None."""

    n_iter: int
    #: Why the fit did not converge.
    failure: str | None
    #: If there are several maxima: how far below this one each is, and where the next is.
    gaps: Array | None = None
    runner_up: Array | None = None
    #: As columns, any directions in which the maximum lies at infinity.
    flat: Array | None = None
    #: For an integrated likelihood: its rule, and the estimated error of the log-likelihood.
    resolution: int | None = None
    #: The parameters at which that rule was adapted.
    anchor: Array | None = None
    integration_error: float = 0.0

    #: GEE: the working correlation of the squared innovations, and its parameter.
    variance_working: str | None = None
    variance_working_corr: float | None = None

    #: Weighted GEE: the names, coefficients and standard errors of the dropout model.
    dropout_model: tuple[list[str], Array, Array] | None = None
    n_dropouts: int = 0
    n_unmatched: int = 0
    weight_range: tuple[float, float] = (1.0, 1.0)
    #: Kish's effective sample size, as a share of the subjects, at the worst visit.
    effective_share: float = 1.0

    #: Penalized fits: the smoothing, which of it is held above its choice, and what chose it.
    smoothing: Array | None = None
    is_held: Array | None = None
    criterion: str | None = None

    #: Kernel fits: the first estimate of the mean, and the bandwidths that were tried.
    initial: Array | None = None
    bandwidth_scores: dict[str, Array | None] = field(default_factory=dict)
    iterate: bool | None = None

    #: The penalty that selected the model's terms, if one did.
    selected_by: str | None = None


@dataclass(frozen=True)
class Solution:
    """Fitted parameters in the conditioned basis, and the inputs of their standard errors.

    Attributes
    ----------
    problem : Problem
        The data that `equations` are summed over.
    equations : Equations
    params : ndarray
    llf : float
    score_sums : ScoreSums
    is_free : ndarray
        False for a parameter that is held at a bound, or has no effect.
    penalty : ndarray
        The diagonal of the total penalty.
    ending : Ending
    curves : dict
        The kernel estimates, by component.
    """

    problem: Problem
    equations: Equations
    params: Array
    llf: float
    score_sums: ScoreSums
    is_free: Array
    penalty: Array
    ending: Ending
    curves: Mapping[str, MeanCurve | VarianceCurve] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "details" in state:  # as pickles of earlier releases have it
            if "staying" in state["details"]:
                state["details"]["dropout_model"] = state["details"].pop("staying")
            state["ending"] = Ending(
                state.pop("n_iter"), state.pop("failure"), **state.pop("details")
            )
        vars(self).update(state)

    def ended(self, **changes: Any) -> Self:
        """Return the solution with some fields of its `ending` changed."""
        return replace(self, ending=replace(self.ending, **changes))

    @property
    def failure(self) -> str | None:
        return self.ending.failure

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.problem.model, self.params, self.curves)
