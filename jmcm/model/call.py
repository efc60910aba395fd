"""Code that builds and fits a model, for a frame named ``data``."""

import ast
import json
from collections.abc import Hashable, Mapping, Sequence
from inspect import signature

import numpy as np
import pandas as pd

from jmcm.arguments import quote
from jmcm.data.columns import is_missing
from jmcm.data.frames import (
    RowOrder,
    SeveralColumns,
    get_column,
    has_columns,
    plain_columns,
)
from jmcm.design.design import Design
from jmcm.design.model_arguments import ModelArguments, OutsideValues
from jmcm.formula.parsing import as_code
from jmcm.model.compiled import CompiledModel
from jmcm.observations.margins.links import LINKS, get_link, is_same_link
from jmcm.observations.quasi import QUASI_FAMILIES
from jmcm.observations.registry import get_family
from jmcm.structures.base import Structure
from jmcm.structures.registry import BY_NAME
from jmcm.typing import FamilyLike, Link, LinkLike

_SAVED = "# A saved model does not record subset=. Add it if there was one.\n"


class _Code(str):
    """Text that is code already, and is written without quotes."""


def format_call(
    formula: str,
    arguments: Mapping[str, object],
    fit_options: Mapping[str, object],
    data: str = "data",
) -> str:
    """Lay out a call of `joint_model` and its fit, without the default arguments."""
    defaults = signature(ModelArguments).parameters
    written = [
        f"{name}={_value_as_code(name, value)}"
        for name, value in arguments.items()
        if not (np.isscalar(value) or value is None) or value != defaults[name].default
    ]
    options = ", ".join(f"{k}={_value_as_code(k, v)}" for k, v in fit_options.items())
    lines = "".join(f"    {line},\n" for line in [_literal(formula), data, *written])
    return f"jmcm.joint_model(\n{lines}).fit({options})"


def write_call(
    model: CompiledModel,
    fit_options: Mapping[str, object],
    complete: Sequence[Hashable] = (),
) -> str | None:
    """Write the call that fits a model to the same rows, or None if it came from arrays.

    `complete` lists the columns that the model does not read, but in which its rows were
    required to have a value.
    """
    design, structure, link, observation = model.parts
    description, outside = design.spec.description, design.outside or OutsideValues()
    if description.has_plain_columns:
        return None
    response = observation.arguments()
    family = _family_argument(response["family"])
    named = get_family(family=family)
    if response.get("by_likelihood") and named.plain and not description.has_effects:
        # Without this method the family would be fitted by GEE.
        fit_options = {**fit_options, "method": fit_options.get("method") or "ml"}
    formulas = {
        "dependence": description.dependence,
        "random": description.random and description.random.formula,
        "cluster_random": description.cluster_random
        and description.cluster_random.formula,
        "dropout": description.dropout,
    }
    is_implied = description.schedule is True and description.dropout is not None
    data, subset = _same_rows(design, outside, _columns_that_drop(design, complete))
    arguments = {
        "groups": description.groups,
        "time": None if description.time == RowOrder() else description.time,
        "clusters": description.clusters,
        "structure": _structure_argument(structure),
        "variance": _variance_formula(design),
        **{name: each.text for name, each in formulas.items() if each},
        "family": family,
        "link": _link_argument(link, named.default_link),
        "dist": response["dist"],
        "nu": response.get("nu"),
        "weights": description.weights,
        "censored": description.censored,
        "schedule": None if is_implied else description.schedule,
        "aliased": description.aliased,
        "subset": subset,
        **{name: _Code(name) for name in outside.keys},
    }
    call = format_call(description.mean.text, arguments, fit_options, data)
    return call if design.outside else _SAVED + call


def _value_as_code(name: str, value: object) -> str:
    """Write a plain value as code. For any other value, write the argument's name."""
    if isinstance(value, _Code):
        return value
    if isinstance(value, np.ndarray | pd.Index | range) and name == "schedule":
        value = pd.Index(value).tolist()
    value = list(value) if isinstance(value, SeveralColumns) else value
    try:
        ast.literal_eval(quote(value))
    except (ValueError, SyntaxError):
        return name
    return _literal(value)


def _literal(value: object) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return quote(value)


def _variance_formula(design: Design) -> str:
    """Write the variance as a user would, with its random effect."""
    description = design.spec.description
    text, bar = description.variance.text, description.random_scale
    # The package itself writes these formulas, and would refuse them from a user.
    if design.spec.requirements.owns_variances or (text == "0" and bar is None):
        text = "1"
    if bar is None:
        return text
    subject = ":".join(map(as_code, plain_columns([description.groups])))
    return f"{text} + (1 {bar} {subject})"


def _structure_argument(structure: Structure) -> object:
    """Name a structure, unless its name would make another."""
    kind = BY_NAME.get(structure.name)
    is_stock = kind is type(structure) and kind().param_names == structure.param_names
    return structure.name if is_stock else structure


def _family_argument(family: FamilyLike) -> FamilyLike:
    """Name a statsmodels family, if the package has a name for it."""
    kind = type(family)
    name = kind.__name__.lower()
    is_stock = kind.__module__.startswith("statsmodels.") and name in QUASI_FAMILIES
    return name if is_stock else family


def _link_argument(link: Link | None, default: LinkLike) -> LinkLike:
    """Name a link if it has a name. The family's own link needs no argument."""
    if link is None:
        return None if get_link(default) is None else "identity"
    for name in [None, *LINKS]:
        known = get_link(name or default)
        if type(known) is type(link) and is_same_link(link, known):
            return name
    return link


def _columns_that_drop(design: Design, complete: Sequence[Hashable]) -> list[Hashable]:
    """List the columns of `complete` that lack a value in a row that is otherwise usable."""
    description, source = design.spec.description, design.source
    means = design.spec.subject_means
    names = [name for name in dict.fromkeys(complete) if name not in means]
    if not design.n_dropped:
        return []
    if source is None or not has_columns(source, names):
        return names
    is_usable = np.ones(len(source), dtype=bool)
    for name in [
        *plain_columns([description.groups, description.time]),
        *description.response_columns,
        *description.covariate_columns,
    ]:
        if name not in means and has_columns(source, [name]):
            is_usable &= ~is_missing(get_column(source, name))
    return [n for n in names if is_missing(get_column(source, n))[is_usable].any()]


def _same_rows(
    design: Design, outside: OutsideValues, names: list[Hashable]
) -> tuple[str, _Code | None]:
    """Write the data and the subset that leave out the rows with gaps in some columns."""
    if not names:
        return "data", _Code("subset") if outside.subset else None
    source = design.source
    conditions, can_drop = [], outside == OutsideValues()
    for name in names:
        column = f"data[{_literal(name)}]"
        is_known = source is not None and has_columns(source, [name])
        if name in outside.variables:
            column = f"pd.Series({name}, data.index)"
        elif source is not None and is_known and name not in source.columns:
            column, can_drop = f"data.index.to_frame()[{_literal(name)}]", False
        conditions.append(f"{column}.notna()")
        if source is not None and is_known:
            values = get_column(source, name)
            if (is_missing(values) & values.notna()).any():
                conditions.append(f'{column}.astype(str).str.strip().ne("")')
                can_drop = False
    if can_drop:
        return f"data.dropna(subset=[{', '.join(map(_literal, names))}])", None
    # dropna would keep blank text, and put the frame out of step with values outside it.
    if outside.subset == "mask":
        conditions = [f"{condition}.to_numpy()" for condition in conditions]
    if outside.subset:
        is_labels = outside.subset == "labels"
        conditions.insert(0, "data.index.isin(subset)" if is_labels else "subset")
    return "data", _Code(" & ".join(conditions))
