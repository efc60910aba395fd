"""Time fit_regularized on one core, from the formulas to the refit of the selected terms."""

import time

import numpy as np
import pandas as pd

import jmcm

PENALTIES = ["adaptive_lasso", "scad", "lasso"]


def cd4():
    """Give the arguments for 18 candidate terms under hpc, and the terms to keep."""
    covariates = ["age", "packs", "drugs", "sex", "cesd"]
    return {
        "formula": " + ".join(["np.sqrt(cd4) ~ poly(time, 8)", *covariates]),
        "data": jmcm.datasets.load_cd4(),
        "time": "time",
        "structure": "hpc",
        "variance": " + ".join(["time", *covariates]),
        "dependence": " + ".join(["lag", "mid", *(f"later({x})" for x in covariates)]),
    }, ["mean.poly(time, 8)"]


def many_terms(n_subjects=1000, visits=6):
    """Give the same for 50, 30 and 20 candidate terms in the three formulas of mcd."""
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(50)]
    values = rng.standard_normal((n_subjects * visits, len(names)))
    data = pd.DataFrame(values, columns=names).assign(
        id=np.repeat(range(n_subjects), visits), t=np.tile(range(visits), n_subjects)
    )
    errors = rng.normal(0, np.exp(0.1 * values[:, :10].sum(axis=1))).reshape(-1, visits)
    for visit in range(1, visits):
        errors[:, visit] += 0.5 * errors[:, visit - 1]
    data["y"] = 0.2 * values[:, :20].sum(axis=1) + errors.ravel()
    return {
        "formula": "y ~ " + " + ".join(names),
        "data": data,
        "time": "t",
        "structure": "mcd",
        "variance": " + ".join(names[:30]),
        "dependence": " + ".join(["lag", "mid", *(f"later({x})" for x in names[:18])]),
    }, []


if __name__ == "__main__":
    print("| job | penalty | terms selected | the refit's BIC | time |")
    print("| --- " * 5 + "|")
    for job, (arguments, keep) in {"CD4": cd4(), "100 terms": many_terms()}.items():
        jmcm.joint_model(
            groups="id", **arguments
        ).fit()  # so that imports are not timed
        for penalty in PENALTIES:
            start = time.process_time()
            model = jmcm.joint_model(groups="id", **arguments)
            result = model.fit_regularized(penalty, keep=keep)
            bic, seconds = result.refit().bic, time.process_time() - start
            print(
                f"| {job} | {penalty} | {len(result.selected)} | {bic:.1f} | "
                f"{seconds:.1f} s |",
                flush=True,
            )
