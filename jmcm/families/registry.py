"""Families by name."""

from numbers import Real

from jmcm.arguments import check_choice, folded
from jmcm.families.base import Family
from jmcm.families.normal import Normal
from jmcm.families.student import StudentT


def get_family(dist: str = "normal", nu: float | None = None) -> Family:
    """Return the family that the arguments of `joint_model` describe."""
    dist = folded(dist)
    check_choice("dist", dist, ("normal", "t"))
    if nu is not None and dist != "t":
        raise ValueError("nu would be ignored by dist='normal'. Pass dist='t' with it.")
    if nu is not None and (
        not isinstance(nu, Real) or isinstance(nu, bool) or not nu > 0
    ):
        raise ValueError(f"nu must be a positive number; got {nu!r}.")
    return StudentT(None if nu is None else float(nu)) if dist == "t" else Normal()
