"""Simulated trials with discrete, censored and heteroscedastic responses, and their models."""

import numpy as np
import pandas as pd
from scipy import special, stats

import jmcm

THRESHOLDS = np.array([-1.0, 0.3, 1.5])
FAMILIES = {
    "binomial": "binary",
    "poisson": "count",
    "negative_binomial": "spread",
    "ordinal": "grade",
}
#: The mean's intercept, arm and slope in every response.
TRUTH = np.array([0.3, 0.5, -0.25])


def latent_trial(n=60, m=4, seed=0, *, sd=1.0, rho=None, missed=0.1, censored=0.25):
    """Simulate a mixed model with an intercept's `sd`, or a copula with an AR(1) `rho`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"id": np.arange(n).repeat(m), "t": np.tile(np.arange(m * 1.0), n)}
    )
    data["arm"], data["site"] = data.id % 2, data.id // 3
    data["dose"] = rng.uniform(0.5, 2, n * m)
    data["trials"] = rng.integers(1, 6, n * m)
    linear = (TRUTH[0] + TRUTH[1] * data.arm + TRUTH[2] * data.t).to_numpy()
    noise = rng.standard_normal((n, m))
    if rho is None:
        linear = linear + sd * rng.standard_normal(n).repeat(m)
    else:
        noise = (
            noise
            @ np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(m), range(m)))).T
        )
    share, mean = special.ndtr(noise.ravel()), np.exp(linear)
    data["binary"] = 1 * (share > special.expit(-linear))
    data["events"] = stats.binom.ppf(share, data.trials, special.expit(linear))
    data["count"] = stats.poisson.ppf(share, mean)
    data["spread"] = stats.nbinom.ppf(share, 2, 2 / (2 + mean))
    data["grade"] = 1 + np.searchsorted(
        THRESHOLDS, linear - TRUTH[0] + special.logit(share)
    )
    data["exact"] = linear + noise.ravel()
    data["uneven"] = linear + noise.ravel() * np.exp(
        0.4 * rng.standard_normal(n)
    ).repeat(m)
    limit = data.exact.quantile(censored)
    data["assay"] = np.maximum(data.exact, limit)
    data["side"] = np.where(data.exact < limit, "left", "none")
    return data[(rng.random(n * m) > missed) | (data.t == 0)].reset_index(drop=True)


#: Every way of observing a response, as its column and the arguments of `joint_model`.
KINDS = {
    **{
        f"mixed {name}": (y, {"family": name, "random": "1"})
        for name, y in FAMILIES.items()
    },
    **{
        f"copula {name}": (y, {"family": name, "structure": "ar1"})
        for name, y in FAMILIES.items()
    },
    "independent": ("grade", {"family": "ordinal", "structure": "independence"}),
    "trials": ("cbind(events, trials - events)", {"family": "binomial", "random": "1"}),
    "censored": ("assay", {"censored": "side", "structure": "ar1"}),
    "censored mixed": ("assay", {"censored": "side", "random": "1"}),
    "scale": ("uneven", {"variance": "1 + (1 | id)", "random": "1"}),
    "serial scale": ("uneven", {"variance": "t + (1 | id)", "structure": "ar1"}),
}


def latent_data(kind, **options):
    """Simulate from the model of a kind."""
    return latent_trial(rho=0.6 if "structure" in KINDS[kind][1] else None, **options)


def latent_model(kind, data=None, mean="arm + t", **changes):
    response, arguments = KINDS[kind]
    data = latent_data(kind) if data is None else data
    return jmcm.joint_model(
        f"{response} ~ {mean}",
        data,
        **{"groups": "id", "time": "t"} | arguments | changes,
    )
