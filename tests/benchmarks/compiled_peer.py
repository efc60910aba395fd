"""Time a linear mixed model by REML beside PyPI's mixedlm-rs, which is written in Rust.

It needs `pip install mixedlm-rs`. The two take turns on one core, and the times are CPU time.
"""

import os
import time

os.environ["RAYON_NUM_THREADS"] = "1"

import mixedlm_rs
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from waits import cd4

import jmcm

MEAN = "y ~ time + packs + cesd"


def simulated(n_subjects):
    rng = np.random.default_rng(0)
    subject = np.repeat(range(n_subjects), rng.integers(1, 13, n_subjects))
    data = pd.DataFrame(
        rng.normal(size=(len(subject), 3)), columns=["time", "packs", "cesd"]
    )
    effects = rng.normal(size=(n_subjects, 2))[subject]
    noise = rng.normal(size=len(subject))
    return data.assign(
        id=subject, y=effects[:, 0] + effects[:, 1] * data.time / 2 + noise
    )


def ours(data):
    result = jmcm.joint_model(f"{MEAN} + (time | id)", data).fit(
        "reml", cov_type="naive"
    )
    return result.llf, result.bse


def theirs(data):
    result = mixedlm_rs.mixedlm(MEAN, data, groups=data["id"], re_formula="~time").fit()
    return result.llf, result.bse


def timed(function, data):
    start = time.process_time()
    llf = function(data)[0]
    return time.process_time() - start, llf


if __name__ == "__main__":
    jobs = {
        "CD4": (cd4(), 40),
        "100 copies of CD4": (cd4(100).reset_index(drop=True), 9),
        "400 simulated subjects": (simulated(400), 40),
        "40,000 simulated subjects": (simulated(40_000), 9),
    }
    print("| data | jmcm | mixedlm-rs | ratio of times |\n" + "| --- " * 4 + "|")
    with threadpool_limits(1):
        for name, (data, repeats) in jobs.items():
            turns = [
                [timed(each, data) for each in (ours, theirs)] for _ in range(repeats)
            ]
            seconds, llf = np.transpose(turns[1:])
            np.testing.assert_allclose(*llf, atol=0.01)
            own, peer = np.median(seconds, axis=1)
            print(
                f"| {name} | {own:.3g} s | {peer:.3g} s | {own / peer:.2f} |",
                flush=True,
            )
