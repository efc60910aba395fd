"""Time long series, trials, mixed models and refits on one core, beside R where it runs.

It needs bcva.csv and panels/remifentanil.csv in JMCM_DATA, and R's glmmTMB and lme4
(on Debian: r-cran-glmmtmb and r-cran-lme4). Give the names of jobs to run only those.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits

import jmcm

FOLDER = Path(os.environ.get("JMCM_DATA", "."))
KEYS = {"groups": "id", "time": "time"}
R_TIMING = """
suppressMessages(library(%s)); d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
seconds <- numeric(%d)
for (k in seq_along(seconds)) seconds[k] <- system.time(fit <- %s)[["elapsed"]]
cat(median(seconds), format(as.numeric(%s), digits = 12))
"""


def timed(function, repeats=5):
    """Give the median seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), function()
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), result


def fitting(formula, data, options=(), **model):
    def fit():
        result = jmcm.joint_model(formula, data, **(KEYS | model)).fit(**dict(options))
        assert result.converged
        return result

    return fit


def peak(function):
    tracemalloc.start()
    function()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 2**20


def in_r(package, call, data, repeats, value="logLik(fit)"):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "d.csv")
        (Path(folder) / "peer.R").write_text(R_TIMING % (package, repeats, call, value))
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output(
            ["Rscript", "peer.R", "d.csv"], cwd=folder, env=environment, text=True
        )
    return map(float, output.split()[-2:])


def show(job, seconds, other="", other_seconds=None):
    beside = (
        f"{other}, {other_seconds:.3g} s | {seconds / other_seconds:.3g}"
        if other
        else " | "
    )
    print(f"| {job} | {seconds:.3g} s | {beside} |", flush=True)


def cd4(copies=1):
    data = jmcm.datasets.load_cd4().eval("y = sqrt(cd4)")
    return pd.concat([data.assign(id=data.id + 100_000 * k) for k in range(copies)])


def long_series():
    def diary(size):
        rng = np.random.default_rng(0)
        times = np.cumsum(rng.uniform(0.2, 1.8, (30, size)), axis=1).ravel()
        data = pd.DataFrame({"id": np.repeat(range(30), size), "time": times})
        plan = jmcm.joint_model("~ (1 | id)", data, structure="arma11", **KEYS)
        return data.assign(y=plan.simulate([0, 0, 0.7, 0.8, 0.5], rng=rng))

    rich = {"variance": "poly(time, 2)", "random": "1", "options": {"method": "reml"}}
    for structure, model in product(("exchangeable", "ar1", "arma11"), ({}, rich)):
        if model and structure == "exchangeable":  # which all but includes an intercept
            model = model | {"random": "0 + time"}
        fits = [
            fitting("y ~ time", diary(n), structure=structure, **model)
            for n in (100, 1000)
        ]
        (short, _), (long, _) = (timed(fit, 3) for fit in fits)
        job = f"1,000 visits, `{structure}`" + ", REML, a random effect" * bool(model)
        show(
            f"{job} ({peak(fits[1]) / peak(fits[0]):.1f} × the memory)",
            long,
            "100 visits",
            short,
        )


BCVA_MEAN = "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT"


def bcva(**options):
    """Return the BCVA trial, and a job that fits it by REML."""
    data = pd.read_csv(FOLDER / "bcva.csv")
    model = {"groups": "USUBJID", "time": "AVISIT", "structure": "unstructured"}
    return data, fitting(BCVA_MEAN, data, {"method": "reml", **options}, **model)


def trials():
    naive = {"method": "reml", "cov_type": "naive"}
    data, fit = bcva(**naive)
    seconds, result = timed(fit)
    call = f"glmmTMB({BCVA_MEAN} + us(AVISIT + 0 | USUBJID), d, dispformula = ~0, REML = TRUE)"
    peer, llf = in_r("glmmTMB", call, data.astype({"USUBJID": str}), 1)
    np.testing.assert_allclose(result.llf, llf, atol=0.01)
    show("bcva, `unstructured`, Satterthwaite", seconds, "glmmTMB", peer)
    adjusted = timed(bcva(cov_type="kenward_roger")[1])[0]
    show("bcva, Kenward-Roger", adjusted, "Satterthwaite", seconds)

    t, rng = np.arange(20), np.random.default_rng(0)
    truth = (0.5 + 0.5 * 0.8 ** np.abs(t[:, None] - t)) * np.outer(1 + t / 5, 1 + t / 5)
    data = pd.DataFrame({"id": np.repeat(range(2000), 20), "time": np.tile(t, 2000)})
    data = data.assign(y=rng.multivariate_normal(t, truth, 2000).ravel()).sample(
        frac=0.8, random_state=0
    )
    fit = fitting("y ~ C(time)", data, naive, structure="unstructured")
    job = f"`unstructured`, 2,000 × 20, a fifth missing ({peak(fit):.0f} MB)"
    show(job, timed(fit, 3)[0], "glmmTMB on bcva", peer)
    for structure in ("mcd", "hpc"):
        model = {"structure": structure, "variance": "time"}
        with_one, without = (
            timed(fitting("y ~ time", data, schedule=s, **model))[0]
            for s in (True, None)
        )
        show(
            f"`{structure}` on a schedule, the same data",
            with_one,
            "without one",
            without,
        )


def mixed_models():
    for copies, repeats in ((1, 15), (100, 1)):
        data, name = cd4(copies), "CD4" + " × 100" * (copies > 1)
        seconds, result = timed(
            fitting("y ~ time + packs + (time | id)", data, {"method": "reml"}), repeats
        )
        peer, llf = in_r(
            "lme4", "lmer(y ~ time + packs + (time | id), d)", data, repeats
        )
        np.testing.assert_allclose(result.llf, llf, atol=0.01)
        show(f"{name}, random intercept and slope", seconds, "lme4", peer)
        if copies == 1:
            peer, other = timed(
                lambda d=data: smf.mixedlm(
                    "y ~ time + packs", d, groups="id", re_formula="time"
                ).fit(),
                3,
            )
            np.testing.assert_allclose(result.llf, other.llf, atol=0.01)
            show(f"{name}, random intercept and slope", seconds, "MixedLM", peer)


def refits():
    fit = fitting(
        "y ~ poly(time, 8)", cd4(), variance="time", dependence="lag", structure="hpc"
    )
    whole, result = timed(fit, 21)
    show(
        "a bootstrap refit of CD4 `hpc`",
        timed(lambda: result.bootstrap(20, rng=0))[0] / 20,
        "a whole fit",
        whole,
    )
    seconds = timed(lambda: jmcm.cross_validate(result, 20, rng=0))[0]
    show("a fold of its cross-validation", seconds / 20, "a whole fit", whole)


def carma():
    data = pd.read_csv(FOLDER / "panels" / "remifentanil.csv").rename(
        columns={"t": "time"}
    )
    (seconds, result), (simpler, _) = (
        timed(fitting("y ~ poly(time, 2)", data, structure=s, variance="time"), 3)
        for s in ("carma", "arma11")
    )
    show(
        f"`carma` on remifentanil (llf {result.llf:.3f})", seconds, "`arma11`", simpler
    )


if __name__ == "__main__":
    print("| job | jmcm | beside | ratio of times |\n| --- | --- | --- | --- |")
    with threadpool_limits(1):
        for job in (long_series, trials, mixed_models, refits, carma):
            if job.__name__ in sys.argv or len(sys.argv) == 1:
                job()
