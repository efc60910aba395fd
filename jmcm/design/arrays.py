"""A model given as arrays, recast as columns and formulas that name them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jmcm.data.foreign import is_foreign_frame, plain_series
from jmcm.data.frames import RowOrder, as_frame, line_up
from jmcm.design.description import ModelDescription
from jmcm.design.model_arguments import ModelArguments
from jmcm.design.reading import Reading, implied_schedule, parse_dropout, read_local
from jmcm.formula.parsing import Formula
from jmcm.formula.random_terms import RandomTerms, argument_terms
from jmcm.formula.scope import Scope
from jmcm.typing import Matrix, Vector


def read_arrays(
    endog: Any,
    exog: Matrix,
    arguments: ModelArguments,
    *,
    is_binomial: bool,
    is_ordinal: bool,
) -> Reading:
    """Name the arrays' columns, and read them as a table."""
    endog = as_frame(endog) if is_foreign_frame(endog) else plain_series(endog)
    if np.shape(endog)[1:] == (1,):
        endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.ravel(endog)
    if np.ndim(endog) != 1:
        raise ValueError(f"endog must be one-dimensional; got shape {np.shape(endog)}.")
    index = endog.index if isinstance(endog, pd.Series) else pd.RangeIndex(len(endog))
    columns: dict[str, pd.Series] = {}

    def add(values: Any, default: str) -> str:
        name = getattr(values, "name", None)
        name = name if isinstance(name, str) else default
        if isinstance(values, pd.Series) and not isinstance(endog, pd.Series):
            values = values.array
        series = line_up(values, index, name)
        while name in columns and not columns[name].equals(series):
            name += "_"
        columns[name] = series
        return name

    def add_all(matrix: Matrix, prefix: str) -> list[str]:
        names = [add(values, name) for name, values in _split(matrix, prefix)]
        if len(set(names)) < len(names):
            raise ValueError(f"These columns are aliased, as one is repeated: {names}.")
        return names

    response = add(endog, "y")
    keys = (
        add(arguments.groups, "groups"),
        RowOrder() if arguments.time is None else add(arguments.time, "time"),
    )
    weighting = None if arguments.weights is None else add(arguments.weights, "weights")
    sides = (
        (arguments.censored or None)
        if arguments.censored is None or isinstance(arguments.censored, bool)
        else add(arguments.censored, "censored")
    )
    in_mean = add_all(exog, "x")
    in_variance = (
        None if arguments.variance is None else add_all(arguments.variance, "z")
    )
    cluster = (
        None if arguments.clusters is None else add(arguments.clusters, "clusters")
    )
    if arguments.cluster_random is not None and cluster is None:
        raise ValueError("cluster_random= needs clusters=, the cluster of each row.")

    def effects(
        given: str | Matrix | None, prefix: str, level: Hashable
    ) -> RandomTerms | None:
        if given is None:
            return None
        if isinstance(given, str):
            return RandomTerms.parse(
                argument_terms("random", given), Scope(list(columns), {}), level
            )
        names = add_all(given, prefix)
        formula = Formula.of_columns(names, Scope(names, {}))
        return RandomTerms(formula, dict.fromkeys(formula.terms, 0))

    of_subject, of_cluster = (
        effects(arguments.random, "u", keys[0]),
        effects(arguments.cluster_random, "v", cluster),
    )
    scope = Scope(list(columns), {})
    variance = Formula.parse("1", scope, "variance")
    if in_variance is not None:
        variance = Formula.of_columns(in_variance, scope)

    dependence, pair_columns = None, {}
    if isinstance(arguments.dependence, str):
        dependence = Formula.parse(arguments.dependence, scope, "dependence")
    elif arguments.dependence is not None:
        pair_columns = {
            name: np.array(values, dtype=float)
            for name, values in _split(arguments.dependence, "w")
        }
        dependence = Formula.of_columns(pair_columns, Scope(list(pair_columns), {}))
    mean = Formula.of_columns(in_mean, scope, response)
    description = ModelDescription(
        mean,
        variance,
        dependence,
        *keys,
        pair_columns,
        has_plain_columns=True,
        schedule=implied_schedule(arguments.schedule, arguments.dropout),
        weights=weighting,
        aliased=arguments.aliased,
        random=of_subject,
        clusters=cluster,
        cluster_random=of_cluster,
        dropout=parse_dropout(arguments.dropout, scope),
        is_binomial=is_binomial,
        is_ordinal=is_ordinal,
        censored=sides,
    )
    frame = pd.DataFrame({name: v.array for name, v in columns.items()}, index=index)
    return read_local(description, frame, arguments.missing)


def _split(matrix: Matrix, prefix: str) -> list[tuple[str, Vector]]:
    """List the columns of a matrix, with names as statsmodels would give them."""
    plain = as_frame(matrix) if is_foreign_frame(matrix) else plain_series(matrix)
    if isinstance(plain, pd.Series | pd.DataFrame):
        # Only the user's own pandas objects have an index by which to line them up.
        has_index = isinstance(matrix, pd.Series | pd.DataFrame)
        named = [
            (name, v if has_index else v.array)
            for name, v in pd.DataFrame(plain).items()
        ]
    else:
        matrix = np.asarray(matrix)
        if matrix.ndim not in (1, 2):
            raise ValueError(f"A design must be a matrix; got shape {matrix.shape}.")
        named = [(None, values) for values in np.atleast_2d(matrix.T)]
    columns, count = [], 0
    for name, values in named:
        if not isinstance(name, str):
            is_constant = bool(np.all(values == 1))
            count += not is_constant
            name = "const" if is_constant else f"{prefix}{count}"
        if getattr(values, "dtype", np.dtype(float)).kind == "b":
            values = values.astype(float)
        columns.append((name, values))
    return columns
