"""The memory that is available, and the refusal of requests that would exceed it."""

import os
import socket
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import psutil

from jmcm.exceptions import FitError

MOST_COLUMNS = 2000
# A design is held as evaluated, conditioned, sorted and stacked, and in a solver's steps.
_COPIES = 5
_WORKSPACE = 2**23  # bytes, of the largest array that a batch is likely to need
_CGROUP = Path("/sys/fs/cgroup")


class Demand(NamedTuple):
    """The bytes that one partition needs, and what the process that holds it may use."""

    needed: int
    limit: int
    process: tuple[str, int]

    @classmethod
    def of(cls, needed: int) -> Self:
        return cls(needed, memory() // 2, (socket.gethostname(), os.getpid()))

    @classmethod
    def of_design(cls, n_rows: int, n_columns: int) -> Self:
        return cls.of(8 * _COPIES * int(n_rows) * int(n_columns))


def check_memory(demands: Iterable[Demand], purpose: str, advice: str) -> None:
    """Refuse arrays before they are made. One process's partitions count together."""
    totals: dict[tuple[str, int], int] = {}
    for needed, limit, process in demands:
        totals[process] = totals.get(process, 0) + needed
        if totals[process] > limit:
            raise FitError(
                f"This needs {totals[process] / 2**30:,.1f} GB of memory or more for "
                f"{purpose}, and the limit is {limit / 2**30:,.1f} GB, half of what this "
                f"process may use. {advice}"
            )


def check_request(n_numbers: float, request: str, advice: str) -> None:
    """Refuse a request that would hold more floating-point numbers than memory allows."""
    check_memory([Demand.of(8 * int(n_numbers))], request, advice)


def check_limit(size: float, limit: int, request: str, advice: str) -> None:
    """Refuse a request that would fit in memory, but would run for many minutes."""
    if size > limit:
        raise FitError(f"{request}, and the limit is {limit:,}. {advice}")


def check_design_size(n_rows: int, n_columns: int, *, is_formula: bool = True) -> None:
    """Refuse a term that would have too many columns, or too many cells."""
    advice = "Use a smaller k or degree, or fewer levels."
    if is_formula and n_columns > MOST_COLUMNS:
        raise FitError(
            f"it would have {n_columns:,} columns, and a formula may have {MOST_COLUMNS:,} "
            f"in all. {advice}"
        )
    purpose = f"{n_rows:,} rows by {n_columns:,} columns"
    check_memory([Demand.of_design(n_rows, n_columns)], purpose, advice)


@cache
def keep_workspace() -> None:
    """Make the allocator reuse a solver's temporary arrays instead of mapping new ones.

    glibc returns freed memory to the system beyond twice the largest block yet freed
    (see mallopt(3)). Until that is a few megabytes, page faults take a fifth of a fit.
    """
    np.empty(_WORKSPACE, dtype=np.uint8)


def memory() -> int:
    """Return the smallest of the machine's, the container's and the process's limits."""
    limits = [_machine_and_container()]
    with suppress(ImportError):  # Windows has no such limits
        import resource

        kinds = resource.RLIMIT_AS, resource.RLIMIT_DATA
        limits += [resource.getrlimit(kind)[0] for kind in kinds]
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # outside a worker
            limits.append(distributed.get_worker().memory_manager.memory_limit or 0)
    return min(limit for limit in limits if limit > 0)


@cache
def _machine_and_container() -> int:
    folders = [_CGROUP, _CGROUP / "memory"]
    with suppress(OSError):  # a job scheduler's limit is on the process's own group
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                own = _CGROUP / controllers / group.lstrip("/")
                folders += [own, *own.parents]
    limits = [psutil.virtual_memory().total]
    for folder, name in product(folders, ("memory.max", "memory.limit_in_bytes")):
        with suppress(OSError, ValueError):  # no such group, or "max"
            limits.append(int((folder / name).read_text(encoding="utf-8")))
    return min(limits)
