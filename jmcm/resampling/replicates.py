"""Which units each replicate is fitted to, and running many replicates in parallel."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from jmcm.arguments import caller_level, progress
from jmcm.exceptions import FIT_FAILURES
from jmcm.typing import Array, Seed

Sample = TypeVar("Sample", covariant=True)
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


class Samples(Protocol[Sample]):
    """A sequence of samples of the units."""

    def __len__(self) -> int:
        """Return the number of replicates."""

    def units(self, number: int) -> Sample:
        """List the units of one replicate. A unit that is listed twice counts as two."""


@dataclass(frozen=True)
class WithReplacement:
    """The bootstrap. Each replicate has its own seed, so the order of work is immaterial."""

    n_units: int
    seeds: Array

    @classmethod
    def of(cls, n_units: int, count: int, rng: Seed) -> Self:
        return cls(n_units, np.random.default_rng(rng).integers(2**63, size=count))

    def __len__(self) -> int:
        return len(self.seeds)

    def units(self, number: int) -> Array:
        rng = np.random.default_rng(int(self.seeds[number]))
        return rng.integers(self.n_units, size=self.n_units)


@dataclass(frozen=True)
class Folds:
    """Each replicate leaves out one fold. With a fold for each unit, this is the jackknife."""

    fold: Array

    @classmethod
    def of(cls, n_units: int, count: int, rng: Seed = None) -> Self:
        fold = np.arange(n_units) % count
        return cls(
            np.random.default_rng(rng).permutation(fold) if count < n_units else fold
        )

    def __len__(self) -> int:
        return int(self.fold.max()) + 1

    def units(self, number: int) -> Array:
        return np.flatnonzero(self.fold != number)


def run_jobs(
    function: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    n_jobs: int | None,
    title: str,
) -> list[Outcome]:
    """Apply a function to each job, on whichever backend joblib has been given."""
    from joblib import Parallel, delayed

    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend can only return a list
        parallel = Parallel(n_jobs)
    results = parallel(delayed(function)(job) for job in jobs)
    return list(progress(title, results, len(jobs)))


def replicate(
    plan: Samples[Sample],
    statistic: Callable[[Sample], Outcome],
    n_jobs: int | None,
    kind: str,
) -> tuple[dict[int, Outcome], pd.Series]:
    """Compute a statistic of each sample of a plan, and warn of any that fail.

    The statistic takes the sample's units, and usually calls a `Refitter` on them. Returns
    the outcomes and the reasons for the failures, each by the replicate's number.
    """
    attempts = run_jobs(
        partial(_attempt, plan, statistic), range(len(plan)), n_jobs, kind
    )
    outcomes = {k: each for k, each in enumerate(attempts) if not isinstance(each, str)}
    reasons = {k: each for k, each in enumerate(attempts) if isinstance(each, str)}
    failures = pd.Series(reasons, dtype=object, name="reason")
    if not outcomes:
        raise ValueError(f"All {len(plan)} {kind} failed. {failures.iloc[0]}")
    if reasons:
        warnings.warn(
            f"{len(reasons)} of {len(plan)} {kind} failed and are left out; see "
            f".failures. {failures.iloc[0]}",
            ConvergenceWarning,
            stacklevel=caller_level(),
        )
    return outcomes, failures


def _attempt(
    plan: Samples[Sample], statistic: Callable[[Sample], Outcome], number: int
) -> Outcome | str:
    try:
        return statistic(plan.units(number))
    except FIT_FAILURES as error:
        return str(error)
