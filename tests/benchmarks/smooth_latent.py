"""Time a smooth binary mixed model of 200 subjects × 6 visits, by CPU time on one core.

mgcv's gam with s(id, bs = "re") is run if Rscript is on the path.
"""

import shutil
import subprocess
import tempfile
import time
import timeit

import numpy as np
import pandas as pd
from scipy import special

import jmcm

GAM = """
d <- read.csv('{file}'); d$id <- factor(d$id)
fit <- function() mgcv::gam(y ~ s(t) + s(id, bs = 're'), binomial, d, method = 'REML')
cat(min(replicate(2, system.time(fit())[[1]])))
"""

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(200).repeat(6), "t": rng.random(1200)})
    linear = np.sin(2 * np.pi * data.t) + rng.standard_normal(200).repeat(6)
    data["y"] = rng.binomial(1, special.expit(linear))

    def fit():
        jmcm.joint_model(
            "y ~ ps(t) + (1 | id)", data, time="t", family="binomial"
        ).fit()

    own = min(timeit.repeat(fit, timer=time.process_time, number=1, repeat=3))
    print(f"jmcm: {own:.2f} s")
    if shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name)
            command = ["Rscript", "-e", GAM.format(file=file.name).strip()]
            theirs = float(
                subprocess.run(command, capture_output=True, check=True).stdout
            )
        print(f"gam: {theirs:.2f} s; ratio {theirs / own:.1f}")
