import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import assert_same_fit, fit


def test_cattle_as_in_r_jmcm(cattle_a):
    """R jmcm 0.2.4, which misses this maximum when time is in days."""
    for time in ("I(day/14 + 1)", "day"):
        result = jmcm.jmcm(
            f"weight | id | {time} ~ 1 | 1",
            cattle_a,
            triple=(8, 3, 4),
            cov_method="mcd",
        )
        assert_allclose(result.llf_no_constant, -771.0007, atol=1e-4)
        assert_allclose(result.bic_per_subject, 53.44076, atol=1e-5)


def test_covariates_follow_the_raw_powers(data):
    data["time"] = data.x**2
    result = jmcm.jmcm("log(y) | id | I(t) ~ x + time | x", data, (2, 1, 0), "hpc")
    expected = fit(
        data, "log(y) ~ t + I(t^2) + x + time", "hpc", variance="t + x", dependence="1"
    )
    assert_same_fit(result, expected)


def test_a_formula_of_another_form(data):
    with pytest.raises(ValueError, match="must read"):
        jmcm.jmcm("y ~ x", data)
