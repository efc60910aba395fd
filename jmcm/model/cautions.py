"""Warnings about a model that is valid, but may not be the one that was meant."""

import warnings
from numbers import Real

from statsmodels.tools.sm_exceptions import SpecificationWarning

from jmcm.arguments import caller_level, listing
from jmcm.data.frames import plain_columns
from jmcm.design.spec import ModelSpec
from jmcm.design.timing import warn_without_time
from jmcm.formula.parsing import as_code
from jmcm.formula.scope import FIRST


class _Unwritten(str):
    """A default, which can be told from the same text as a user writes it."""


CONSTANT_VARIANCE: str = _Unwritten("1")


def warn_of_specification(spec: ModelSpec, variance: str = CONSTANT_VARIANCE) -> None:
    """Issue the warnings. `variance` is that argument as the user gave it."""
    description = spec.description
    if FIRST in description.variance.variables:
        warn_without_time(description.time, "The variance formula's 'first'")
    texts = _ignored_variance(spec, variance), _numeric_groups(spec), _inner_means(spec)
    for text in filter(None, texts):
        warnings.warn(text, SpecificationWarning, stacklevel=caller_level())


def _ignored_variance(spec: ModelSpec, variance: str) -> str | None:
    if not spec.requirements.owns_variances or isinstance(variance, _Unwritten):
        return None
    if spec.description.random_scale is not None:  # which needs that formula
        return None
    return (
        f"variance={variance!r} is ignored: this structure has its own variance for each "
        "visit. Leave the argument out or, for one variance, use structure='toeplitz' or "
        "'hpc'."
    )


def _numeric_groups(spec: ModelSpec) -> str | None:
    for variable, levels in spec.groups.items():
        assert spec.description.dependence is not None
        (code,) = spec.description.dependence.expressions
        is_numeric = all(isinstance(level, Real) for level in levels)
        is_declared = code.startswith("C(") or variable.name in spec.categories
        if is_numeric and len(levels) > 2 and not is_declared:
            return (
                f"dependence={code!r} gives the correlation its own parameters at each of the "
                f"{len(levels)} values of {variable.name!r}, as if they were categories. Write "
                f"C({as_code(variable.name)}) if they are. For a trend in a number, use "
                "structure='hpc' or 'mcd', whose dependence is a regression."
            )
    return None


def _inner_means(spec: ModelSpec) -> str | None:
    description = spec.description
    if not description.subject_means or description.clusters is None:
        return None
    is_nested = len(plain_columns([description.groups])) > 1
    if description.cluster_random is None and not is_nested:
        return None
    return (
        f"The subject of this model is {description.groups}, so "
        f"{listing(description.subject_means)} is the mean of each {description.groups}, and "
        "within() is the deviation from that. "
        f"For the mean of each {description.clusters}, compute it as a column beforehand."
    )
