"""A covariance can absorb the curve of a mean, which must not pass in silence."""

import numpy as np
import pandas as pd
import pytest

import jmcm
from jmcm.solvers.penalized import alternation

TIMES = np.array([10, 15, 20, 30, 45, 60, 75, 90, 120, 150, 180, 240, 300, 360.0])
CURVE = np.log(250 * np.exp(-TIMES / 12) + 55 * np.exp(-TIMES / 60) + 0.8)


def concentrations(seed):
    rng = np.random.default_rng(seed)
    serial = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / 150)
    noise = rng.multivariate_normal(0 * TIMES, 0.1 * serial + 0.005 * np.eye(14), 6)
    y = (CURVE + noise).ravel()
    data = pd.DataFrame({"id": np.arange(6).repeat(14), "t": np.tile(TIMES, 6), "y": y})
    return data.assign(assay=y.clip(0), side=np.where(y < 0, "left", "none"))


def fitted(response, seed, **arguments):
    keys = {"groups": "id", "time": "t", "variance": "t"}
    keys |= {"structure": "gzt", "dependence": "log(lag)"} | arguments
    model = jmcm.joint_model(f"{response} ~ ps(t, k=8)", concentrations(seed), **keys)
    return model.fit(cov_type="naive")


def largest_error(result):
    return np.abs(result.predict({"t": TIMES}, linear=True) - CURVE).max()


@pytest.mark.parametrize(
    ("response", "arguments"),
    [
        ("y", {}),
        ("assay", {"censored": "side"}),
        ("exp(y)", {"link": "log", "structure": "ar1", "dependence": None}),
        ("exp(y)", {"family": "gamma", "link": "log"}),
    ],
)
def test_a_smooth_mean_is_fitted_again_from_a_rough_curve(response, arguments):
    result = fitted(response, 0, **arguments)
    assert result.converged
    assert largest_error(result) < 1
    assert "far from the data" not in " ".join(str(result.summary()).split())


def test_an_absorbed_mean_is_reported(monkeypatch):
    monkeypatch.setattr(alternation, "_FAR_FROM_DATA", np.inf)
    absorbed = fitted("y", 0)
    assert largest_error(absorbed) > 1.5
    for report in absorbed.summary(), absorbed.table():
        assert "far from the data" in " ".join(str(report).split())
