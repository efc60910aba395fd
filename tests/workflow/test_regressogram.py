import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import FORMULA_STRUCTURES, balanced, fit, irregular

KEYS = {"groups": "id", "time": "t"}


def test_cattle_sample_values(cattle_a):
    keys = {"groups": "id", "time": "day"}
    found = jmcm.regressogram(cattle_a, "weight", **keys)
    assert found.is_exact
    assert_allclose(
        found.variance.log_variance.iloc[[0, -1]], [4.659, 2.242], atol=5e-4
    )
    correlations = jmcm.regressogram(
        cattle_a, "weight", structure="ar1", **keys
    ).dependence
    assert_allclose(correlations.query("lag == 133").value, 0.4785, atol=5e-5)


@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_balanced_values_are_those_of_the_saturated_model(structure):
    data = balanced(size=4)
    found = jmcm.regressogram(data, "log(y + 9)", structure=structure, **KEYS)
    result = fit(
        data, "log(y + 9) ~ C(t)", structure, variance="C(t)", dependence="pair"
    )
    assert_allclose(
        found.dependence.value, result.predict(component="dependence").loc[0], atol=1e-5
    )


def test_missing_visits_recover_the_complete_covariance():
    full = balanced(1500, size=4)
    found = jmcm.regressogram(full.sample(frac=0.7, random_state=0), "y", **KEYS)
    assert not found.is_exact
    assert_allclose(
        found.covariance, jmcm.regressogram(full, "y", **KEYS).covariance, atol=0.15
    )


def test_irregular_times_are_binned():
    data = irregular(1500).eval("e = y - 0.5 * x - 0.3 * (id % 3)")
    found = jmcm.regressogram(data, "e", structure="ar1", bins=6, **KEYS)
    assert_allclose(found.variance.log_variance, 0.2 * found.variance.time, atol=0.15)
    assert np.abs(found.dependence.value - 0.8 * 0.7**found.dependence.lag).max() < 0.12


def test_monotone_dropout_gives_andersons_closed_form():
    data = balanced(5000, size=2)
    first, second = data.y.to_numpy().reshape(-1, 2).T
    stays = first < np.quantile(first, 0.7)
    slope, intercept = np.polyfit(first[stays], second[stays], 1)
    left = np.var(second[stays] - intercept - slope * first[stays])
    expected = first.var() * np.outer([1, slope], [1, slope]) + np.diag([0, left])
    seen = data[(data.t == 0) | stays[data.id]]
    # The one imaginary subject that keeps the matrix definite moves it by a few parts in n.
    assert_allclose(
        jmcm.regressogram(seen, "y", **KEYS).covariance, expected, rtol=2e-3
    )
