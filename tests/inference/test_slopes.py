"""Slopes of marginal means, against derivatives that are worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.samples import trial, trial_model

DATA = trial(60).assign(u=lambda d: np.exp(3 * d.x).mask(d.id == 0, 2e4))


def slope(term, name, value):
    result = trial_model(f"full ~ arm + {term}", DATA).fit(cov_type="naive")
    means = result.marginal_means("arm", slope=name, at={name: value})
    return result, means.estimate.iloc[0]


@pytest.mark.parametrize("value", [1e-5, 0.04, 3.0, 2e4])
@pytest.mark.parametrize(
    ("term", "derivative"),
    [
        ("log(u)", lambda u: 1 / u),
        ("sqrt(u)", lambda u: 0.5 / u**0.5),
        ("I(1 / (u + 0.01))", lambda u: -1 / (u + 0.01) ** 2),
    ],
)
def test_a_skewed_variable(term, derivative, value):
    result, found = slope(term, "u", value)
    assert_allclose(found, result.mean_params.iloc[-1] * derivative(value), rtol=1e-4)


@pytest.mark.parametrize("value", [0, 1.5, 3])
def test_a_patsy_spline_up_to_its_ends(value):
    cubic = np.polynomial.Polynomial(
        slope("t + I(t**2) + I(t**3)", "t", 1)[0].mean_params.drop("arm[T.drug]")
    )
    assert_allclose(
        slope("bs(t, df=3)", "t", value)[1], cubic.deriv()(value), rtol=1e-5
    )


@pytest.mark.parametrize(
    "term", ["I(t >= 1)", "pmax(t, 1)", "abs(t - 1)", "floor(t / 2 + 0.5)"]
)
def test_a_step_or_a_corner_has_no_slope(term):
    with pytest.raises(ValueError, match="no slope at t = 1"):
        slope(term, "t", 1)
    result, found = slope(term, "t", 1 + 1e-6)
    is_flat = term.startswith(("I", "floor"))
    assert_allclose(found, 0 if is_flat else result.mean_params.iloc[-1], atol=1e-6)


def test_an_infinite_slope_is_refused():
    with pytest.raises(ValueError, match="no slope at t = 0"):
        slope("sqrt(t)", "t", 0)
