"""Link functions, which are those of statsmodels. None stands for the identity.

statsmodels' links are imported only when one is needed, because they load scipy.stats.
"""

from typing import Any

import numpy as np

from jmcm.arguments import check_choice
from jmcm.typing import Array, Link, LinkLike

LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchy": "Cauchy",
    "logc": "LogC",
    "sqrt": "Sqrt",
    "inverse": "InversePower",
    "inverse_power": "InversePower",
    "inverse_squared": "InverseSquared",
}


def get_link(link: LinkLike) -> Link | None:
    """Return the link that a name, a class or an instance stands for."""
    if link is None:
        return None
    from statsmodels.genmod.families import links

    chosen: Any = (
        link() if isinstance(link, type) and issubclass(link, links.Link) else link
    )
    if not isinstance(chosen, links.Link):
        spellings = {name.replace("_", ""): name for name in LINKS}
        name = spellings.get(str(link).lower().replace("_", ""), str(link))
        check_choice("link", name, LINKS)
        chosen = getattr(links, LINKS[name])()
    if power_of(chosen) == 0:
        raise ValueError(
            "The link Power(0) maps every mean to 1. For its limit, use link='log'."
        )
    return None if power_of(chosen) == 1 else chosen


def power_link(power: float) -> Link | None:
    """Return the link that raises the mean to a power."""
    from statsmodels.genmod.families import links

    return get_link(links.Power(power))


def power_of(link: Link | None) -> float | None:
    """Return the exponent of a power link, and None for any other link."""
    return getattr(link, "power", None)


def link_name(link: Link | None) -> str:
    """Name a link for tables and messages."""
    return "identity" if link is None else type(link).__name__.lower()


def is_same_link(one: Link | None, other: Link | None) -> bool:
    """Return True if two links are the same function, whatever their classes."""
    if one is None or other is None:
        return one is other
    means = np.array([0.13, 0.4, 0.85])
    return bool(np.allclose(one(means), other(means), rtol=1e-10))


def inverse_link(link: Link | None, linear: Array) -> Array:
    """Return the mean at a linear predictor."""
    if link is None:
        return linear
    with np.errstate(over="ignore", divide="ignore"):
        return link.inverse(linear)


def on_link_scale(link: Link | None, mean: Array) -> Array:
    """Return the linear predictor of a mean."""
    return mean if link is None else link(mean)


def mean_slope(link: Link | None, linear: Array) -> Array:
    """Return the derivative of the mean in the linear predictor."""
    if link is None:
        return np.ones_like(linear)
    with np.errstate(all="ignore"):
        slope = link.inverse_deriv(linear)
        # Far out in a bounded link's tail, statsmodels divides infinity by infinity.
        is_flat = np.isnan(slope)
        if is_flat.any():
            slope = np.where(is_flat & np.isfinite(link.inverse(linear)), 0.0, slope)
    return slope


def in_range(link: Link, mean: Array) -> Array:
    """Mark the means that a link can take."""
    # statsmodels' links clip what they cannot take, so try the round trip.
    with np.errstate(all="ignore"):
        return np.isclose(link.inverse(link(mean)), mean, rtol=1e-6, atol=0)
