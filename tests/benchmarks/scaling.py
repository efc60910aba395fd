"""Time and memory on large jobs, each in a process of its own.

The peak memory includes about 170 MB of libraries. The larger data sets are copies of CD4 with
jittered times, so no two subjects share a pattern of visits.
"""

import argparse
import resource
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor

import jmcm

KEYS = {"groups": "id", "time": "time"}
POLYNOMIALS = {"variance": "poly(time, 1)", "dependence": "poly(lag, 3)"}


def study(name):
    """Load CD4 or the cattle of group A, with columns ``y`` and ``time``."""
    if name == "CD4":
        return jmcm.datasets.load_cd4().eval("y = sqrt(cd4)")
    cattle = jmcm.datasets.load_cattle().query("group == 'A'")
    return cattle.rename(columns={"weight": "y", "day": "time"})


def cd4_times(copies):
    """Repeat the CD4 data, with times jittered so that no two subjects share them."""
    cd4, rng = jmcm.datasets.load_cd4(), np.random.default_rng(0)
    data = pd.concat(
        [cd4.assign(id=cd4.id + 100_000 * k) for k in range(copies)], ignore_index=True
    )
    return data.assign(time=data.time + rng.uniform(-0.005, 0.005, len(data)))


def polynomial(copies, structure, **options):
    data = cd4_times(copies)
    return lambda: jmcm.joint_model(
        "sqrt(cd4) ~ poly(time, 8)", data, structure=structure, **POLYNOMIALS, **KEYS
    ).fit(**options)


def shared_visits(structure):
    ids, t = np.divmod(np.arange(200 * 200), 200)
    data = pd.DataFrame({"id": ids, "time": t})
    source = jmcm.joint_model("~ 1", data, structure="arma11", **KEYS)
    data["y"] = source.simulate([0, 0, 0.7, 0.95], rng=0)
    return lambda: jmcm.joint_model(
        "y ~ poly(time, 3)", data, structure=structure, **POLYNOMIALS, **KEYS
    ).fit()


def smooths(name):
    data = study(name)
    smooth = {"variance": "ps(time)", "dependence": "ss(lag, mid)"}
    return lambda: jmcm.joint_model("y ~ ps(time)", data, **smooth, **KEYS).fit()


def kernel(shape, structure, **options):
    data = cd4_times(42)
    term = f"kernel(time, bandwidth=0.25, shape='{shape}')"
    variance = "time" if structure == "mcd" else term
    return lambda: jmcm.joint_model(
        f"sqrt(cd4) ~ packs + {term}",
        data,
        variance=variance,
        structure=structure,
        **KEYS,
    ).fit(**options)


def search(n_jobs=2):
    data = jmcm.datasets.load_cd4()
    degrees = {
        f"{name}_degrees": range(1, 11) for name in ("mean", "variance", "dependence")
    }

    def run():
        found = jmcm.select(
            "sqrt(cd4) ~ 1", data, structure="hpc", n_jobs=n_jobs, **degrees, **KEYS
        )
        assert len(found.table) == 1000 and not found.n_failed
        get_reusable_executor().shutdown()  # idle workers would delay this process's exit
        return found.best

    return run


STRUCTURES = ("mcd", "ma", "acd", "hpc")
JOBS = {
    **{f"CD4 × {k}, `mcd`": partial(polynomial, k, "mcd") for k in (1, 10, 100)},
    **{f"a million rows, `{s}`": partial(polynomial, 421, s) for s in STRUCTURES},
    "a million rows, `ma` by GEE": partial(
        polynomial, 421, "ma", method="gee", variance_working="ar1"
    ),
    **{
        f"200 subjects × 200 visits, `{s}`": partial(shared_visits, s)
        for s in STRUCTURES
    },
    **{f"{name}, three smooths": partial(smooths, name) for name in ("cattle", "CD4")},
    "100,000 rows, Gaussian kernel, `mcd`": partial(kernel, "gaussian", "mcd"),
    "100,000 rows, Epanechnikov kernels, `arma11`": partial(
        kernel, "epanechnikov", "arma11"
    ),
    "1,000-model `hpc` search on CD4, two cores": search,
}


def measure(name):
    job, seconds = JOBS[name](), []
    while len(seconds) < 7 and sum(seconds) < 8:
        start = time.perf_counter()
        assert job().converged
        seconds.append(time.perf_counter() - start)
    # Linux gives kB.
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    allocated = ""
    if name.startswith("CD4 ×"):  # where the interpreter would hide the growth
        tracemalloc.start()
        job()
        allocated = f"{tracemalloc.get_traced_memory()[1] / 2**20:.1f} MB"
    return f"| {name} | {np.median(seconds):.3g} s | {process:.0f} MB | {allocated} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="?", default="", help="text that a job's name must have"
    )
    only = parser.parse_args().only
    print("| job | time | process peak | allocated peak |\n| --- | --- | --- | --- |")
    for name in JOBS:
        if only in name:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                print(pool.submit(measure, name).result(), flush=True)
