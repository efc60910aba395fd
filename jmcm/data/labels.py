"""The order of visits that are named in text."""

import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

# A hyphen is a minus in "Day -7", and not in "Week-2".
_NUMBER = re.compile(r"((?:(?<![\w.])[-−])?\d+(?:\.\d+)?)")

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_STAGES = {
    "screening": -1.0,
    **dict.fromkeys(
        ["baseline", "bl", "pre", "pretest", "pretreatment", "before"], 0.0
    ),
    **dict.fromkeys(["post", "posttest", "posttreatment", "after"], 1.0),
    "followup": 2.0,
}


def order_by_number(labels: Collection[Hashable]) -> tuple[Hashable, ...] | None:
    """Sort labels such as "Week 2" by their number. Return None if they differ otherwise."""
    if len(labels) < 2:
        return tuple(labels)
    pieces = [_NUMBER.split(str(label).strip()) for label in labels]
    if len({tuple(parts[::2]) for parts in pieces}) > 1:
        return None
    numbers = np.array([[float(n.replace("−", "-")) for n in p[1::2]] for p in pieces])
    varying = numbers[:, np.ptp(numbers, axis=0) > 0]
    if varying.shape[1] != 1 or len(np.unique(varying)) < len(labels):
        return None
    listed = list(labels)
    return tuple(listed[place] for place in np.argsort(varying[:, 0]))


def implied_order(labels: Collection[Hashable]) -> tuple[Hashable, ...] | None:
    """Sort labels such as "Baseline", "Week 4" and "Month 3". Return None if in any doubt."""
    if (by_number := order_by_number(labels)) is not None:
        return by_number
    words = {label: re.sub(r"[\W_]", "", str(label).casefold()) for label in labels}
    if len({word[:-1] for word in words.values()}) == 1:  # "Visit A", "Visit B"
        return tuple(sorted(labels, key=words.__getitem__))
    stages = {label: _STAGES[word] for label, word in words.items() if word in _STAGES}
    numbered = [label for label in labels if label not in stages]
    amounts = _amounts(numbered)
    if amounts is None or len(set(stages.values())) < len(stages):
        return None
    # A follow-up may lie among numbered visits, and a baseline may be the same as week 0.
    if stages and amounts and (max(stages.values()) > 0 or min(amounts) <= 0):
        return None
    places = stages | dict(zip(numbered, amounts, strict=True))
    return tuple(sorted(labels, key=places.__getitem__))


def _amounts(labels: list[Hashable]) -> list[float] | None:
    """Return the distinct numbers in some labels, in days if their units differ."""
    pieces = [_NUMBER.split(str(label).casefold()) for label in labels]
    if any(len(parts) != 3 for parts in pieces):
        return None
    units = [re.sub(r"[\W_]|s\b", "", parts[0] + parts[2]) for parts in pieces]
    if len(set(units)) > 1 and not set(units) <= set(_DAYS):
        return None
    amounts = [
        float(parts[1].replace("−", "-")) * _DAYS.get(unit, 1.0)
        for parts, unit in zip(pieces, units, strict=True)
    ]
    return amounts if len(set(amounts)) == len(amounts) else None


def class_index(classes: Sequence[Hashable]) -> pd.Index:
    """Label the classes of an ordinal response."""
    return pd.Index(classes, name="class", tupleize_cols=False)


def with_classes(index: pd.Index, classes: Sequence[Hashable]) -> pd.MultiIndex:
    """Repeat each row's label for every class."""
    levels = [
        index.get_level_values(k).repeat(len(classes)) for k in range(index.nlevels)
    ]
    return pd.MultiIndex.from_arrays([*levels, class_index(list(classes) * len(index))])
