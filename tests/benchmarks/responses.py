"""Time fits of several responses on one core, beside glmmTMB and mmrm if Rscript is found."""

import shutil
import subprocess
import tempfile
import time

import numpy as np
import pandas as pd

import jmcm

THREE = "mvbind(log(bili), albumin, log(chol))"
BY_VISIT = {"groups": "id", "time": "visit"}
STACK = """
d <- read.csv('{file}')
values <- with(d, data.frame({responses}))
long <- do.call(rbind, lapply(names(values), \\(r) cbind(d, response = r, y = values[[r]])))
long <- transform(
  long[!is.na(long$y), ], response = factor(response), id = factor(id), visit = factor(visit),
  row = interaction(id, visit), slot = interaction(response, visit)
)
cat(system.time(suppressWarnings({call}))[['user.self']])
"""
GLMMTMB = (
    "a = log(bili), b = albumin, c = log(chol)",
    "glmmTMB::glmmTMB(y ~ 0 + response + response:year + response:year:arm + "
    "(0 + response + response:year | id) + (0 + response | row), long, dispformula = ~0)",
)
MMRM = (
    "a = log(bili), b = platelet",
    "mmrm::mmrm(y ~ 0 + slot + slot:arm + us(slot | id), long, method = 'Kenward-Roger', "
    "vcov = 'Kenward-Roger-Linear')",
)


def six_responses(n_subjects=300, visits=5):
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal(
        np.zeros(6), 0.3 + 0.7 * np.eye(6), (n_subjects, visits)
    )
    for visit in range(1, visits):
        values[:, visit] += 0.5 * values[:, visit - 1]
    values[rng.random(values.shape) < 0.1] = np.nan
    data = pd.DataFrame(values.reshape(-1, 6), columns=list("abcdef"))
    return data.assign(id=data.index // visits, visit=data.index % visits)


def jobs():
    """Yield each job's name, formula, data, arguments, options of the fit, and peer."""
    pbc, six = jmcm.datasets.load_pbc(), six_responses()
    slopes = f"{THREE} ~ year + year:arm + (year | id)"
    yield "three random slopes", slopes, pbc, {"time": "year"}, {}, GLMMTMB
    yield (
        "unstructured",
        "mvbind(log(bili), platelet) ~ 0 + C(visit) + C(visit):arm",
        pbc,
        {"structure": "unstructured", **BY_VISIT},
        {"method": "reml", "cov_type": "kenward_roger"},
        MMRM,
    )
    for structure in ("separable", "mcd"):
        keys = {"structure": structure, "schedule": True, **BY_VISIT}
        yield structure, f"{THREE} ~ C(visit)", pbc, keys, {}, None
    keys = {"structure": "mcd", "schedule": True, **BY_VISIT}
    formula = "mvbind(albumin, log(chol)) ~ C(visit) + (1 | id)"
    yield "mcd with random intercepts", formula, pbc, keys, {}, None
    keys = {"groups": "id", "time": "year", "dependence": "poly(lag, 3)"}
    yield (
        "mcd at irregular times",
        "mvbind(log(bili), log(chol)) ~ year",
        pbc,
        keys,
        {},
        None,
    )
    for structure in ("mcd", "ar", "separable", "unstructured"):
        keys = {"structure": structure, **BY_VISIT}
        yield (
            f"six responses, {structure}",
            "mvbind(a, b, c, d, e, f) ~ C(visit)",
            six,
            keys,
            {},
            None,
        )


def time_in_r(data, responses, call):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        script = STACK.format(file=file.name, responses=responses, call=call)
        found = subprocess.run(
            ["Rscript", "-"], input=script, capture_output=True, check=True, text=True
        )
    return float(found.stdout.split()[-1])


if __name__ == "__main__":
    jmcm.joint_model(
        "albumin ~ year", jmcm.datasets.load_pbc(), **BY_VISIT
    ).fit()  # imports
    for name, formula, data, arguments, options, peer in jobs():
        start = time.process_time()
        jmcm.joint_model(formula, data, **arguments).fit(**options)
        seconds, beside = time.process_time() - start, ""
        if peer and shutil.which("Rscript"):
            beside = f"{time_in_r(data, *peer) / seconds:.0f} times as fast as R"
        print(f"| {name} | {seconds:.2f} s | {beside} |", flush=True)
