"""Coverage of a subject's own curve, and the size of the test of ``gr(id, by=arm)``.

Each sample has 100 subjects, seen five times at irregular times, with a random intercept and
slope. Every subject's curve is estimated at three times. The response is normal, t on 5
degrees of freedom, or Poisson with a random intercept alone.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

N = 100
MODELS = {"normal": {}, "t": {"dist": "t", "nu": 5}, "poisson": {"family": "poisson"}}


def visits(times):
    subject = np.arange(N).repeat(times.shape[1])
    return pd.DataFrame({"id": subject, "arm": subject % 2, "t": times.ravel()})


def one_sample(rng, kind):
    data = visits(rng.uniform(0, 4, (N, 5)))
    new = visits(np.tile([0.0, 2.0, 4.0], (N, 1)))
    scale = np.sqrt(5 / rng.chisquare(5, N)) if kind == "t" else np.ones(N)
    sd, effects = ([0.7, 0], "1") if kind == "poisson" else ([1, 0.5], "t")
    own = [1, 0.1] + rng.normal(0, sd, (N, 2)) * scale[:, None]
    curve, truth = (own[f["id"], 0] + own[f["id"], 1] * f["t"] for f in (data, new))
    if kind == "poisson":
        data["y"], truth = rng.poisson(np.exp(curve)), np.exp(truth)
    else:
        data["y"] = curve + rng.normal(0, 0.7 * scale[data["id"]])
    fit = jmcm.joint_model(
        f"y ~ t + ({effects} | id)", data, time="t", **MODELS[kind]
    ).fit()
    band = fit.get_prediction(new, given=data, component="subject").conf_int()
    found = {"coverage": truth.between(band[0], band[1]).mean()}
    if kind == "normal":
        by_arm = jmcm.joint_model("y ~ t + (t | gr(id, by=arm))", data, time="t").fit()
        found["size"] = by_arm.compare_lr_test(fit)[1] < 0.05
    return found


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 200)
    shares = {kind: replicate(one_sample, arguments, 0, kind).mean() for kind in MODELS}
    table = (100 * pd.DataFrame(shares).T).round(1).astype(object).fillna("")
    print_table(table.reset_index(names="response"))
