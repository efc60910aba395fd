"""Total correlations at irregular visits: their bias, and the coverage of a difference.

Each group is stationary, with a subject's level, an exponential decay and measurement error.
None of the fitted structures holds that covariance exactly.
"""

import numpy as np
import pandas as pd

import jmcm
from tests.studies.replication import print_table, read_arguments, replicate

#: Each structure's dependence within a group.
STRUCTURES = {
    "mcd": "(lag + first) * I(step == 1) + log(lag) + I(1 / step)",
    "ma": "poly(log(lag), 2) + first",
    "hpc": "poly(log(lag), 2) + first",
    "pac": "lag * I(step == 1) + log(lag)",
}
LAGS, START = np.array([0.5, 1.0, 2.0]), 2.0
#: Each group's standard deviation, and the shares of the level and of the decay.
GROUPS = {"a": (1.0, 0.2, 0.55), "b": (1.3, 0.4, 0.45)}


def correlation(group, lags):
    _, level, serial = GROUPS[group]
    return np.where(lags == 0, 1.0, level + serial * np.exp(-lags / 1.5))


def simulate(rng, n_subjects=200):
    frames = []
    for subject in range(n_subjects):
        group = "ab"[subject % 2]
        times = np.arange(0, 6, 0.5) + rng.uniform(0, 0.5, 12)
        times = times[rng.random(12) < 0.65]
        root = np.linalg.cholesky(
            correlation(group, np.abs(np.subtract.outer(times, times)))
        )
        y = 0.3 * times + GROUPS[group][0] * root @ rng.standard_normal(len(times))
        frames.append(pd.DataFrame({"id": subject, "group": group, "t": times, "y": y}))
    return pd.concat(frames)


def one_sample(rng, structure):
    has_innovations = structure in ("mcd", "ma")
    result = jmcm.joint_model(
        "y ~ t + group",
        simulate(rng),
        groups="id",
        time="t",
        structure=structure,
        variance="group * first" if has_innovations else "group",
        dependence=f"group * ({STRUCTURES[structure]})",
    ).fit("gee")
    at = {"t": START, "lag": LAGS}
    means = result.marginal_means("group", by="lag", at=at, component="correlation")
    truth = np.array([correlation(group, LAGS) for group in GROUPS]).T
    errors = means.estimate.to_numpy() - truth.ravel()
    low, high = means.contrast().conf_int().to_numpy().T
    difference = truth[:, 1] - truth[:, 0]
    spreads = result.marginal_means("group", at={"t": START}, component="sd").contrast()
    (sd_low, sd_high), sd_difference = spreads.conf_int().iloc[0], 0.3
    return {
        "converged": result.converged,
        **{f"error {k}": error for k, error in enumerate(errors)},
        **{
            f"covered {lag}": low[k] <= difference[k] <= high[k]
            for k, lag in enumerate(LAGS)
        },
        "sd covered": sd_low <= sd_difference <= sd_high,
    }


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 400)
    rows = []
    for structure in STRUCTURES:
        found = replicate(one_sample, arguments, 1, structure)
        rows.append(
            {
                "structure": structure,
                "converged": f"{found.converged.mean():.1%}",
                "largest bias": f"{found.filter(like='error').mean().abs().max():.3f}",
                **{
                    name: f"{share:.1%}"
                    for name, share in found.filter(like="covered").mean().items()
                },
            }
        )
    print_table(rows)
