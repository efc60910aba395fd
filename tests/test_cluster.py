"""Fits on a Dask cluster of two processes on loopback."""

import pickle

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import jmcm
from jmcm.solvers.problem import Problem
from tests.samples import assert_same_fit, build, fit, irregular, with_gaps

MODEL = {
    "formula": "y ~ spline(t) + poly(x, 2) + site",
    "dependence": "poly(lag, 2) + arm",
}


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def data():
    frame = irregular(120)
    frame.loc[7, "x"] = np.nan
    return frame.assign(site=np.where(frame.id < 30, "north", "south"))  # by partition


def assert_same_on_cluster(result, expected):
    assert_same_fit(result, expected, rtol=1e-7)
    assert list(result.params.index) == list(expected.params.index)


@pytest.mark.slow_except("model3-options3")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL | {"structure": "hpc"}, {"cov_type": "bias_reduced"}),
        (
            MODEL,
            {"method": "gee", "variance_working": "ar1", "variance_working_corr": 0.3},
        ),
        ({"structure": "ar1"}, {"method": "reml", "cov_type": "naive"}),
        ({"structure": "independence", "random": "1", "dist": "t", "nu": 5}, {}),
    ],
)
def test_subjects_spread_over_partitions(client, data, model, options):
    remote = dd.from_pandas(data.sample(frac=1, random_state=0), 3, sort=False)
    result, expected = (
        build(frame, **model).fit(**options) for frame in (remote, data)
    )
    assert_same_on_cluster(result, expected)
    assert_allclose(result.predict(data), expected.predict(data), atol=1e-6)
    # check() needs the residuals, so its note is missing on a cluster.
    text = expected.summary().as_text().partition("The covariance model fits badly")[0]
    assert result.summary().as_text().strip() == text.strip()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"variance": "dose + arm", "dependence": "step", "schedule": True},
        {"structure": "unstructured", "dependence": "site"},
    ],
)
def test_a_schedule_of_named_visits(client, model):
    data = with_gaps(90).query("id >= 45 or t < 5")  # one partition lacks a visit
    data = data.assign(
        dose=data.t**2, site=data.id % 2, t=(4 * data.t).map("WEEK {:.0f}".format)
    )
    result, expected = (
        build(frame, "y ~ t + arm", **model).fit("reml", cov_type="naive")
        for frame in (dd.from_pandas(data.set_index("id"), 2), data)
    )
    assert_same_on_cluster(result, expected)
    means = (
        r.marginal_means("arm", by="t").summary_frame() for r in (result, expected)
    )
    assert_allclose(*means, rtol=1e-5, atol=1e-9)
    at = {"arm": "a", "site": 1}
    assert_allclose(result.covariance(at=at), expected.covariance(at=at), atol=1e-6)


@pytest.mark.slow
def test_whole_subjects_dates_and_an_empty_partition(client, data):
    data["t"] = pd.Timestamp(2020, 1, 1) + pd.to_timedelta(
        data.t + data.id / 50, unit="D"
    )
    remote = dd.from_pandas(data.set_index("id"), 4)
    remote, data = remote.query("id < 80"), data[data.id < 80]
    model = MODEL | {"dependence": None}
    assert_same_on_cluster(fit(remote, **model), fit(data, **model))


@pytest.mark.slow
def test_what_needs_the_rows_says_so(client, data):
    remote = dd.from_pandas(data, 2)
    result = fit(remote, "y ~ x", "independence")
    for use in (
        lambda: result.resid,
        lambda: result.covariance(1),
        lambda: result.bootstrap(2),
        lambda: pickle.dumps(result),
        result.plot,
        lambda: build(remote, "y ~ ps(t)"),
        lambda: build(remote, "y ~ kernel(t)"),
    ):
        with pytest.raises(ValueError, match="needs the rows in memory"):
            use()
    with pytest.raises(ValueError, match="in each partition"):
        build(remote, "y ~ I(x - x.mean())")


@pytest.mark.slow
def test_many_fits_through_joblib(client, data):
    result = fit(data)

    def run():
        degrees = {
            "mean_degrees": [1, 2],
            "variance_degrees": [0],
            "dependence_degrees": [1],
        }
        return [
            *result.bootstrap(4, rng=0).bse,
            jmcm.cross_validate(result, 3, rng=0).llf,
            *jmcm.select("y ~ x", data, groups="id", time="t", **degrees).table.bic,
        ]

    with joblib.parallel_config(backend="dask"):
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        remote = run()
        assert (
            client.run(lambda dask_worker: dask_worker.state.executed_count) != before
        )
    assert_allclose(remote, run(), rtol=1e-10)


@pytest.mark.slow
def test_a_worker_is_lost_mid_fit(client, data, monkeypatch):
    expected = fit(data, **MODEL)
    model = build(
        dd.from_pandas(data.sample(frac=1, random_state=0), 4, sort=False), **MODEL
    )
    total, calls = Problem.total, []

    def total_with_a_loss(*args):
        calls.append(None)
        if len(calls) == 6:
            holdings = client.has_what()
            victim = max(holdings, key=lambda worker: len(holdings[worker]))
            client.restart_workers([victim])
            assert victim not in client.has_what()
        return total(*args)

    monkeypatch.setattr(Problem, "total", total_with_a_loss)
    assert_same_on_cluster(model.fit(), expected)
    assert len(calls) > 6


@pytest.mark.slow
def test_groups_of_several_columns(client, data):
    data["patient"] = data.id.where(data.id < 30, data.id - 30)
    remote = dd.from_pandas(data.sample(frac=1, random_state=0), 3, sort=False)
    model = {"formula": "y ~ I(x > 0 & t > 1)", "structure": "exchangeable"}
    assert_same_on_cluster(
        fit(remote, groups=["site", "patient"], **model), fit(data, **model)
    )


@pytest.mark.slow
def test_a_fit_saves_without_its_rows(client, data, tmp_path):
    result = fit(dd.from_pandas(data, 2), "y ~ x + site", "ar1")
    with pytest.raises(ValueError, match="data=False"):
        result.save(tmp_path / "fit")
    result.save(tmp_path / "fit", data=False)
    assert jmcm.load(tmp_path / "fit").summary().as_text() == result.summary().as_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "I(y > 5.5) ~ x", "family": "binomial", "clusters": "ward"},
        {"formula": "y ~ x + (1 | ward)"},
    ],
)
def test_a_family_and_clusters(client, data, model):
    data["ward"] = data.id % 15
    remote = dd.from_pandas(data.sample(frac=1, random_state=0), 2, sort=False)
    found, expected = (
        fit(d, structure="exchangeable", **model) for d in (remote, data)
    )
    assert_allclose(
        [*found.params, *found.bse],
        [*expected.params, *expected.bse],
        rtol=1e-5,
        atol=1e-7,
    )
