"""Coverage of `delta_method`, for functions of the mean and of the covariance.

Each subject has five visits, a quadratic mean, and a random intercept and slope. The functions
are the time at which the mean peaks, and the share of the first visit's variance that lies
between subjects.
"""

import numpy as np
import pandas as pd

import jmcm
from tests.studies.replication import print_table, read_arguments, replicate

TRUTH = pd.Series({"peak": 2.5, "share": 0.5})


def simulate(rng, n_subjects):
    subject, t = np.divmod(np.arange(5 * n_subjects), 5)
    level, slope = rng.standard_normal((2, n_subjects))[:, subject]
    y = 1.5 * t - 0.3 * t**2 + level + 0.4 * slope * t + rng.standard_normal(len(t))
    return pd.DataFrame({"id": subject, "t": t, "y": y})


def functions(params):
    between = params["random.sd(Intercept)"] ** 2
    return {
        "peak": -params["mean.t"] / (2 * params["mean.I(t ** 2)"]),
        "share": between / (between + np.exp(params["variance.Intercept"])),
    }


def one_sample(rng, n_subjects):
    model = jmcm.joint_model("y ~ t + I(t**2) + (t | id)", simulate(rng, n_subjects))
    covered = {}
    for cov_type in ("robust", "bias_reduced"):
        frame = model.fit(cov_type=cov_type).delta_method(functions).summary_frame()
        for name, is_inside in TRUTH.between(frame.ci_lower, frame.ci_upper).items():
            covered[f"{name}, {cov_type}"] = is_inside
    return covered


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 1000)
    rows = []
    for n_subjects in (30, 200):
        shares = replicate(one_sample, arguments, 1, n_subjects).mean()
        rows.append({"subjects": n_subjects, **shares.map("{:.1%}".format)})
    print_table(rows)
