"""Many independent fits, in parallel and with a progress bar."""

import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


def run_jobs(
    function: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    n_jobs: int | None,
    title: str,
) -> list[Outcome]:
    """Apply a function to each job, on whichever backend joblib has been given."""
    from joblib import Parallel, delayed

    in_notebook = "ipykernel" in sys.modules
    if in_notebook and "ipywidgets" in sys.modules:
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm

    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend can only return a list
        parallel = Parallel(n_jobs)
    results = parallel(delayed(function)(job) for job in jobs)
    # With disable=None there is a bar only on a terminal.
    hidden = False if in_notebook else None
    return list(tqdm(results, title, len(jobs), leave=False, disable=hidden, delay=1))
