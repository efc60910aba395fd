"""Two responses with a known block Cholesky decomposition, and their fits."""

import functools
import warnings

import numpy as np
import pandas as pd

import jmcm

MEAN = "mvbind(a, log(b)) ~ t * arm"
LABELS = ["a", "log(b)"]
CASES = {
    "ar1": {"structure": "ar1"},
    "grouped": {"structure": "ar", "dependence": "arm"},
    "independence": {"structure": "independence"},
    "separable": {"structure": "separable"},
    "unstructured": {"structure": "unstructured"},
    "mcd": {},
    "ma": {"structure": "ma"},
    "acd": {"structure": "acd", "dependence": "lag"},
    "effects": {"structure": "ar1", "random": "1"},
    "clusters": {"clusters": "site", "cluster_random": "1"},
    "reml": {"options": {"method": "reml", "cov_type": "kenward_roger"}},
    "gee": {"options": {"method": "gee"}},
    "t": {"dist": "t", "nu": 6},
    "smooth": {"mean": "mvbind(a, log(b)) ~ ps(x, k=5) + arm"},
    "weights": {"structure": "ar1", "weights": "w"},
}


def wide(n=60, visits=4, missing=0.0, seed=0, lagged=((0.5, 0.0), (0.4, 0.5))):
    """Row j of `lagged` predicts response j, so by default `a` leads `log(b)`."""
    rng = np.random.default_rng(seed)
    errors = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], (n, visits))
    for k in range(1, visits):
        errors[:, k] += errors[:, k - 1] @ np.transpose(lagged)
    subject, t = np.divmod(np.arange(n * visits), visits)
    values = errors.reshape(-1, 2) * [10, 0.2] + np.outer(t, [1, 0.05]) + [50, 1]
    values[rng.random(values.shape) < missing] = np.nan
    return pd.DataFrame(
        {
            "id": subject,
            "t": t,
            "arm": np.array(["drug", "placebo"])[subject % 2],
            "site": subject // 3,
            "x": rng.random(len(t)),
            "w": 1.0 + subject % 3 / 4,
            "a": values[:, 0],
            "b": np.exp(values[:, 1]),
        }
    )


def long(frame):
    frame = frame.assign(b=np.log(frame["b"])).rename(columns={"b": "log(b)"})
    return frame.melt(frame.columns.difference(LABELS), LABELS, "param", "value")


def fit(data, mean=MEAN, options=(), **arguments):
    keys = {"groups": "id", "time": "t"} | arguments
    return jmcm.joint_model(mean, data, **keys).fit(**dict(options))


@functools.cache
def fitted(case, missing=0.15):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the sample is small for some sandwiches
        return fit(wide(missing=missing), **CASES[case])
