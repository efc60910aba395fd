"""Time the benchmarks' jobs beside an earlier commit of jmcm, on one core.

Each version has a process of its own. A machine's speed drifts, so they take turns, and
the ratio is the median over the turns. It needs git and this project's history.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import designs
import numpy as np
import pandas as pd
import peers
import scaling
import waits
from scipy import stats

import jmcm

ROOT = Path(__file__).parents[2]
RELEASE = "584a200"  # version 0.3.0


def one_pass_kernel():
    """Estimate the kernel variance once, which is all that the first release did."""
    options = {} if jmcm.__version__ == "0.1.0" else {"iterate": False}
    return scaling.kernel("epanechnikov", "arma11", **options)


def script(code):
    """Time a whole process, which inherits this one's version of jmcm."""

    def run():
        subprocess.run(
            [sys.executable, "-P", "-c", code], check=True, stdout=subprocess.DEVNULL
        )
        return SimpleNamespace(llf=0)

    return run


def contrasts():
    milk = jmcm.datasets.load_milk().query("week in [1, 4, 8, 12, 16]")
    result = jmcm.joint_model(
        "protein ~ diet * C(week)",
        milk,
        groups="cow",
        time="week",
        structure="unstructured",
    ).fit("reml", cov_type="naive")

    def run():
        str(result.marginal_means("diet", by="week").contrast("pairwise", adjust="mvt"))
        return result

    return run


def bias_reduced():
    ids, t = np.divmod(np.arange(50_000), 10)
    rng = np.random.default_rng(0)
    y = rng.standard_normal(5_000)[ids] + rng.standard_normal(50_000)
    data = pd.DataFrame({"id": ids, "time": t, "arm": ids % 2, "y": y})
    options = {"cov_type": "bias_reduced"}
    return waits.fitting("y ~ arm * C(time)", data, options, structure="unstructured")


def random_slope():
    return waits.fitting(
        "y ~ time + packs + (time | id)", waits.cd4(), {"method": "reml"}
    )


def bcva():
    return waits.bcva(cov_type="naive", information="observed")[1]


def covariance_searches():
    panels = [pd.read_csv(path) for path in sorted(waits.FOLDER.glob("panels/*.csv"))]

    def run():
        found = (
            jmcm.select_covariance("y ~ poly(t, 2)", each, groups="id", time="t")
            for each in panels
        )
        return SimpleNamespace(llf=sum(search.best.bic for search in found))

    return run


def sensitivity(trial):
    result, arguments = trial()

    def run():
        table = result.sensitivity(**arguments).summary_frame()
        return SimpleNamespace(llf=table.std_err.sum())

    return run


def large_intercept(seed=1):
    ids, t = np.divmod(np.arange(2_100), 7)
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"id": ids, "time": t, "arm": ids % 2, "x": rng.normal(size=2_100)}
    )
    linear = 0.5 * data.arm - 0.2 * t + 0.4 * data.x + rng.normal(0, 4, 300)[ids]
    data["y"] = 1 * (rng.logistic(size=2_100) < linear)
    formula = "y ~ arm + time + x + (1 | id)"
    return waits.fitting(formula, data, {"method": "ml"}, family="binomial")


def count_copula(structure, seed=1):
    ids, t = np.divmod(np.arange(4_750), 5)
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"id": ids, "time": t, "arm": ids % 2, "x": rng.normal(size=4_750)}
    )
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    correlation = 0.6 ** (lags if structure == "ar1" else lags > 0)
    scores = rng.multivariate_normal(np.zeros(5), correlation, 950).ravel()
    mean = np.exp(1.2 - 0.4 * data.arm + 0.1 * t + 0.3 * data.x)
    data["y"] = stats.nbinom.ppf(stats.norm.cdf(scores), 2, 2 / (2 + mean))
    options = {"family": "negative_binomial", "structure": structure}
    return waits.fitting("y ~ arm + time + x", data, {"method": "ml"}, **options)


MILK = """import jmcm
milk = jmcm.datasets.load_milk()
model = jmcm.joint_model("protein ~ week + diet", milk, groups="cow", time="week")
print(model.fit().summary())
"""
JOBS = {
    "`import pandas, patsy, scipy.linalg`": partial(
        script, "import pandas, patsy, scipy.linalg"
    ),
    "`import jmcm`": partial(script, "import jmcm"),
    "a script that fits milk and prints the summary": partial(script, MILK),
    "15 contrasts with `adjust='mvt'`": contrasts,
    "`unstructured`, `bias_reduced`, 5,000 × 10": bias_reduced,
    "CD4, random intercept and slope": random_slope,
    "BCVA, `unstructured`": bcva,
    "`select_covariance` on the ten panels": covariance_searches,
    "1,000-model `hpc` search on CD4, one core": partial(scaling.search, 1),
    "`sensitivity`, 172 patients": partial(sensitivity, designs.antidepressant),
    "`sensitivity`, 1,000 × 10": partial(sensitivity, designs.large_trial),
    "binary random intercept with a standard deviation of 4, 300 × 7": large_intercept,
    "negative binomial copula, `ar1`, 950 × 5": partial(count_copula, "ar1"),
    "negative binomial copula, `exchangeable`, 950 × 5": partial(
        count_copula, "exchangeable"
    ),
    **peers.JOBS,
    **scaling.JOBS,
    "100,000 rows, Epanechnikov kernels, `iterate=False`": one_pass_kernel,
}


def cpu_seconds():
    """Add the time of any child processes, such as those that time an import."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def serve(name):
    """Run a job for each line of input. Print its time and likelihood."""
    warnings.simplefilter("ignore")
    job = JOBS[name]()
    for _ in sys.stdin:
        start, result = cpu_seconds(), job()
        print(cpu_seconds() - start, result.llf, flush=True)


def compare(name, folder, seconds):
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, name, "--serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=peers.ONE_THREAD | {"PYTHONPATH": str(source)},
            text=True,
        )
        for source in (folder, ROOT)
    ]

    def turn(worker):
        print(file=worker.stdin, flush=True)
        return np.array(worker.stdout.readline().split(), dtype=float)

    turns, end = [], time.perf_counter() + seconds
    while len(turns) < 2 or time.perf_counter() < end:
        turns.append([turn(worker) for worker in workers])
    for worker in workers:
        worker.communicate()

    times, llf = np.transpose(turns[1:])  # the first turn also loads modules
    (before, now), ratio = np.median(times, axis=1), np.median(times[0] / times[1])
    # A ratio stands only for the same fit on both sides.
    shown = f"{ratio:.2f}" if np.ptp(llf) < 1e-3 else "another fit"
    print(f"| {name} | {before:.3g} s | {now:.3g} s | {shown} |", flush=True)


def main(arguments):
    print("| job | then | now | times as fast |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", arguments.commit], cwd=ROOT
        )
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        # An installed package has its bytecode, and a fresh copy does not.
        for source in (folder, ROOT):
            compileall.compile_dir(Path(source, "jmcm"), quiet=1)
        for name in JOBS:
            if arguments.only in name:
                compare(name, folder, arguments.seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="?", default="", help="text that a job's name must have"
    )
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--seconds", type=float, default=12, help="for each job")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    serve(arguments.only) if arguments.serve else main(arguments)
