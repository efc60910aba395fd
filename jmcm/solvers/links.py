"""statsmodels' link functions, by name."""

from statsmodels.genmod.families import links

from jmcm.arguments import check_choice
from jmcm.typing import LinkLike

LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
    "logc": links.LogC,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "inverse_power": links.InversePower,
    "inverse_squared": links.InverseSquared,
}


def get_link(link: LinkLike) -> links.Link | None:
    """Turn a name or class into a link. The identity becomes None, and is skipped."""
    if isinstance(link, type) and issubclass(link, links.Link):
        link = link()
    if link is not None and not isinstance(link, links.Link):
        spellings = {name.replace("_", ""): name for name in LINKS}
        name = spellings.get(str(link).lower().replace("_", ""), str(link))
        check_choice("link", name, LINKS)
        link = LINKS[name]()
    return None if isinstance(link, links.Power) and link.power == 1 else link
