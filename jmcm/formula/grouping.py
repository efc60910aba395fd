"""Which of a model's random terms belong to the subject, and which to the cluster."""

import re
from collections.abc import Hashable
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import pandas as pd

from jmcm.arguments import listing
from jmcm.data.frames import SeveralColumns, column_names, plain_columns, unknown_column
from jmcm.formula.random_terms import (
    argument_terms,
    at_the_bar,
    split_by,
    take_bars,
    with_by,
)
from jmcm.formula.text import without_strings

Level: TypeAlias = tuple[Hashable, ...]  # the columns that identify a group together


class Grouping(NamedTuple):
    """The mean formula without its random terms, the two levels, and each level's terms."""

    mean: str
    groups: Hashable
    clusters: Hashable
    of_subject: list[str]
    of_cluster: list[str]


def read_grouping(
    formula: str,
    frame: pd.DataFrame,
    groups: Hashable,
    clusters: Hashable,
    random: str | None,
    cluster_random: str | None,
    of_scale: Level | None = None,
) -> Grouping:
    """Sort the terms in lme4's bars and in the two arguments by the level that they name."""
    mean, in_formula = take_bars(formula, partial(_is_random_term, frame))
    given = {
        "random": argument_terms("random", random),
        "cluster_random": argument_terms("cluster_random", cluster_random),
    }
    barred = [
        (f"{effects} {bar}", level, by)
        for text in [*in_formula, *given["random"], *given["cluster_random"]]
        for effects, bar, after in [at_the_bar(text)]
        if bar
        for grouping, by in [split_by(after)]
        for level in _levels(grouping, frame)
    ]
    named = [level for _, level, _ in barred] + ([of_scale] if of_scale else [])
    subject, cluster = _two_levels(named, frame, groups, clusters)
    if of_scale and set(of_scale) == set(cluster):
        raise ValueError(
            f"The variance can have a random effect of the subject, {_as_key(subject)}, and "
            f"not of {_as_key(of_scale)}."
        )
    if any(by and set(level) == set(cluster) for _, level, by in barred):
        raise ValueError(
            f"gr(..., by=) is for the effects of the subject, {_as_key(subject)}. Those of "
            f"the cluster, {_as_key(cluster)}, have one covariance."
        )
    groups = (
        groups if set(subject) == set(plain_columns([groups])) else _as_key(subject)
    )
    clusters = _as_key(cluster) if clusters is None and cluster else clusters
    found = []
    for (name, texts), level, key in zip(
        given.items(), (subject, cluster), (groups, clusters), strict=True
    ):
        own = [
            f"{start} {with_by(key, by)}"
            for start, each, by in barred
            if _is_level(each, level, cluster)
        ]
        plain = [text for text in texts if not at_the_bar(text)[1]]
        if own and plain:
            raise ValueError(
                f"Give random effects in the formula or as {name}=, not both."
            )
        found.append(own + plain)
    if found[1] and clusters is None:
        raise ValueError(
            "cluster_random= needs clusters=, the column that names each cluster."
        )
    return Grouping(mean, groups, clusters, *found)


def read_scale(
    variance: str, frame: pd.DataFrame
) -> tuple[str, str | None, Level | None]:
    """Take a random effect out of the variance formula. Also return its bar and its level."""
    if not isinstance(variance, str):
        return variance, None, None
    rest, found = take_bars(
        f"~ {variance.lstrip('~ ')}", partial(_is_random_term, frame)
    )
    if not found:
        return variance, None, None
    effects, bar, after = at_the_bar(found[0])
    grouping, by = split_by(after)
    levels = _levels(grouping, frame)
    if by or len(found) > 1 or effects.strip() != "1" or len(levels) > 1:
        raise ValueError(
            "The variance formula can hold one random effect, an intercept of the subject, "
            f"as in (1 | id); got ({') + ('.join(found)})."
        )
    return rest.lstrip("~ "), bar, levels[0]


def _two_levels(
    named: list[Level], frame: pd.DataFrame, groups: Hashable, clusters: Hashable
) -> tuple[Level, Level]:
    """Return the columns of the subject and of the cluster, which may have none."""
    levels = list({frozenset(level): level for level in named}.values())
    cluster = () if clusters is None else tuple(plain_columns([clusters]))
    if groups is not None:
        subject = tuple(plain_columns([groups]))
        # In centre/patient and centre:patient, the patients are named within their centres.
        subject = next(
            (
                each
                for each in levels
                if set(each) > set(subject) and each[-1] == subject[-1]
            ),
            subject,
        )
    elif candidates := [level for level in levels if set(level) != set(cluster)]:
        subject = candidates[0]
        if len(candidates) > 1:
            subject = max(
                candidates,
                key=lambda level: (
                    len(level),
                    len(frame[list(level)].drop_duplicates()),
                ),
            )
    else:
        raise ValueError(
            "groups= is needed: the column that identifies subjects. It may be left out "
            "only if a term such as (1 | id) names that column."
        )
    own = {
        frozenset(subject),
        frozenset(subject if groups is None else plain_columns([groups])),
    }
    others = [
        level for level in [cluster, *levels] if level and frozenset(level) not in own
    ]
    others = list({frozenset(level): level for level in others}.values())
    if len(others) > 1:
        raise ValueError(
            "The model groups its rows by "
            f"{listing(map(str, map(_as_key, [subject, *others])))}. Only subjects within "
            "clusters are supported: not a third level, and not crossed effects. Make "
            "one of them a term of the mean."
        )
    if others and set(others[0]) > set(subject):
        raise ValueError(
            f"The term in {_as_key(others[0])} is a level within the subject. Make it the "
            f"subject, with groups={list(others[0])}, and the present subject the cluster."
        )
    return subject, others[0] if others else cluster


def _is_level(named: Level, level: Level, cluster: Level) -> bool:
    if level is cluster:
        return set(named) == set(cluster)
    return set(named) == set(level) or set(named) != set(cluster)


def _as_key(level: Level) -> Hashable:
    return level[0] if len(level) == 1 else SeveralColumns(level)


def _levels(code: str, frame: pd.DataFrame) -> list[Level]:
    """Read what follows a bar: ``a``, ``a:b``, or ``a/b``, which stands for both."""
    names, masked = column_names(frame), without_strings(code)
    spellings = {
        spelt: name
        for name in names
        for spelt in (str(name), f"Q({name!r})", f"`{name}`")
    }
    if code.strip() in spellings:
        return [(spellings[code.strip()],)]
    cuts = [-1, *(at for at, char in enumerate(masked) if char in ":/"), len(code)]
    levels, columns = [], []
    for begin, end in pairwise(cuts):
        word = code[begin + 1 : end].strip().replace('"', "'")
        if word not in spellings:
            raise unknown_column(word, names)
        columns.append(spellings[word])
        if code[end : end + 1] != ":":
            levels.append(tuple(columns))
    return levels


def _is_random_term(frame: pd.DataFrame, text: str) -> bool:
    """Tell ``(x | id)`` from the "or" of two conditions, such as ``(is_old | is_ill)``."""
    effects, bar, by = at_the_bar(text)
    if not bar:
        return False
    if re.match(r"\s*[01]\s*(\+|$)", effects) or re.match(r"\s*gr\s*\(", by):
        return True
    try:
        names = _levels(by, frame)[-1]
    except ValueError:
        return False
    return all(
        name not in frame.columns or frame[name].dtype.kind != "b" for name in names
    )
