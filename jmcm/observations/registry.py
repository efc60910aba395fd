"""Families by name."""

from numbers import Real

import numpy as np

from jmcm.arguments import check_choice, folded
from jmcm.observations.base import Observation
from jmcm.observations.copula import Copula
from jmcm.observations.direct import Direct, Normal
from jmcm.observations.discrete import Discrete
from jmcm.observations.margins.base import Margin
from jmcm.observations.margins.classes import BinomialMargin, OrdinalMargin
from jmcm.observations.margins.counts import NegativeBinomialMargin, PoissonMargin
from jmcm.observations.quasi import QUASI_FAMILIES, Binomial, QuasiFamily, quasi_family
from jmcm.observations.student import StudentT
from jmcm.typing import FamilyLike, LinkLike

#: The values of ``dist``, for a continuous response.
DISTRIBUTIONS: dict[str, type[Direct]] = {"normal": Normal, "t": StudentT}
#: The values of ``family`` that have a likelihood.
MARGINS: dict[str, type[Margin]] = {
    kind.name: kind
    for kind in (BinomialMargin, PoissonMargin, NegativeBinomialMargin, OrdinalMargin)
}


def get_observation(
    dist: str = "normal", nu: float | None = None, family: FamilyLike = None
) -> Observation:
    """Return the family that the arguments of `joint_model` describe."""
    dist = folded(dist)
    check_choice("dist", dist, DISTRIBUTIONS)
    if nu is not None and dist != "t":
        raise ValueError(
            f"nu would be ignored by dist={dist!r}. Pass dist='t' with it."
        )
    if nu is not None and (
        not isinstance(nu, Real) or isinstance(nu, bool) or not nu > 0
    ):
        raise ValueError(f"nu must be a positive number; got {nu!r}.")
    quasi = family if isinstance(family, Observation) else _named_family(family)
    if quasi is None:
        chosen = DISTRIBUTIONS[dist]() if nu is None else StudentT(float(nu))
        chosen.is_declared = family is not None
        return chosen
    if dist != "normal":
        raise ValueError(
            f"dist={dist!r} is a distribution for a continuous response, and "
            f"does not apply to family={quasi.name!r}. Leave one of them out."
        )
    return quasi


def margin_of(observation: Observation) -> Margin | None:
    """Return the distribution of a discrete response, if its family has a likelihood."""
    if isinstance(observation, Discrete):
        return observation.margin
    is_stock = (
        type(observation) in QUASI_FAMILIES.values() and observation.name in MARGINS
    )
    return MARGINS[observation.name]() if is_stock else None


def default_link(family: FamilyLike) -> LinkLike:
    """Return the link of a family that is given no ``link``."""
    if isinstance(family, Observation):
        return family.default_link
    if family is None or isinstance(family, str):
        return get_observation(family=family).default_link
    return (family() if isinstance(family, type) else family).link


def _named_family(family: FamilyLike) -> Observation | None:
    if family is None or (isinstance(family, str) and folded(family) == "gaussian"):
        return None
    from statsmodels.genmod import families  # slow to import

    source = (
        family()
        if isinstance(family, type) and issubclass(family, families.Family)
        else family
    )
    if isinstance(source, families.Gaussian):
        _check_variance(source, families.Gaussian())
        return None
    if isinstance(source, families.Family):
        name = type(source).__name__.lower()
        if name not in QUASI_FAMILIES or not type(source).__module__.startswith(
            "statsmodels"
        ):
            return (Binomial if isinstance(source, families.Binomial) else QuasiFamily)(
                source
            )
        _check_variance(source, type(source)())
    else:
        name = folded(source)
        check_choice(
            "family", name, list(dict.fromkeys(["gaussian", *QUASI_FAMILIES, *MARGINS]))
        )
    return quasi_family(name) if name in QUASI_FAMILIES else Copula(MARGINS[name]())


def has_same_variance(one: FamilyLike, other: FamilyLike) -> bool:
    """Return True if two statsmodels families have the same variance function."""
    means = np.array([0.13, 0.4, 0.85])
    return bool(np.allclose(one.variance(means), other.variance(means), rtol=1e-12))


def _check_variance(source: FamilyLike, stock: FamilyLike) -> None:
    if not has_same_variance(source, stock):
        raise ValueError(
            f"The variance function of this {type(stock).__name__} family has been replaced, "
            "so it no longer agrees with the family's deviance. For the variance μ^p use "
            "sm.families.Tweedie(var_power=p), or write a subclass of sm.families.Family."
        )
