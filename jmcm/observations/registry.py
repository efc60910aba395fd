"""Families by name."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from jmcm.arguments import check_choice, folded
from jmcm.observations.base import Observation
from jmcm.observations.direct import Direct, Normal
from jmcm.observations.margins.base import MarginalDistribution
from jmcm.observations.margins.classes import BinomialMargin, OrdinalMargin
from jmcm.observations.margins.counts import NegativeBinomialMargin, PoissonMargin
from jmcm.observations.quasi import QUASI_FAMILIES, Binomial, QuasiFamily, quasi_family
from jmcm.observations.student import StudentT
from jmcm.typing import FamilyLike, LinkLike

#: The values of ``dist``, for a continuous response.
DISTRIBUTIONS: dict[str, type[Direct]] = {"normal": Normal, "t": StudentT}
#: The values of ``family`` that have a likelihood.
MARGINS: dict[str, type[MarginalDistribution]] = {
    kind.name: kind
    for kind in (BinomialMargin, PoissonMargin, NegativeBinomialMargin, OrdinalMargin)
}


@dataclass(frozen=True)
class Family:
    """What ``family``, ``dist`` and ``nu`` say of a response, before the formulas are read.

    Attributes
    ----------
    plain : Observation or None
        The observation model where nothing else calls for another: the normal, the t, a family
        of GEE, or the user's own. A family that has only a likelihood has none.
    margin : MarginalDistribution or None
        The distribution of a discrete response, if the family has a likelihood.
    default_link : LinkLike
    """

    plain: Observation | None
    margin: MarginalDistribution | None = None
    default_link: LinkLike = None

    @property
    def name(self) -> str:
        named = self.plain or self.margin
        assert named is not None
        return named.name

    @property
    def is_binomial(self) -> bool:
        return self.plain is not None and self.plain.is_binomial

    @property
    def is_ordinal(self) -> bool:
        if self.plain is None:
            return isinstance(self.margin, OrdinalMargin)
        return self.plain.is_ordinal

    @property
    def is_continuous(self) -> bool:
        return self.plain is not None and self.plain.is_continuous


def get_family(
    dist: str = "normal", nu: float | None = None, family: FamilyLike = None
) -> Family:
    """Check the three arguments of `joint_model` that describe the response."""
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
    if isinstance(family, Observation):
        found = Family(family, None, family.default_link)
    else:
        found = _named_family(family)
    if found.plain is None and found.margin is None:  # the response is continuous
        chosen = DISTRIBUTIONS[dist]() if nu is None else StudentT(float(nu))
        chosen.is_declared = family is not None
        return replace(found, plain=chosen)
    if dist != "normal":
        raise ValueError(
            f"dist={dist!r} is a distribution for a continuous response, and "
            f"does not apply to family={found.name!r}. Leave one of them out."
        )
    return found


def _named_family(family: FamilyLike) -> Family:
    """Read a name or a statsmodels family. A Gaussian one is left for `dist` to fill in."""
    if family is None or (isinstance(family, str) and folded(family) == "gaussian"):
        return Family(None)
    from statsmodels.genmod import families  # slow to import

    source = (
        family()
        if isinstance(family, type) and issubclass(family, families.Family)
        else family
    )
    if isinstance(source, families.Gaussian):
        _check_variance(source, families.Gaussian())
        return Family(None, None, source.link)
    if isinstance(source, families.Family):
        name = type(source).__name__.lower()
        if name not in QUASI_FAMILIES or not type(source).__module__.startswith(
            "statsmodels"
        ):
            kind = Binomial if isinstance(source, families.Binomial) else QuasiFamily
            return Family(kind(source), None, source.link)
        _check_variance(source, type(source)())
    else:
        name = folded(source)
        check_choice(
            "family", name, list(dict.fromkeys(["gaussian", *QUASI_FAMILIES, *MARGINS]))
        )
    quasi = quasi_family(name) if name in QUASI_FAMILIES else None
    margin = MARGINS[name]() if name in MARGINS else None
    usual = quasi.default_link if quasi else MARGINS[name].links[0]
    return Family(quasi, margin, getattr(source, "link", usual))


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
