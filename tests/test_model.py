import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmcm
from tests.samples import assert_same_fit, build, fit


def test_names_and_criteria(data):
    result = fit(data, "y ~ x", "arma11")
    assert list(result.params.index) == [
        "mean.Intercept", "mean.x", "variance.Intercept", "variance.t",
        "dependence.gamma", "dependence.rho",
    ]  # fmt: skip
    assert list(result.variance_params.index) == ["Intercept", "t"]
    assert_allclose(result.aic, -2 * result.llf + 12)
    assert_allclose(result.bic, -2 * result.llf + 6 * np.log(60))
    assert_allclose(
        result.llf_no_constant, result.llf + len(data) * np.log(2 * np.pi) / 2
    )
    assert_allclose(
        result.bic_per_subject, (-2 * result.llf_no_constant + 6 * np.log(60)) / 60
    )
    assert_allclose(result.fittedvalues + result.resid, data.y)


def test_from_arrays(data):
    expected = fit(data, "y ~ x")
    lags = np.concatenate(
        [
            [a - b for j, a in enumerate(t) for b in t[:j]]
            for t in data.groupby("id").t.agg(list)
        ]
    )
    data = data.sample(frac=1, random_state=0)
    exog, variance = (
        np.column_stack([np.ones(len(data)), data[name]]) for name in "xt"
    )
    keys = {"groups": data.id.to_numpy(), "time": data.t.to_numpy()}
    for dependence in ("lag", np.column_stack([np.ones(len(lags)), lags])):
        result = jmcm.JointModel(
            data.y.to_numpy(), exog, variance, dependence, **keys
        ).fit()
        assert_same_fit(result, expected)
        assert_allclose(result.predict(exog[:3]), expected.predict(data[:3]))
    assert list(result.mean_params.index) == ["const", "x1"]
    with pytest.raises(ValueError, match=f"make {len(lags)} pairs"):
        jmcm.JointModel(data.y, exog, variance, np.ones((3, 1)), **keys)


def test_from_pandas_objects(data):
    exog = data[["x", "t"]].assign(const=1)
    result = jmcm.JointModel(
        data.y, exog[::-1], groups=data.id, time=data.t, structure="ar1"
    ).fit()
    assert_allclose(result.llf, fit(data, "y ~ x + t", "ar1", variance="1").llf)
    assert_allclose(result.predict(exog), result.fittedvalues)


@pytest.mark.slow
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "np.log(y) ~ spline(t) + center(x) + C(arm, Sum) + bs(x^2, df=3)"},
        {
            "formula": "y ~ ps(t, by=arm, k=5)",
            "dependence": "ss(lag, mid)",
            "link": "log",
        },
        {"formula": "y ~ x + kernel(t, bandwidth=1)"},
        {"formula": "y ~ x", "variance": "kernel(t)", "structure": "ar1"},
    ],
)
def test_copies_fit_and_predict(data, model, clone):
    result = fit(data, **model)
    twin = clone(result)
    pd.testing.assert_frame_equal(
        twin.get_prediction(data.tail()).summary_frame(),
        result.get_prediction(data.tail()).summary_frame(),
    )
    assert twin.summary().as_text() == result.summary().as_text()
    assert_same_fit(clone(result.model).fit(), result)


def test_only_the_names_in_use_are_kept(data):
    unused, degree = (lambda: None), 2  # noqa: F841
    model = jmcm.joint_model(
        "y ~ poly(t, degree)", data.assign(secret="hidden"), groups="id", time="t"
    )
    assert b"hidden" not in pickle.dumps(model)


def test_a_function_that_cannot_be_pickled_is_named(data):
    def twice(x):
        return 2 * x

    result = jmcm.joint_model("y ~ twice(x)", data, groups="id", time="t").fit()
    assert_allclose(copy.deepcopy(result).predict(data), result.fittedvalues)
    with pytest.raises(pickle.PicklingError, match="uses 'twice'"):
        pickle.dumps(result)


def test_a_model_without_a_response_only_simulates(data):
    model = build(data.drop(columns="y"), "~ x", "ar1")
    truth = dict(zip(model.param_names, [1, 2, 0, 0.1, 0.5], strict=True))
    result = fit(data.assign(y=model.simulate(truth, rng=0)), "y ~ x", "ar1")
    assert (np.abs(result.params - pd.Series(truth)) < 3 * result.bse).all()
    with pytest.raises(ValueError, match="no response"):
        model.fit()


def test_import_is_light():
    heavy = {"matplotlib", "dask", "joblib", "tqdm", "pooch"}
    code = f"import jmcm, sys; print({heavy} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).strip()
        == "set()"
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_an_unfitted_family_evaluates_its_copula(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(100).repeat(3), "t": np.tile([0, 1, 2], 100)})
    data["y"] = rng.poisson(np.exp(rng.normal(0, 0.6, 100)).repeat(3))
    data["y"] = data["y"].clip(upper=1 if family == "binomial" else None)
    keys = {"groups": "id", "time": "t", "structure": "exchangeable"}
    model = jmcm.joint_model("y ~ t", data, family=family, **keys)
    fit = model.fit("ml")
    # An exchangeable copula is a single integral over the subject's shared part.
    mean, rho = fit.fittedvalues, fit.params["dependence.rho"]
    margin = stats.poisson(mean) if family == "poisson" else stats.bernoulli(mean)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    upper, lower = (
        stats.norm.cdf(
            stats.norm.ppf(margin.cdf(y)), nodes[:, None] * rho**0.5, (1 - rho) ** 0.5
        )
        for y in (data["y"], data["y"] - 1)
    )
    exact = np.log(
        weights @ (upper - lower).reshape(60, 100, 3).prod(axis=2) / weights.sum()
    )
    assert model.loglike(fit.params) == pytest.approx(exact.sum(), abs=0.02)
    assert model.score(fit.params).shape == (3,)
    assert model.information(fit.params).shape == (3, 3)
    assert model.simulate(fit.params, rng=0).equals(fit.simulate(rng=0))
