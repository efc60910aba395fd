"""Time jmcm beside other software, from formula to standard errors, on one core.

PyPI's jmcm is installed into a virtual environment of its own. nlme and mgcv are run
if Rscript is on the path (on Debian: r-cran-nlme and r-cran-mgcv).
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import venv
from pathlib import Path

import numpy as np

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


def timed(data, formula, repeats=21, **model):
    """Return the median seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jmcm.joint_model(
            formula, data, groups="id", time="time", **model
        ).fit()
        seconds.append(time.perf_counter() - start)
        assert result.converged and result.bse.notna().all()
    return np.median(seconds), result


def polynomials(data, structure, mean, variance, dependence):
    return timed(
        data, f"y ~ poly(time, {mean})", variance=f"poly(time, {variance})",
        dependence=f"poly(lag, {dependence})", structure=structure,
    )  # fmt: skip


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


def print_row(job, seconds, peer, peer_seconds, target=""):
    times = f"{1000 * seconds:.1f} ms | {peer}, {1000 * peer_seconds:.0f} ms"
    print(f"| {job} | {times} | {peer_seconds / seconds:.1f} | {target} |", flush=True)


def main(folder, peer_python):
    cd4 = jmcm.datasets.load_cd4().eval("y = sqrt(cd4)")
    cattle = jmcm.datasets.load_cattle().query("group == 'A'")
    cattle = cattle.rename(columns={"weight": "y", "day": "time"})
    cd4.to_csv(folder / "cd4.csv")
    python = peer_python or install_pypi_jmcm(folder / "peer")
    yardstick, peer_llf = run_peer([python, "-c", PYPI_JMCM], folder)

    print("| job | jmcm | peer | ratio | target |\n| --- | --- | --- | --- | --- |")
    for name, data, structure, degrees, target in [
        ("CD4", cd4, "mcd", (8, 1, 3), 35),
        ("CD4", cd4, "acd", (8, 1, 3), 30),
        ("CD4", cd4, "hpc", (8, 1, 1), 25),
        ("cattle", cattle, "mcd", (8, 3, 4), 60),
        ("cattle", cattle, "hpc", (8, 2, 2), 60),
    ]:
        seconds, result = polynomials(data, structure, *degrees)
        if (name, structure) == ("CD4", "mcd"):
            np.testing.assert_allclose(result.llf_no_constant, peer_llf, atol=1e-3)
        print_row(
            f"{name} `{structure}` {degrees}", seconds, "PyPI jmcm", yardstick, target
        )

    if not shutil.which("Rscript"):
        print("Rscript was not found, so nlme and mgcv were left out.")
        return
    for job, formula, model, peer, call, target, tolerance in [
        ("CD4 `arma11`", "y ~ poly(time, 3) + packs",
         {"variance": "time", "structure": "arma11"}, "nlme", NLME, 8, 1e-3),
        ("CD4 P-spline mean, `independence`", "y ~ packs + ps(time, k=20)",
         {"structure": "independence"}, "mgcv", MGCV, "", 1e-2),
    ]:  # fmt: skip
        (folder / "peer.R").write_text(R_TIMING % call)
        peer_seconds, peer_llf = run_peer(["Rscript", "peer.R"], folder)
        seconds, result = timed(cd4, formula, **model)
        np.testing.assert_allclose(result.llf, peer_llf, atol=tolerance)
        print_row(job, seconds, peer, peer_seconds, target)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that already has PyPI's jmcm")
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), parser.parse_args().peer_python)
