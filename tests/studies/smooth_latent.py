"""Smooth terms under an integrated likelihood: bands, error and the size of the test.

Sixty subjects have five visits at random times in (0, 1). The linear predictor is
0.3 + sin(2πt), and the fit also has a curve in a covariate that has no effect. The error is the
root mean square error of the centred curve in t. If Rscript is on the path, mgcv's gam with
s(id, bs = "re") is fitted to the same samples. A second argument names one kind of model.
"""

import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy import special, stats

import jmcm

SUBJECTS, VISITS = 60, 5
GRID = pd.DataFrame({"t": np.linspace(0.05, 0.95, 19), "x": 0.5})
#: Each kind's arguments, its link, and the response and the family of its gam.
KINDS = {
    "binary mixed": (
        {"family": "binomial", "random": "1"},
        special.logit,
        "y",
        "binomial",
    ),
    "Poisson mixed": ({"family": "poisson", "random": "1"}, np.log, "y", "poisson"),
    "Poisson copula": (
        {"family": "poisson", "structure": "ar1"},
        np.log,
        "y",
        "poisson",
    ),
    "censored": (
        {"censored": "side", "random": "1"},
        np.asarray,
        "cbind(y, ifelse(side == 'left', -Inf, y))",
        "cnorm",
    ),
    "random scale": (
        {"variance": "(1 | id)", "random": "1"},
        np.asarray,
        "y",
        "gaussian",
    ),
}
GAM = """
library(mgcv)
for (d in split(all <- read.csv('{file}'), all$sample)) {{
  d$id <- factor(d$id)
  d$y <- with(d, {response})
  fit <- gam(y ~ s(t) + s(x, k = 6) + s(id, bs = 're'), {family}, d, method = 'REML')
  grid <- data.frame(t = seq(0.05, 0.95, length = 19), x = 0.5, id = d$id[1])
  cat(predict(fit, grid), '\\n')
}}
"""


def truth(t):
    return 0.3 + np.sin(2 * np.pi * np.asarray(t))


def simulate(rng, kind):
    times = np.sort(rng.random((SUBJECTS, VISITS)), axis=1)
    noise = rng.standard_normal(times.shape)
    effects = 0.8 * rng.standard_normal((SUBJECTS, 1))
    linear, side = truth(times) + effects, np.full(times.shape, "none")
    if kind == "binary mixed":
        y = rng.binomial(1, special.expit(linear))
    elif kind == "Poisson mixed":
        y = rng.poisson(np.exp(linear))
    elif kind == "Poisson copula":
        roots = np.linalg.cholesky(0.05 ** np.abs(times[:, None] - times[..., None]))
        shares = special.ndtr((roots @ noise[..., None])[..., 0])
        y = stats.poisson.ppf(shares, np.exp(truth(times)))
    elif kind == "censored":
        y = np.maximum(linear + noise, -0.7)
        side = np.where(y == -0.7, "left", "none")
    else:
        y = linear + noise * np.exp(0.4 * rng.standard_normal((SUBJECTS, 1)))
    columns = {"t": times, "x": rng.random(times.shape), "y": y, "side": side}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(id=np.arange(SUBJECTS).repeat(VISITS))


def one_sample(rng, kind):
    data, (arguments, link, *_) = simulate(rng, kind), KINDS[kind]
    fit = jmcm.joint_model(
        "y ~ ps(t) + ps(x, k=6)", data, groups="id", time="t", **arguments
    ).fit("ml")
    band = fit.get_prediction(GRID).summary_frame()
    curve, lower, upper = (
        link(band[name].to_numpy())
        for name in ("mean", "mean_ci_lower", "mean_ci_upper")
    )
    return {
        "data": data,
        "converged": fit.converged,
        "coverage": np.mean((lower < truth(GRID.t)) & (truth(GRID.t) < upper)),
        "squared error": np.var(curve - truth(GRID.t)),
        "rejected": fit.test_terms().pvalue["mean.ps(x, k=6)"] < 0.05,
    }


def error_of_gam(samples, kind):
    if not shutil.which("Rscript"):
        return np.nan
    response, family = KINDS[kind][2:]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.concat(dict(samples), names=["sample", "row"]).to_csv(file.name)
        script = GAM.format(file=file.name, response=response, family=family)
        found = subprocess.run(
            ["Rscript", "-"], input=script, capture_output=True, check=True, text=True
        )
    curves = np.loadtxt(found.stdout.splitlines(), ndmin=2)
    return np.sqrt(np.var(curves - truth(GRID.t), axis=1).mean())


if __name__ == "__main__":
    named = [sys.argv.pop(1)] if sys.argv[1:] and sys.argv[1] in KINDS else KINDS
    arguments = read_arguments(__doc__, 100)
    for kind in named:
        found = replicate(one_sample, arguments, 56, kind)
        error = np.sqrt(found["squared error"].mean())
        row = {
            "model": kind,
            "converged": found.converged.sum(),
            "coverage": f"{100 * found.coverage.mean():.1f}",
            "error": f"{error:.3f}",
            "ratio to gam": f"{error / error_of_gam(found.data, kind):.2f}",
            "size": f"{100 * found.rejected.mean():.1f}",
        }
        print_table([row])
