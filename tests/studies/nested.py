"""Coverage, and the size of the test of the cluster's variance, in a binary mixed model.

There are 30 clusters of 3 to 9 subjects, who are seen three times, and half of the clusters are
treated. The subjects' intercepts have a standard deviation of 1, and the clusters' one of 0.7,
or of 0 for the size of the likelihood-ratio test. Standard errors are model-based.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

TRUTH = {
    "mean.arm": 0.5,
    "mean.t": 0.3,
    "random.sd(Intercept)": 1.0,
    "cluster.sd(Intercept)": 0.7,
}


def one_trial(rng):
    centre = np.repeat(range(30), rng.integers(3, 10, 30))
    subject = np.repeat(range(len(centre)), 3)
    data = pd.DataFrame(
        {"id": subject, "centre": centre[subject], "t": np.tile(range(3), len(centre))}
    )
    data["arm"] = data.centre % 2
    own = 0.5 * data.arm + 0.3 * data.t - 0.5 + rng.normal(size=len(centre))[subject]

    def fit(linear, *effects):
        data["y"] = 1 * (linear + rng.logistic(size=len(data)) > 0)
        formulas = (f"y ~ arm + t + (1 | id){each}" for each in effects)
        return [
            jmcm.joint_model(each, data, groups="id", family="binomial").fit(
                cov_type="naive"
            )
            for each in formulas
        ]

    (full,) = fit(own + rng.normal(0, 0.7, 30)[data.centre], " + (1 | centre)")
    null, plain = fit(own, " + (1 | centre)", "")
    limits = full.conf_int()
    return {
        **{
            k: limits.loc[k].iloc[0] <= v <= limits.loc[k].iloc[1]
            for k, v in TRUTH.items()
        },
        "size": null.compare_lr_test(plain)[1] < 0.05,
        "converged": full.converged and null.converged,
    }


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 100)
    print_table([replicate(one_trial, arguments, 0).mean().map("{:.1%}".format)])
