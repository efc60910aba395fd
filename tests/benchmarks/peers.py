"""Time jmcm beside other software, from formula to standard errors, on one core.

PyPI's jmcm is installed into a virtual environment of its own. nlme and mgcv are run
if Rscript is on the path (on Debian: r-cran-nlme and r-cran-mgcv).

A machine's speed drifts, so the programs take turns. Each turn gives a median time, and
the table has the median of the rounds and the range of their ratios.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import venv
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scaling import KEYS, study

import jmcm

ONE_THREAD = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONPATH": "",
}
PYPI_JMCM = """
import sys, time, pandas, jmcm
data, seconds = pandas.read_csv(sys.argv[1]), []
for _ in range(5):
    start = time.perf_counter()
    fit = jmcm.JointModel(data, "y|id|time~1|1", (8, 1, 3))
    seconds.append(time.perf_counter() - start)
print(sorted(seconds)[2], fit.max_log_lik)
"""
R_TIMING = """
suppressMessages({library(nlme); library(mgcv)})
d <- read.csv(commandArgs(TRUE)[1])
seconds <- numeric(5)
for (k in 1:5) seconds[k] <- system.time(fit <- %s)[["elapsed"]]
cat(median(seconds), format(as.numeric(logLik(fit)), digits = 12))
"""
NLME = """gls(y ~ poly(time, 3) + packs, d, weights = varExp(form = ~time), method = "ML",
  correlation = corExp(form = ~time | id, nugget = TRUE))"""
MGCV = 'gam(y ~ packs + s(time, bs = "ps", k = 20), data = d, method = "REML")'


def fitting(name, formula, **model):
    data = study(name)
    return lambda: jmcm.joint_model(formula, data, **KEYS, **model).fit()


def polynomials(name, structure, mean, variance, dependence):
    return fitting(
        name, f"y ~ poly(time, {mean})", variance=f"poly(time, {variance})",
        dependence=f"poly(lag, {dependence})", structure=structure,
    )  # fmt: skip


POLYNOMIAL_JOBS = {
    f"{name} `{structure}` {degrees}": partial(polynomials, name, structure, *degrees)
    for name, structure, degrees in [
        ("CD4", "mcd", (8, 1, 3)),
        ("CD4", "acd", (8, 1, 3)),
        ("CD4", "hpc", (8, 1, 1)),
        ("cattle", "mcd", (8, 3, 4)),
        ("cattle", "hpc", (8, 2, 2)),
    ]
}
JOBS = {
    **POLYNOMIAL_JOBS,
    "CD4 `arma11`": partial(
        fitting, "CD4", "y ~ poly(time, 3) + packs", variance="time", structure="arma11"
    ),
    "CD4 P-spline mean, `independence`": partial(
        fitting, "CD4", "y ~ packs + ps(time, k=20)", structure="independence"
    ),
}


def timed(job, repeats=21):
    """Return the median seconds, and the result."""
    fit, seconds = JOBS[job](), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = fit()
        seconds.append(time.perf_counter() - start)
        assert result.converged and result.bse.notna().all()
    return np.median(seconds), result


def run_peer(command, folder):
    output = subprocess.check_output(
        [*command, "cd4.csv"], cwd=folder, env=ONE_THREAD, text=True
    )
    return map(float, output.split()[-2:])


def install_pypi_jmcm(folder):
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    packages = [
        "jmcm==0.1.5",
        "pandas",
        "scipy",
        "patsy",
        "tabulate",
        "tqdm",
        "matplotlib",
    ]
    subprocess.check_call(
        [python, "-m", "pip", "install", "--quiet", *packages], env=ONE_THREAD
    )
    return python


def beside_pypi_jmcm(folder, python):
    peer_seconds, peer_llf = run_peer([python, "-c", PYPI_JMCM], folder)
    for job in POLYNOMIAL_JOBS:
        seconds, result = timed(job)
        if job == "CD4 `mcd` (8, 1, 3)":
            np.testing.assert_allclose(result.llf_no_constant, peer_llf, atol=1e-3)
            yield job, "PyPI jmcm", seconds, peer_seconds
        else:  # a ratio stands only for the same job on both sides
            yield job, "", seconds, np.nan


def beside_r(folder):
    for job, peer, call, tolerance in [
        ("CD4 `arma11`", "nlme", NLME, 1e-3),
        ("CD4 P-spline mean, `independence`", "mgcv", MGCV, 1e-2),
    ]:
        (folder / "peer.R").write_text(R_TIMING % call)
        peer_seconds, peer_llf = run_peer(["Rscript", "peer.R"], folder)
        seconds, result = timed(job)
        np.testing.assert_allclose(result.llf, peer_llf, atol=tolerance)
        yield job, peer, seconds, peer_seconds


def print_table(timings):
    table = pd.DataFrame(timings, columns=["job", "peer", "ours", "theirs"])
    print("| job | jmcm | peer | ratio | range |\n| --- | --- | --- | --- | --- |")
    for (job, peer), rounds in table.groupby(["job", "peer"], sort=False):
        ours, theirs = 1000 * rounds[["ours", "theirs"]].median()
        low, middle, high = (rounds.theirs / rounds.ours).quantile([0, 0.5, 1])
        times = f"{ours:.0f} ms | {peer}, {theirs:.0f} ms"
        beside = f"{times} | {middle:.1f} | {low:.1f}–{high:.1f}"
        print(f"| {job} | {beside if peer else f'{ours:.0f} ms | | |'} |")


def main(folder, arguments):
    study("CD4").to_csv(folder / "cd4.csv")
    python = arguments.peer_python or install_pypi_jmcm(folder / "peer")
    has_r = shutil.which("Rscript") is not None
    if not has_r:
        print("Rscript was not found, so nlme and mgcv are left out.")
    timings = []
    for _ in range(arguments.rounds):
        timings += beside_pypi_jmcm(folder, python)
        if has_r:
            timings += beside_r(folder)
    print_table(timings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that already has PyPI's jmcm")
    parser.add_argument("--rounds", type=int, default=9)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), parser.parse_args())
