from math import log  # noqa: F401  (a formula's log must not be this one)

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm.core.frequencies import Frequencies
from jmcm.formula.transforms.polynomial import Polynomial
from tests.samples import assert_same_fit, balanced, build, fit

KEYS = {"groups": "id", "time": "t"}


@pytest.mark.parametrize(
    "terms",
    [
        "x * arm + t",
        "0 + arm:x + arm",
        "C(arm, Sum):center(t) + standardize(x)",
        "C(arm, Treatment('b')) * I(x > 0)",
        "C(arm, levels=['c', 'a', 'b']) + bs(t, df=5):arm",
        "(x + t + arm) ** 2 + np.abs(x)",
        "arm:I(x > 0) + cr(t, df=3, constraints='center')",
    ],
)
def test_columns_are_patsys(data, terms):
    expected = patsy.dmatrix(terms, data, return_type="dataframe")
    pd.testing.assert_frame_equal(build(data, f"y ~ {terms}").exog, expected)


def test_poly_is_rs():
    """poly(c(1, 2, 4, 7, 7, 11), 3) in R 4.2."""
    x = np.array([1.0, 2, 4, 7, 7, 11])
    columns = Polynomial([Polynomial.observe(None, x, 3)])(x)
    assert_allclose(
        columns[[0, -1]],
        [
            [-0.520416500, 0.454914706, -0.464866065],
            [0.680544654, 0.579084973, 0.184773947],
        ],
        atol=1e-8,
    )


def test_poly_from_summaries_of_partitions():
    x = 2000 + np.random.default_rng(0).gamma(2, size=40_000)
    parts = [Polynomial.observe(None, part, 8) for part in np.split(np.sort(x), 2)]
    assert [len(frequencies) for frequencies, *_ in parts] == [10, 10]
    columns = Polynomial(parts)(x)
    assert_allclose(columns.T @ columns, np.eye(8), atol=1e-8)


def test_tally_quantiles_are_numpys():
    x, shares = np.random.default_rng(0).integers(0, 30, 101) / 7, np.linspace(0, 1, 14)
    merged = Frequencies.merge([Frequencies.of(x[:40]), Frequencies.of(x[40:])])
    assert_allclose(merged.quantiles(shares), np.quantile(x, shares))


def test_caret_is_a_power_and_degree_zero_adds_nothing(data):
    expected = fit(data, "y ~ poly(t, 2, raw=True)")
    assert_same_fit(
        fit(data, "y ~ t + I(2*t^2 - t^2) + poly(x, 0)", variance="~ t"), expected
    )


def test_the_callers_names(data):
    degree, knots, dose = 2, [1.0, 3.0], data.x.to_numpy() * 2  # noqa: F841
    data.loc[4, "y"] = np.nan

    def half(values):
        return values / 2

    formula = "log(y) ~ spline(t, knots=knots) + poly(half(dose), degree)"
    result = jmcm.joint_model(formula, data, **KEYS).fit()
    plain = "np.log(y) ~ spline(t, knots=[1, 3]) + poly(x, 2)"
    assert_same_fit(result, jmcm.joint_model(plain, data, **KEYS).fit())


def test_a_term_that_depends_on_other_rows_cannot_predict(data):
    for term in ("I(x - x.mean())", "I(x > np.median(x))", "I(x / max(x))"):
        result = fit(data, f"y ~ {term}")
        with pytest.raises(ValueError, match="depends on the other rows"):
            result.predict(data.head())
    result = fit(data, "y ~ center(x) + np.maximum(t, 2) + arm.isin(['a'])")
    assert_allclose(result.predict(data.head(1)), result.fittedvalues.head(1))


@pytest.mark.parametrize(
    "dependence",
    [
        "poly(lag, 2)",
        "spline(lag, knots=1)",
        "center(lag)",
        "I(lag - lag.mean())",
        "lag * arm",
    ],
)
def test_shared_patterns_weigh_as_their_subjects_do(dependence, monkeypatch):
    data = balanced(150, size=9)
    data = data[(data.id > 20) | (data.t < 3)]
    shared = fit(data, dependence=dependence)
    monkeypatch.setattr("jmcm.core.panel._WORTH_SHARING", 10**9)
    assert_same_fit(shared, fit(data, dependence=dependence))


def test_pair_variables(data):
    result = fit(
        data, dependence="lag + mid + step + later(x) + earlier(x^2) + I(arm == 'b')"
    )
    rows = data[data.id == 1].to_dict("records")
    expected = [
        [1, 1, a["t"] - b["t"], (a["t"] + b["t"]) / 2, j - k, a["x"], b["x"] ** 2]
        for j, a in enumerate(rows)
        for k, b in enumerate(rows[:j])
    ]
    found = result.predict(component="dependence").loc[1]
    assert_allclose(found, np.array(expected) @ result.dependence_params)


@pytest.mark.parametrize(("size", "n_params"), [(2, 1), (3, 2), (4, 3), (9, 4)])
def test_default_dependence_suits_the_lags(size, n_params):
    data = balanced(size=size)
    for t in (data.t, data.t.round(5), (data.t / 7).astype("float32")):
        assert (
            len(fit(data.assign(t=t), "y ~ 1", dependence=None).dependence_params)
            == n_params
        )


def test_lags_that_differ_by_rounding_are_one_level():
    assert len(fit(balanced(size=7), dependence="C(lag)").dependence_params) == 6


def test_spline_knots(data):
    def by_patsy(count):
        knots = np.quantile(data.t, np.arange(1, count + 1) / (count + 1)).tolist()
        return patsy.dmatrix(f"bs(t, knots={knots})", data)

    assert_allclose(build(data, "y ~ spline(t, knots=4)").exog, by_patsy(4), atol=1e-12)
    assert_allclose(
        build(data, "y ~ spline(t)").exog, by_patsy(int(len(data) ** 0.2)), atol=1e-12
    )


def test_spline_needs_no_help_to_be_identified(data):
    expected = fit(data, "y ~ spline(t)").fittedvalues
    for formula in ("y ~ 0 + spline(t)", "y ~ t + spline(t)"):
        assert_allclose(fit(data, formula).fittedvalues, expected, atol=1e-5)


@pytest.mark.parametrize("term", ["spline(t)", "ps(t)", "ss(t)"])
def test_splines_continue_along_their_tangent(data, term):
    end = data.t.max()
    curve = (
        fit(data, f"y ~ {term}")
        .predict({"t": end + np.array([-1e-6, 0, 1, 2])})
        .to_numpy()
    )
    assert_allclose(np.diff(curve)[1:], (curve[1] - curve[0]) / 1e-6, atol=1e-4)
