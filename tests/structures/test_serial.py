"""The Kalman filter's factors equal the dense ones."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jmcm
from jmcm.core import panel
from tests import dense
from tests.samples import STRUCTURES, assert_same_fit, build, irregular

SERIAL = STRUCTURES[-5:]
DATA = irregular(45, most=9).assign(w=lambda d: np.exp(d.x / 2))
DATA["y"] += np.sin(DATA.id) + 0.3 * DATA.t * np.cos(3 * DATA.id)


def both_ways(monkeypatch, function):
    expected = function()
    monkeypatch.setattr(panel, "_LONG", 0)
    monkeypatch.setattr(panel, "_SERIAL_COST", 0)
    return function(), expected


@pytest.mark.parametrize("structure", SERIAL)
def test_likelihood_score_and_information(monkeypatch, structure):
    params = np.append(dense.some_params(structure), [1.2, 0.3, -0.4, 5])

    def evaluate():
        model = build(DATA, "y ~ x + (t | id)", structure, weights="w", dist="t")
        is_series = (
            model._compiled.design.panels.only("").batches[0].grid.series is not None
        )
        return (
            is_series,
            model.loglike(params),
            model.score(params),
            model.information(params),
        )

    (is_series, *found), (was_series, *expected) = both_ways(monkeypatch, evaluate)
    assert is_series and not was_series
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-9)


@pytest.mark.slow_except("model4-options4")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (
            {"structure": "ar1", "random": "1"},
            {"method": "reml", "cov_type": "kenward_roger"},
        ),
        ({"structure": "arma11", "weights": "w"}, {"cov_type": "bias_reduced"}),
        ({"structure": "exchangeable", "dependence": "arm"}, {"method": "reml"}),
        ({"structure": "independence", "random": "t", "variance": "ps(t)"}, {}),
        ({"structure": "ar1", "dependence": "arm", "link": "log"}, {}),
    ],
)
def test_fits_and_all_that_follows(monkeypatch, model, options):
    def analyse():
        result, rows = build(DATA, **model).fit(**options), DATA[DATA.id == 3]
        forecast = result.get_prediction(rows[-1:], given=rows[:-1]).summary_frame()
        return result, [
            result.df_inference,
            result.test_terms().statistic,
            result.resid_normalized,
            result.covariance(3),
            result.simulate(rng=0),
            result.predict(component="dependence"),
            forecast,
            result.plot_diagnostics().axes[4].lines[0].get_data(),
        ]

    (result, found), (expected, wanted) = both_ways(monkeypatch, analyse)
    assert_same_fit(result, expected, rtol=1e-5)
    for one, other in zip(found, wanted, strict=True):
        assert_allclose(one, other, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_cross_validation_of_long_subjects_finds_the_dense_norm(monkeypatch):
    data = DATA[DATA.groupby("id").t.transform("size") > 2]

    def validate():
        model = build(data, structure="ar1", random="1", weights="w", dist="t")
        return jmcm.cross_validate(model, 3, rng=0).by_subject

    expected = validate()
    monkeypatch.setattr("jmcm.workflow.cross_validation._MOST_DENSE", 0)
    for found in both_ways(monkeypatch, validate):
        assert_allclose(found, expected, rtol=1e-5)


def test_a_subclass_with_another_correlation_stays_dense():
    class Gaussian(jmcm.structures.AR1):
        def at_lags(self, lags, params):
            return super().at_lags(lags**2, params)

    assert jmcm.structures.AR1().is_serial and not Gaussian().is_serial


@pytest.mark.slow
def test_a_series_beyond_the_dense_limit_needs_no_matrix():
    data = pd.DataFrame(
        {"id": np.repeat([0, 1], 6000), "t": np.tile(np.arange(6000.0), 2)}
    )
    tracemalloc.start()
    model = build(data, "~ 1", "ar1", variance="1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    data["y"] = model.simulate([0, 0, 0.7], rng=0)
    result = build(data, "y ~ 1", "ar1", variance="1").fit(
        cov_type="naive", start_params=[0, 0, 0.7]
    )
    rho, mean = result.params.iloc[-1], result.params.iloc[0]
    assert peak < 2**24 and abs(rho - 0.7) < 3 * result.bse.iloc[-1] < 0.03
    found = result.predict({"id": 0, "t": [6001.0]}, given=data)
    assert_allclose(found, mean + rho**2 * (data.y[5999] - mean))
    tracemalloc.start()
    lags, correlations = result.plot_diagnostics().axes[3].lines[1].get_data()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    resid = result.resid_normalized.to_numpy().reshape(2, -1)
    later, earlier = resid[:, 1:].ravel(), resid[:, :-1].ravel()
    cosine = later @ earlier / np.linalg.norm(later) / np.linalg.norm(earlier)
    assert peak < 2**26 and list(lags) == list(range(1, 21))
    assert_allclose(correlations[0], cosine)


def test_diagnostics_draw_distant_pairs_while_memory_allows(monkeypatch):
    noise = lfilter([1], [1, -0.7], np.random.default_rng(2).standard_normal(800))
    data = pd.DataFrame({"id": np.repeat([0, 1], 400), "t": np.tile(range(400), 2)})
    result = jmcm.joint_model(
        "y ~ 1", data.assign(y=noise), groups="id", time="t", structure="ar1"
    ).fit(cov_type="naive")

    def longest_lag():
        return result.plot_diagnostics().axes[3].lines[1].get_xdata().max()

    assert longest_lag() > 300
    monkeypatch.setattr("jmcm.core.memory.memory", lambda: 2**22)
    assert longest_lag() == 20
