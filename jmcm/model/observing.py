"""The observation model that a family, the formulas and the method call for together."""

from jmcm.arguments import listing
from jmcm.design.description import ModelDescription
from jmcm.exceptions import FitError
from jmcm.observations.base import Observation
from jmcm.observations.censored import Censored
from jmcm.observations.conditional import Conditional
from jmcm.observations.copula import Copula
from jmcm.observations.direct import Normal
from jmcm.observations.integration.quadrature import MOST_EFFECTS
from jmcm.observations.model import ResponseModel
from jmcm.observations.nested import Nested
from jmcm.observations.random_scale import RandomScale
from jmcm.observations.registry import MARGINS, Family
from jmcm.observations.student import StudentT
from jmcm.observations.traits import Feature
from jmcm.solvers.methods import METHODS
from jmcm.structures.base import Structure
from jmcm.structures.correlation.independence import Independence
from jmcm.typing import Link


def choose_observation(
    family: Family,
    link: Link | None,
    description: ModelDescription,
    structure: Structure,
    method: str | None,
) -> Observation:
    """Settle how the response is observed, refusing features that cannot be combined.

    This is the only place where that is decided: for a new model, for another method of
    fitting it, and for a saved one.
    """
    if description.responses is not None and not isinstance(
        family.plain, Normal | StudentT
    ):
        raise FitError(
            f"A model of several responses needs normal or t responses, and not "
            f"family={family.name!r}. Fit each discrete response on its own."
        )
    if description.random_scale is not None or description.censored is not None:
        chosen = _integrated_normal(family, link, description)
    elif _needs_margin(family, description, method):
        chosen = _discrete_likelihood(family, link, description, structure)
    else:
        assert family.plain is not None
        return family.plain
    if (
        description.random
        and description.random.by
        and not isinstance(chosen, Censored)
    ):
        raise FitError(
            f"gr(..., by=) needs a normal, t or censored response, and not {chosen.title}, "
            "whose quadrature would have to cover the effects of all the levels at once. "
            "Fit the levels separately."
        )
    if description.dropout is not None:
        raise FitError(
            f"dropout= weights a GEE, and does not combine with {chosen.title}. A "
            "likelihood needs no weights if visits are missing at random, so leave it out."
        )
    return chosen


def _integrated_normal(
    family: Family, link: Link | None, description: ModelDescription
) -> Observation:
    """Return the model of a normal response that is censored, or has a random scale."""
    plain = family.plain
    if description.random_scale is not None and description.censored is not None:
        raise FitError(
            "A random effect in the variance cannot be combined with censored=: each needs its "
            "own integral. Leave one of them out."
        )
    chosen: Observation = Censored()
    if description.random_scale is not None:
        chosen = RandomScale(plain is not None and plain.is_declared)
    if not isinstance(plain, Normal):
        kind = "dist='t'" if isinstance(plain, StudentT) else f"family={family.name!r}"
        raise FitError(
            f"A model with {chosen.title} needs a normal response, and not {kind}."
        )
    if link is not None:
        raise FitError(
            f"A model with {chosen.title} needs the identity link. Transform the response "
            "instead, as in log(y) ~ ..."
        )
    return chosen


def _needs_margin(
    family: Family, description: ModelDescription, method: str | None
) -> bool:
    """Return True if a discrete response is to be fitted by its likelihood, and not by GEE."""
    if family.plain is None:
        return True
    if Feature.QUASI not in family.plain.features:
        return False
    entry = METHODS.get(method) if isinstance(method, str) else None
    supported = entry.supports if entry else frozenset()
    is_asked_for = Feature.INDIRECT in supported and Feature.QUASI not in supported
    return description.has_effects or (is_asked_for and family.margin is not None)


def _discrete_likelihood(
    family: Family,
    link: Link | None,
    description: ModelDescription,
    structure: Structure,
) -> Observation:
    """Return a mixed model, a generalized linear model or a Gaussian copula."""
    if family.margin is None:
        raise FitError(
            f"family={family.name!r} cannot take random effects, because it is fitted "
            "by GEE and has no likelihood. Use structure='exchangeable' for a subject's "
            "intercept, and clusters= for a cluster's. The families with a likelihood are "
            f"{listing(MARGINS)}."
        )
    if isinstance(structure, Independence):
        kind = Conditional if description.cluster_random is None else Nested
        return kind(family.margin.with_link(link))
    if description.effects:
        raise FitError(
            f"In a mixed model for family={family.name!r} the rows are independent "
            f"given the effects, so it cannot take structure={structure.name!r}. For a "
            "serial correlation, leave out the random effects and call fit('ml'), which "
            "fits a Gaussian copula."
        )
    return Copula(family.margin.with_link(link))


def check_effects(model: ResponseModel) -> None:
    """Refuse random effects that the observation model cannot integrate."""
    observation, size = model.observation, model.random.size if model.random else 0
    if model.cluster is not None and isinstance(observation, Nested):
        if model.cluster.names != ["Intercept"]:
            raise FitError(
                f"In a mixed model for family={observation.name!r} a cluster can have a random "
                f"intercept only, and not {listing(model.cluster.names)}: the nodes of its "
                "quadrature multiply with each effect. Use cluster_random='1'."
            )
    elif model.cluster is not None and not model.is_direct:
        raise FitError(
            "A random effect of the cluster needs a normal response that is not censored, or a "
            f"discrete mixed model, and not {observation.title.rstrip(',')}. "
            "Use clusters= alone."
        )
    if isinstance(observation, Conditional) and size > MOST_EFFECTS:
        raise FitError(
            f"A mixed model for family={observation.name!r} has {size} random effects, and can "
            f"have {MOST_EFFECTS}: the nodes of its quadrature multiply with each. Drop some."
        )
