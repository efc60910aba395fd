"""Coverage and size for two responses, with 100 subjects at five visits.

A tenth of the values are missing. In the first design each response depends on both at the
previous visit, and the second leads the first by 0.2. In the second design each response has a
random intercept and slope, and the slopes are correlated by 0.5. The treatment has no effect,
and is tested jointly over the responses.
"""

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

SUBJECTS, VISITS = 100, 5
LEADS = np.array([[0.5, 0.2], [0.0, 0.6]])
TOGETHER = np.array([[1.0, 0.4], [0.4, 1.0]])
EFFECTS = np.kron(
    np.array([[1.0, 0.1], [0.1, 0.25]]), np.array([[1.0, 0.5], [0.5, 1.0]])
)
COV_TYPES = ["robust", "bias_reduced"]


def frame(rng, values):
    values[rng.random(values.shape) < 0.1] = np.nan
    data = pd.DataFrame(values.reshape(-1, 2), columns=["a", "b"])
    data = data.assign(id=data.index // VISITS, t=data.index % VISITS)
    return data.assign(arm=data.id % 2)


def outcomes(model, name, truth):
    found, start = {}, None
    for cov_type in COV_TYPES:
        result = model.fit(cov_type=cov_type, start_params=start)
        start, (lower, upper) = result.params, result.conf_int().loc[name]
        # A correlation on its boundary has no interval, and counts as a miss.
        found[f"coverage, {cov_type}"] = lower < truth < upper
        found[f"size, {cov_type}"] = (
            result.test_terms().pvalue["mean.response:arm"] < 0.05
        )
    return found


def cross_lagged(rng):
    values = rng.multivariate_normal(np.zeros(2), TOGETHER, (SUBJECTS, VISITS))
    for visit in range(1, VISITS):
        values[:, visit] += values[:, visit - 1] @ LEADS.T
    model = jmcm.joint_model(
        "mvbind(a, b) ~ t + arm",
        frame(rng, values),
        groups="id",
        time="t",
        schedule=True,
    )
    return outcomes(model, "dependence.response[b -> a]", LEADS[0, 1])


def slopes(rng):
    values = rng.multivariate_normal(np.zeros(2), TOGETHER, (SUBJECTS, VISITS))
    effects = rng.multivariate_normal(np.zeros(4), EFFECTS, (SUBJECTS, 1))
    values += effects[..., :2] + effects[..., 2:] * np.arange(VISITS)[:, None]
    model = jmcm.joint_model(
        "mvbind(a, b) ~ t + arm + (t | id)", frame(rng, values), time="t"
    )
    return outcomes(model, "random.corr(response[a]:t, response[b]:t)", 0.5)


if __name__ == "__main__":
    arguments = read_arguments(__doc__, 2000)
    for design in (cross_lagged, slopes):
        rates = replicate(design, arguments, 55).mean().map("{:.1%}".format)
        print_table([{"design": design.__name__, **rates}])
