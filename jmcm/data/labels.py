"""The order of visits that are named in text."""

import re
from collections.abc import Collection, Hashable

import numpy as np

# A hyphen is a minus in "Day -7", and not in "Week-2".
_NUMBER = re.compile(r"((?:(?<![\w.])[-−])?\d+(?:\.\d+)?)")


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
