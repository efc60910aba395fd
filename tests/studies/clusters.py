"""The size of the test of the arm, in a trial that is randomized by cluster.

Clusters have 4 to 20 subjects, who are seen three times. Of the variance, a tenth is the
cluster's and 45% the subject's.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm


def one_trial(rng, n_clusters):
    centre = np.repeat(range(n_clusters), rng.integers(4, 21, n_clusters))
    data = pd.DataFrame(
        {
            "id": np.repeat(range(len(centre)), 3),
            "t": np.tile(range(3), len(centre)),
            "centre": centre.repeat(3),
        }
    )
    data["arm"] = data.centre % 2
    effects = 0.1**0.5 * rng.standard_normal(n_clusters)[data.centre]
    data["y"] = effects + 0.45**0.5 * (
        rng.standard_normal(len(centre))[data.id] + rng.standard_normal(len(data))
    )

    def rejects(cov_type, **model):
        model = jmcm.joint_model(
            "y ~ arm + t", data, groups="id", structure="exchangeable", **model
        )
        return model.fit("reml", cov_type=cov_type).pvalues["mean.arm"] < 0.05

    return {
        "clusters ignored": rejects("bias_reduced"),
        "robust": rejects("robust", clusters="centre"),
        "bias-reduced": rejects("bias_reduced", clusters="centre"),
        "Kenward-Roger": rejects(
            "kenward_roger", clusters="centre", cluster_random="1"
        ),
    }


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 1000)
    print_table(
        {
            "clusters": count,
            **replicate(one_trial, arguments, count, count).mean().map("{:.1%}".format),
        }
        for count in (10, 20, 50)
    )
