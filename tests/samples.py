"""Simulated data, and short ways to fit them."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special

import jmcm

#: The formula structures under which later visits do not affect earlier ones.
SEQUENTIAL_STRUCTURES = ["mcd", "ma", "acd", "hpc", "pac"]
FORMULA_STRUCTURES = [*SEQUENTIAL_STRUCTURES, "gzt"]
STRUCTURES = [
    *FORMULA_STRUCTURES,
    "independence",
    "exchangeable",
    "ar1",
    "arma11",
    "carma",
]

VISIT_STRUCTURES = ["unstructured", "toeplitz", "ar", "antedependence"]
ALL_STRUCTURES = STRUCTURES + VISIT_STRUCTURES


def irregular(n_subjects=60, seed=0, most=7):
    """Subjects with 1 to `most` visits at their own times, and ARMA(1,1) errors."""
    rng = np.random.default_rng(seed)
    sizes = np.append(1, rng.integers(1, most + 1, n_subjects - 1))
    times = [np.sort(rng.uniform(0, 5, size)) for size in sizes]
    return _responses(times, rng)


def balanced(n_subjects=60, seed=0, size=7):
    return _responses(
        [np.linspace(0, 5, size)] * n_subjects, np.random.default_rng(seed)
    )


def with_gaps(n_subjects=60, seed=0, share=0.25):
    """Five visits, of which a share is missed at random."""
    data = balanced(n_subjects, seed, size=5)
    return data[np.random.default_rng([seed, 1]).random(len(data)) > share].copy()


def _responses(times, rng):
    errors = []
    for t in times:
        correlation = 0.8 * 0.7 ** np.abs(np.subtract.outer(t, t)) + 0.2 * np.eye(
            len(t)
        )
        errors.append(np.linalg.cholesky(correlation) @ rng.standard_normal(len(t)))
    subject, t = (
        np.repeat(range(len(times)), list(map(len, times))),
        np.concatenate(times),
    )
    x, arm = rng.standard_normal(len(t)), subject % 3
    y = 5 + np.sin(t) + 0.5 * x + 0.3 * arm + np.exp(0.1 * t) * np.concatenate(errors)
    return pd.DataFrame(
        {"id": subject, "t": t, "x": x, "arm": np.array(list("abc"))[arm], "y": y}
    )


def build(data, formula="y ~ poly(t, 2) + x + arm", structure="mcd", **model):
    defaults = {"groups": "id", "time": "t", "variance": "t"}
    if structure in FORMULA_STRUCTURES:
        defaults["dependence"] = "lag"
    if structure == "unstructured":
        del defaults["variance"]
    return jmcm.joint_model(formula, data, structure=structure, **(defaults | model))


def fit(data, *args, **model):
    return build(data, *args, **model).fit()


def assert_same_fit(result, expected, rtol=1e-6):
    assert result.converged
    assert (result.nobs, result.n_subjects) == (expected.nobs, expected.n_subjects)
    assert_allclose(result.llf, expected.llf, rtol=rtol / 100)
    assert_allclose(result.params, expected.params, rtol=rtol, atol=rtol)
    assert_allclose(result.bse, expected.bse, rtol=10 * rtol)


def trial(n_subjects=120, seed=0, size=4, n_centres=10):
    """A trial with a complete response `full`, and `y`, in which high responders leave."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), size)
    own, x = rng.standard_normal((2, n_subjects))[:, subject]
    data = pd.DataFrame(
        {"id": subject, "t": np.tile(np.arange(size), n_subjects), "x": x}
    )
    data["centre"] = subject % n_centres
    data["treated"] = rng.permutation(n_subjects)[subject] % 2
    data["arm"] = np.where(data.treated, "drug", "control")
    data["full"] = 0.4 * data.treated * data.t + own + rng.standard_normal(len(data))
    previous = data.groupby("id").full.shift()
    leaves = rng.random(len(data)) < special.expit(0.6 * previous - 2)
    data["y"] = data.full.mask(leaves.groupby(subject).cummax())
    data["b"] = 1 * (rng.random(len(data)) < special.expit(data.treated + own - 0.6))
    data["years"] = rng.uniform(0.5, 5, len(data))
    data["count"] = rng.poisson(data.years * np.exp(0.3 * own - 0.4 * data.treated))
    return data


def trial_model(formula, data, structure="independence", **model):
    keys = {"groups": "id", "time": "t", "structure": structure}
    return jmcm.joint_model(formula, data, **(keys | model))
