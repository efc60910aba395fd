"""Simulated against calculated power, and the calibration of centiles and z-scores.

The children have 2 to 9 visits at their own ages from 0 to 10. Each replication fits 300
of them, and judges 300 new ones from the same model.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy import stats

import jmcm

MODELS = {
    "mcd": (
        {"structure": "mcd", "dependence": "I(step == 1) + lag"},
        [50, 5, 0.5, 0.05, 0.15, 0.7, -0.02],
    ),
    "hpc": ({"structure": "hpc", "dependence": "lag"}, [50, 5, 0.5, 0.2, 0.6, 0.08]),
    "random slope": ({"random": "age"}, [50, 5, 0.0, 0.05, 2.0, 0.5, 0.3]),
}


def children(rng, n):
    sizes = rng.integers(2, 10, n)
    return pd.DataFrame(
        {
            "id": np.repeat(range(n), sizes),
            "age": rng.uniform(0, 10, sizes.sum()),
            "y": rng.standard_normal(sizes.sum()),
        }
    )


def calibration(rng, options, params):
    keys = {"groups": "id", "time": "age", "variance": "age", **options}
    old, new = children(rng, 300), children(rng, 300).sort_values(["id", "age"])
    truth = jmcm.joint_model("y ~ age", old, **keys)
    old, new = (
        each.assign(y=truth.simulate(params, each, rng=rng)) for each in (old, new)
    )
    result = jmcm.joint_model("y ~ age", old, **keys).fit()
    low, high = result.centiles(new[["age"]], [0.05, 0.95]).to_numpy().T
    is_inside, scores = new.y.between(low, high), result.z_scores(new, conditional=True)
    return {
        "inside, under 1": is_inside[new.age < 1].mean(),
        "inside, over 9": is_inside[new.age > 9].mean(),
        "mean of z": scores.mean(),
        "sd": scores.std(),
        "kurtosis": stats.kurtosis(scores),
        "correlation with the last": scores.corr(scores.groupby(new.id).shift()),
    }


def power(estimand, arguments):
    serial = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    plan = jmcm.plan_trial(
        serial, times=range(4), estimand=estimand, retention=[1, 0.9, 0.8, 0.7]
    )
    row = {"estimand": estimand}
    for name, effect in [
        ("power, for 0.8", plan.solve_power(nobs1=100, power=0.8)),
        ("size", 0),
    ]:
        found = plan.simulate_power(
            effect, 100, rng=[len(estimand), len(name)], n_jobs=arguments.jobs
        )
        row[name] = f"{found.power:.3f} ({found.std_err:.3f})"
    return row


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 30)
    print_table(
        {
            "model": name,
            **replicate(calibration, arguments, len(name), *model).mean().round(3),
        }
        for name, model in MODELS.items()
    )
    print_table(power(estimand, arguments) for estimand in ("last", "change", "slope"))
