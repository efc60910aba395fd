"""The observation model that a family, the formulas and the method call for together."""

from jmcm.arguments import listing
from jmcm.design.description import ModelDescription
from jmcm.observations.base import Capability, Feature, Observation
from jmcm.observations.censored import Censored
from jmcm.observations.conditional import Conditional
from jmcm.observations.copula import Copula
from jmcm.observations.direct import Normal
from jmcm.observations.discrete import Discrete
from jmcm.observations.integration.quadrature import MOST_EFFECTS
from jmcm.observations.model import ResponseModel
from jmcm.observations.random_scale import RandomScale
from jmcm.observations.registry import MARGINS, margin_of
from jmcm.structures.base import Structure
from jmcm.structures.correlation.independence import Independence


def choose_observation(
    observation: Observation,
    description: ModelDescription,
    structure: Structure,
    *,
    by_likelihood: bool = False,
) -> Observation:
    """Settle how the response is observed, refusing features that cannot be combined."""
    has_scale, is_censored = (
        description.random_scale is not None,
        description.censored is not None,
    )
    if has_scale and is_censored:
        raise ValueError(
            "A random effect in the variance cannot be combined with censored=: each needs its "
            "own integral. Leave one of them out."
        )
    if has_scale or is_censored:
        chosen = RandomScale(observation.is_declared) if has_scale else Censored()
        if not isinstance(observation, Normal | RandomScale | Censored):
            kind = (
                "dist='t'"
                if Feature.T in observation.features
                else f"family={observation.name!r}"
            )
            raise ValueError(
                f"A model with {chosen.title} needs a normal response, and not {kind}."
            )
        return _without_weighting(chosen, description)
    is_quasi = Feature.QUASI in observation.features
    if not isinstance(observation, Discrete) and not (
        is_quasi and (by_likelihood or description.has_effects)
    ):
        return observation
    margin = margin_of(observation)
    if margin is None:
        raise ValueError(
            f"family={observation.name!r} cannot take random effects, because it is fitted "
            "by GEE and has no likelihood. Use structure='exchangeable' for a subject's "
            "intercept, and clusters= for a cluster's. The families with a likelihood are "
            f"{listing(MARGINS)}."
        )
    is_independent = isinstance(structure, Independence)
    if description.random is not None and not is_independent:
        raise ValueError(
            f"In a mixed model for family={observation.name!r} the rows are independent "
            f"given the effects, so it cannot take structure={structure.name!r}. For a "
            "serial correlation, leave out the random effects and call fit('ml'), which "
            "fits a Gaussian copula."
        )
    return _without_weighting(
        (Conditional if is_independent else Copula)(margin), description
    )


def check_effects(model: ResponseModel) -> None:
    """Refuse random effects that the observation model cannot integrate."""
    observation, size = model.observation, model.random.size if model.random else 0
    if model.cluster is not None and not model.is_direct:
        raise observation.refusal(
            "A random effect of the cluster",
            Capability.GAUSSIAN,
            "Use clusters= alone.",
        )
    if isinstance(observation, Conditional) and size > MOST_EFFECTS:
        raise ValueError(
            f"A mixed model for family={observation.name!r} has {size} random effects, and can "
            f"have {MOST_EFFECTS}: the nodes of its quadrature multiply with each. Drop some."
        )


def _without_weighting(
    observation: Observation, description: ModelDescription
) -> Observation:
    if description.dropout is not None:
        raise ValueError(
            f"dropout= weights a GEE, and does not combine with {observation.title}. A "
            "likelihood needs no weights if visits are missing at random, so leave it out."
        )
    return observation
