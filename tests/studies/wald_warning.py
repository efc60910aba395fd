"""When Wald tests of a small trial reject too often, whether they warn, and the remedy's size.

Two arms are seen at four visits, with a tenth of the rows missing. The tests are the Type III
test of the interaction, and the difference between the arms at the last visit.
"""

import copy
import re
import warnings

import numpy as np
import pandas as pd
from replication import print_table, read_arguments, replicate
from scipy import linalg

import jmcm

KEYS = {"groups": "id", "time": "week"}
MEAN = "y ~ arm * C(week)"


def trial(rng, n_subjects):
    covariance = linalg.toeplitz([1, 0.7, 0.55, 0.45]) * np.outer(
        *[[1, 1.2, 1.4, 1.6]] * 2
    )
    data = pd.DataFrame(
        {
            "id": np.repeat(range(n_subjects), 4),
            "week": np.tile([0, 4, 8, 12], n_subjects),
        }
    )
    data["y"] = rng.multivariate_normal(np.zeros(4), covariance, n_subjects).ravel()
    return data.assign(arm=np.where(data.id % 2, "a", "b"))[
        (rng.random(len(data)) > 0.1) | (data.week == 0)
    ]


def tested(result):
    """Return each test's p-value, and the cov_type that its warning names."""
    names = [name for name in result.params.index if ":" in name]
    calls = {
        "interaction": lambda: result.wald_test(", ".join(names)).pvalue,
        "last visit": lambda: (
            result.marginal_means("arm", at={"week": 12}).contrast().pvalues.iloc[0]
        ),
    }
    for name, call in calls.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            pvalue = float(call())
        remedies = re.findall(
            r"Refit with cov_type='(\w+)'", " ".join(str(w.message) for w in caught)
        )
        yield name, pvalue, next(iter(remedies), None)


def one_trial(rng, n_subjects, kind):
    data = trial(rng, n_subjects)
    if kind == "search":
        result = jmcm.select_covariance(MEAN, data, **KEYS).best
    else:
        model = jmcm.joint_model(MEAN, data, structure="unstructured", **KEYS)
        result = (
            model.fit("reml") if kind == "REML, robust" else model.fit(cov_type="naive")
        )
    if not result.converged:
        return {}
    remedy = "kenward_roger" if result.method == "reml" else "bias_reduced"
    found = {}
    for name, pvalue, named in tested(result):
        assert named in (None, remedy)
        found |= {f"{name} rejects": pvalue < 0.05, f"{name} warns": named is not None}
    for name, pvalue, _ in tested(result.model.fit(result.method, cov_type=remedy)):
        found[f"{name}, remedy"] = pvalue < 0.05
    return found


if __name__ == "__main__":
    arguments, rows = read_arguments(__doc__, 1000), []
    sizes = {
        "REML, robust": (15, 20, 30, 50, 100, 200),
        "ML, naive": (15, 30, 50, 200),
        "search": (20, 50),
    }
    for kind, counts in sizes.items():
        fewer = copy.copy(arguments)
        fewer.replications //= 5 if kind == "search" else 1
        for n_subjects in counts:
            rates = (
                replicate(one_trial, fewer, n_subjects, n_subjects, kind)
                .astype(float)
                .mean()
            )
            rows.append(
                {"fit": kind, "subjects": n_subjects, **rates.map("{:.1%}".format)}
            )
    print_table(rows)
