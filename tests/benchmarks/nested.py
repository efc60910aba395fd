"""Time a cluster's intercept in discrete mixed models, beside Laplace's approximation in R.

JMCM_DATA must name a folder with tvsfp.csv, melanoma.csv and antidepressant.csv. R's lme4 and
ordinal are run if Rscript is on the path. Times are those of the processor.
"""

import os
import shutil
import subprocess
import time
import timeit
from pathlib import Path

import pandas as pd

import jmcm

RESPONDS = "I(1 * (HAMDTL17 <= BASVAL / 2)) ~ VISIT + THERAPY + (1 | POOLINV/PATIENT)"
CASES = {
    "tvsfp": (
        "thk ~ prethk + cc * tv + (1 | school/room)",
        "ordinal",
        "ordinal::clmm(factor(thk) ~ prethk + cc * tv + (1 | school) + (1 | room), data = d)",
    ),
    "melanoma": (
        "deaths ~ uvb + offset(log(expected)) + (1 | nation/region)",
        "poisson",
        "lme4::glmer(deaths ~ uvb + offset(log(expected)) + (1 | nation/region), d, poisson)",
    ),
    "antidepressant": (RESPONDS, "binomial", f"lme4::glmer({RESPONDS}, d, binomial)"),
}


def in_r(call, path):
    script = (
        f"d <- read.csv('{path}'); invisible(loadNamespace('{call.partition(':')[0]}')); "
        f"s <- system.time(vcov(m <- {call}))[[1]]; "
        "cat(sprintf('%.2f s, llf %.2f, variances', s, logLik(m)), "
        "round(unlist(nlme::VarCorr(m)), 3))"
    )
    run = subprocess.run(
        ["Rscript", "-e", script], capture_output=True, check=True, text=True
    )
    return run.stdout


def ours(formula, family, path):
    data, fits = pd.read_csv(path), []

    def fit():
        fits.append(
            jmcm.joint_model(formula, data, family=family).fit(cov_type="naive")
        )

    seconds = min(timeit.repeat(fit, timer=time.process_time, number=1, repeat=2))
    own, shared = fits[0].cov_re.iloc[0, 0], fits[0].cov_cluster.iloc[0, 0]
    return f"{seconds:.2f} s, llf {fits[0].llf:.2f}, variances {own:.3f} {shared:.3f}"


if __name__ == "__main__":
    for name, (formula, family, call) in CASES.items():
        path = Path(os.environ["JMCM_DATA"]) / f"{name}.csv"
        print(f"{name}: {ours(formula, family, path)}", flush=True)
        if shutil.which("Rscript"):
            print(f"  {call.partition('(')[0]}: {in_r(call, path)}", flush=True)
