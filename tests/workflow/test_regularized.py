"""Selection of terms, crossed with every kind of model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm.exceptions import FitError
from tests import combinations

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)

_RNG = np.random.default_rng(0)
DATA = combinations.DATA.assign(
    noise=lambda d: _RNG.normal(size=len(d)),
    trait=lambda d: np.sin(d["id"]),
    kind=lambda d: np.array(["a", "b", "c"])[d["id"] % 3],
    grade=lambda d: np.digitize(d["level"], d["level"].quantile([0.3, 0.7])),
)


def model(formula="level ~ t + noise", data=DATA, **arguments):
    return jmcm.joint_model(formula, data, **{"groups": "id", "time": "t"} | arguments)


def assert_is_consistent(result, tmp_path, data=DATA):
    """The zeros, the path, the refit, its call and its file all describe one model."""
    refit = result.refit()
    (row,) = result.path[result.path["alpha"] == result.alpha].to_dict("records")
    assert list(row["selected"]) == result.selected
    assert_allclose([row["edf"], row["llf"]], [refit.edf, refit.llf], atol=0.05)
    assert set(result.params.index[result.params != 0]) <= set(refit.params.index)
    again = eval(result.call, {"jmcm": jmcm, "data": data})
    assert again.nobs == refit.nobs
    assert_allclose(again.params, refit.params, rtol=1e-6, atol=1e-9)
    refit.save(tmp_path / "refit.jmcm")
    assert (
        "ignore the selection"
        in jmcm.load(tmp_path / "refit.jmcm").summary().as_latex()
    )
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())


@pytest.mark.parametrize(
    "kind",
    [
        kind
        if kind in ("normal", "GEE")
        else pytest.param(kind, marks=pytest.mark.slow)
        for kind in combinations.RESPONSES
        if kind
        != "several"  # whose refusal is tested with the other refusals of its kind
    ],
)
def test_every_kind_of_model(kind, tmp_path):
    response, arguments = combinations.RESPONSES[kind]
    result = model(f"{response} ~ t + noise", **arguments).fit_regularized()
    assert_is_consistent(result, tmp_path)


@pytest.mark.parametrize(
    "arguments",
    [
        *(
            {"structure": name, "variance": "dose"}
            for name in ("ma", "acd", "hpc", "pac", "gzt")
        ),
        *({"structure": name} for name in ("independence", "ar1", "unstructured")),
        *(
            {key: value for key, value in changes.items() if key != "mean"}
            for _, changes in combinations.FEATURES.values()
        ),
        {"formula": "level ~ noise + offset(dose / 9)", "clusters": "site"},
        {"formula": "level ~ ps(dose, k=4) + noise + t"},
        {"formula": "level ~ dose + spline(dose, knots=0) + t"},
        {"formula": "level ~ t + I(2 * t) + noise", "aliased": "drop"},
        {"formula": "grade ~ t + noise + (1 | id)", "family": "ordinal"},
    ],
    ids=str,
)
def test_every_structure_and_feature(arguments, tmp_path):
    arguments = {"formula": "level ~ t + trait"} | arguments
    assert_is_consistent(model(**arguments).fit_regularized("scad"), tmp_path)


def test_the_best_refit_decides():
    result = model("level ~ t + noise + kind + arm", variance="dose").fit_regularized()
    assert_allclose(result.refit().bic, result.path["bic"].min(), atol=1e-5)
    assert result.path["n_selected"].iloc[[0, -1]].tolist() == [0, 6]
    by_aic = model("level ~ t + noise + kind + arm").fit_regularized(by="aic", n_jobs=1)
    assert_allclose(by_aic.refit().aic, by_aic.path["aic"].min(), atol=1e-5)


@pytest.mark.parametrize("method", ["ml", "gee"])
def test_the_ends_of_the_path(method):
    full = model(variance="dose")
    unpenalized = full.fit_regularized(alpha=0, method=method)
    assert_allclose(unpenalized.params, full.fit(method).params, atol=1e-6)
    empty = full.fit_regularized(alpha=1e6, method=method, keep="mean.t")
    assert empty.selected == []
    assert list(empty.refit().params.index) == list(
        empty.params.index[empty.params != 0]
    )
    assert "mean.t" in empty.refit().params


def test_every_candidate_has_the_same_rows(tmp_path):
    data = DATA.assign(noise=DATA["noise"].mask(np.arange(len(DATA)) % 7 == 0))
    result = model(data=data).fit_regularized(alpha=1e6, keep=["mean.t"])
    assert result.refit().nobs == data["noise"].count()
    assert np.isfinite(result.refit().predict(pd.DataFrame({"t": [1.0]}))).all()
    assert_is_consistent(result, tmp_path, data)


def test_an_interaction_keeps_its_main_effects():
    data = DATA.assign(level=DATA["level"] + 3 * DATA["noise"] * (DATA["t"] - 1))
    result = model("level ~ I(t - 1) * noise", data).fit_regularized(alpha=0.5)
    assert "mean.I(t - 1):noise" in result.selected
    assert result.params["mean.noise"] == 0
    assert "mean.noise" in result.refit().params
    assert "parts of interactions" in str(result.summary())


def test_with_its_main_effects_kept_an_interaction_has_no_origin():
    keep = ["mean.t", "mean.kind"]
    paths = [
        model("level ~ t * kind + noise", DATA.assign(t=DATA.t + shift))
        .fit_regularized(keep=keep)
        .path
        for shift in (0, 2000)
    ]
    assert paths[0]["selected"].tolist() == paths[1]["selected"].tolist()
    summary = (
        model("level ~ t * kind + noise").fit_regularized(keep="mean.kind:t").summary()
    )
    assert "in the model too: mean.t:kind" in str(summary)
    assert "With an interaction" in str(summary)


def test_a_refit_far_from_the_full_model_reaches_the_usual_maximum():
    rng = np.random.default_rng(1)
    walk = rng.normal(size=(60, 10)).cumsum(axis=1)
    data = pd.DataFrame({"id": np.repeat(range(60), 10), "t": np.tile(range(10), 60)})
    data["y"] = 20 + 7 * data.t + walk.ravel()
    full = model("y ~ t", data, variance="t", dependence="lag")
    empty = model("y ~ 1", data, variance="1", dependence="1").fit()
    assert_allclose(full.fit_regularized().path["llf"][0], empty.llf, atol=1e-3)


def test_what_stands_for_the_intercept_is_not_penalized():
    result = model("level ~ 0 + kind + noise").fit_regularized(alpha=1e6)
    assert len(result.refit().mean_params) == 3
    exog = np.column_stack([np.ones(len(DATA)), DATA["noise"]])
    arrays = jmcm.JointModel(DATA["level"], exog, groups=DATA["id"], time=DATA["t"])
    result = arrays.fit_regularized(alpha=1e6)
    assert (len(result.refit().mean_params), result.call) == (1, None)


def test_the_figure_draws_the_path():
    result = model().fit_regularized()
    upper, lower = result.plot_path().axes
    named = [each.get_text() for each in upper.get_legend().texts]
    assert named[: len(result.selected)] == result.selected
    assert "mean.noise (not selected)" in named
    assert_allclose(lower.lines[0].get_ydata(), result.path["bic"][:-1])
    assert "ignore the selection" in result.refit().table().as_markdown()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("level ~ 1", {}, "nothing to penalize"),
        ("level ~ t", {"keep": ["mean.t"]}, "nothing to penalize"),
        ("level ~ t", {"keep": ["t"]}, "mean.t"),
        ("level ~ t", {"alpha": -1}, "alpha"),
        ("level ~ t", {"alpha": np.nan}, "alpha"),
        ("level ~ t", {"penalty": "ridge"}, "ridge"),
        ("level ~ t", {"by": "cv"}, "cv"),
        ("level ~ t", {"cov_type": "hc3"}, "hc3"),
        ("level ~ t", {"method": "REML"}, "different means"),
        ("level ~ noise + kernel(t)", {}, "kernel"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        model(formula, structure="independence").fit_regularized(**options)


def test_a_full_model_that_cannot_be_fitted_is_refused():
    few = model(
        "level ~ t + noise + dose + I(dose ** 2) + I(t ** 2) + I(noise ** 2)",
        clusters="arm",
    )
    with pytest.raises(FitError, match="fewer or simpler terms"):
        few.fit_regularized(method="gee")


def test_saving_advises_the_refit(tmp_path):
    with pytest.raises(ValueError, match=r"refit\(\)\.save"):
        model().fit_regularized(alpha=1).save(tmp_path / "selection.jmcm")
