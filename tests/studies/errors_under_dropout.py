"""The coverage of a likelihood's default intervals when leaving depends on earlier responses.

Of 500 subjects with four visits and correlations of 0.65, about half stay to the end. The log
odds of staying are 1.5 plus a slope times the last response. The model is saturated.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import jmcm
from tests.studies.replication import print_table, read_arguments, replicate

TRUTH = {"mean": 0.0, "sd": 1.0}


def one_sample(rng, slope):
    y = rng.multivariate_normal(np.zeros(4), 0.35 * np.eye(4) + 0.65, 500)
    stays = rng.random((500, 3)) < expit(1.5 + slope * y[:, :3])
    is_seen = np.column_stack([np.ones(500, dtype=bool), stays]).cumprod(axis=1) > 0
    subject, t = np.nonzero(is_seen)
    data = pd.DataFrame({"id": subject, "t": t, "y": y[is_seen]})
    result = jmcm.joint_model(
        "y ~ C(t)", data, groups="id", time="t", structure="unstructured"
    ).fit()
    covers = {}
    for component, truth in TRUTH.items():
        last = result.get_prediction({"t": [3]}, component=component)
        low, high = last.conf_int().to_numpy()[0]
        covers[component] = low < truth < high
    return covers


if __name__ == "__main__":
    arguments, rows = read_arguments(__doc__, 1000), []
    for slope in (0.0, 0.8, 2.0):
        found = replicate(one_sample, arguments, 1, slope)
        shares = {f"last {name}": f"{found[name].mean():.1%}" for name in TRUTH}
        rows.append({"slope": slope} | shares)
    print_table(rows)
