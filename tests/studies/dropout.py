"""Dropout: weighted GEE, the check for it, and the level of the jackknife test.

Two arms are seen at four visits. A subject stays with a chance that falls with its last
response, or, for the check's false alarms, with a constant chance.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy import special

import jmcm

KEYS, MEAN, STAYING = {"groups": "id", "time": "t"}, "y ~ arm * C(t)", "C(t) + previous"


def trial(rng, n_subjects, family, effect, slope):
    t = np.arange(4)
    latent = rng.multivariate_normal(
        0 * t, 0.3 + 0.7 * 0.6 ** np.abs(t[:, None] - t), n_subjects
    )
    arm = np.arange(n_subjects) % 2
    y = latent + effect * arm[:, None] * t / 3
    y = 1.0 * (y > 0) if family == "binomial" else y
    centred = 2 * y - 1 if family == "binomial" else y
    stays = rng.random(y.shape) < special.expit(
        1.8 - slope * np.roll(centred, 1, axis=1)
    )
    y = np.where(np.cumprod(stays | (t == 0), axis=1), y, np.nan)
    return pd.DataFrame(
        {
            "id": np.repeat(range(n_subjects), 4),
            "t": np.tile(t, n_subjects),
            "arm": arm.repeat(4),
            "y": y.ravel(),
        }
    )


def weighting(rng, family):
    """Estimate the control arm's mean at the last visit, which is 0 on the link's scale."""
    data, found = trial(rng, 400, family, -0.8, 0.7), {}
    for name, dropout in (("unweighted", None), ("weighted", STAYING)):
        model = jmcm.joint_model(
            MEAN, data, structure="independence", family=family, dropout=dropout, **KEYS
        )
        result = model.fit("gee")
        band = result.get_prediction({"arm": 0, "t": 3}, linear=True)
        found[f"{name} bias"] = band.predicted_mean[0]
        found[f"{name} coverage"] = band.conf_int().prod(axis=1)[0] < 0
        if dropout is None:
            found["flagged"] = result.check().flagged["dropout"]
    at_random = jmcm.joint_model(
        MEAN, trial(rng, 100, family, -0.8, 0), family=family, structure="ar", **KEYS
    )
    return found | {
        "p < 0.05 if at random": at_random.fit().check().pvalue["dropout"] < 0.05
    }


def jackknife(rng):
    model = jmcm.joint_model(
        MEAN, trial(rng, 60, "gaussian", 0, 0.5), structure="unstructured", **KEYS
    )
    table = model.fit("reml").sensitivity("arm", 0).summary_frame()
    return (table.xs(3, level="t").droplevel("contrast").pvalue < 0.05).to_dict()


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 1000)
    print_table(
        {"family": family, **replicate(weighting, arguments, 1, family).mean().round(3)}
        for family in ("gaussian", "binomial")
    )
    arguments.replications //= 2
    print_table([replicate(jackknife, arguments, 2).mean().map("{:.1%}".format)])
