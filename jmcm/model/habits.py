"""Arguments that users know from statsmodels, and what to write for them here."""

from collections.abc import Mapping

from jmcm.structures.registry import equivalent

_INSTEAD = {
    "re_formula": "Here it is called random=.",
    "exog_re": "Here it is called random=.",
    "vc_formula": "For a second level, write a term such as (1 | centre/id).",
    "reml": "It belongs to the fit: write fit(reml=True), or fit(method='reml').",
    "offset": "Write offset(x) as a term of the formula.",
    "exposure": "Write offset(log(x)) as a term of the formula.",
}


def refuse_foreign(arguments: Mapping[str, object]) -> None:
    """Refuse any of statsmodels' arguments, naming its counterpart."""
    for name, value in arguments.items():
        if name in _INSTEAD or name == "cov_struct":
            raise ValueError(
                f"There is no {name}=. {_INSTEAD.get(name) or equivalent(value)}"
            )
