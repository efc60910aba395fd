"""How often check() flags a true model of two responses, of which 15% are missing.

Subjects have five visits. The last column is how often one a -> b test rejects, if it is true.
"""

from itertools import product

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate

import jmcm

# Row j of each matrix predicts response j from the previous visit.
MODELS = {"ar1": [[0.6, 0.0], [0.0, 0.6]], "mcd": [[0.6, 0.0], [0.3, 0.4]]}


def one_sample(rng, structure, n_subjects):
    errors = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], (n_subjects, 5))
    errors[:, 0] /= 0.8  # which makes ar1 stationary
    for visit in range(1, 5):
        errors[:, visit] += errors[:, visit - 1] @ np.transpose(MODELS[structure])
    errors[rng.random(errors.shape) < 0.15] = np.nan
    subject, t = np.divmod(np.arange(5 * n_subjects), 5)
    data = pd.DataFrame(errors.reshape(-1, 2) * [1, 50], columns=["a", "b"])
    data = data.assign(id=subject, t=t, arm=subject % 2)
    result = jmcm.joint_model(
        "mvbind(a, b) ~ arm + t", data, groups="id", time="t", structure=structure
    ).fit()
    pvalue = result.test_terms()["pvalue"].get("dependence.response[b -> a]", np.nan)
    return {
        "any row": result.check()["flagged"].any(),
        "b -> a": np.nan if np.isnan(pvalue) else pvalue < 0.05,
    }


if __name__ == "__main__":
    arguments, rows = read_arguments(__doc__, 400), []
    for seed, (n, structure) in enumerate(product((30, 200), MODELS)):
        rates = 100 * replicate(one_sample, arguments, seed, structure, n).mean()
        rows.append(
            {"subjects": n, "model": structure} | dict(rates.map("{:.1f}".format))
        )
    print_table(rows)
