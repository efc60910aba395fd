"""Time the integrated likelihoods, from formula to standard errors, on one core.

R's lme4, ordinal and glmmTMB are run if Rscript is on the path.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import jmcm

sys.path.append(str(Path(__file__).parents[2]))
from tests.latent_samples import latent_model, latent_trial

PEERS = {
    "mixed binomial": [
        "lme4::glmer(binary ~ arm + t + (1 | id), d, binomial, nAGQ = 25)",
        "glmmTMB::glmmTMB(binary ~ arm + t + (1 | id), d, binomial)",
    ],
    "mixed poisson": [
        "lme4::glmer(count ~ arm + t + (1 | id), d, poisson, nAGQ = 25)",
        "glmmTMB::glmmTMB(count ~ arm + t + (1 | id), d, poisson)",
    ],
    "mixed ordinal": [
        "ordinal::clmm(factor(grade) ~ arm + t + (1 | id), data = d, nAGQ = 25)"
    ],
}


def seconds(function, repeat=3):
    return min(timeit.repeat(function, number=1, repeat=repeat))


def in_r(call, data):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name)
        script = f"d <- read.csv('{file.name}'); d$id <- factor(d$id); "
        script += f"cat(min(replicate(3, system.time(vcov({call}))[[3]])))"
        return float(
            subprocess.run(
                ["Rscript", "-e", script], capture_output=True, check=True
            ).stdout
        )


def ours(kind, data, repeat=3, **changes):
    return seconds(lambda: latent_model(kind, data, **changes).fit("ml"), repeat)


if __name__ == "__main__":
    # No two alike.
    data = latent_trial(500, 6, sd=1.5).assign(t=lambda d: d.t + d.dose / 4)
    for kind, calls in PEERS.items():
        own = ours(kind, data)
        for call in calls * bool(shutil.which("Rscript")):
            theirs, name = in_r(call, data), call.partition("(")[0]
            print(
                f"{kind}: {own:.2f} s; {name}: {theirs:.2f} s; ratio {theirs / own:.1f}"
            )
    for structure in "exchangeable", "ar1":
        model = jmcm.joint_model(
            "wheeze ~ I(age - 9) * smoke",
            jmcm.datasets.load_wheeze(),
            groups="child",
            time="age",
            family="binomial",
            structure=structure,
        )
        print(
            f"wheeze, {structure}: {seconds(lambda model=model: model.fit('ml')):.2f} s"
        )
    options = {"structure": "hpc", "dependence": "lag", "mean": "arm + t + dose"}
    for n in 300, 1200:
        time = ours(
            "copula binomial", latent_trial(n, 7, rho=0.7, missed=0), 1, **options
        )
        print(f"copula, hpc, {n} × 7: {time:.1f} s")
    for n in 10_000, 100_000:
        time = ours(
            "mixed binomial", latent_trial(n, 6, missed=0), 1, mean="arm + t + dose"
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"mixed binomial, {n:,} × 6: {time:.1f} s, {peak:.0f} MB")
