"""Marginal means of several responses, which are never averaged over the responses."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.responses.by_hand import LABELS, TIMES, long_data
from tests.responses.test_prediction import KEYS, PAIRS, WIDE, fit

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)
DATA = WIDE.assign(a=np.exp(WIDE.a), b=WIDE.b + 10, c=(WIDE.c + 10) ** 2)
USED = DATA.dropna(subset=LABELS, how="all")
NAMES = ["log(a)", "b", "sqrt(c)"]


@cache
def transformed():
    formula = "mvbind(log(a), b, sqrt(c)) ~ t * arm + dose"
    return jmcm.joint_model(formula, DATA, structure="ar1", **KEYS).fit()


def test_means_are_by_response_at_the_mean_of_the_visits():
    result = transformed()
    found = result.marginal_means("arm")
    rows = {"arm": ["x", "y"], "t": USED.t.mean(), "dose": USED.dose.mean()}
    expected = result.get_prediction(rows)
    assert found.estimate.index.tolist() == [(r, arm) for r in NAMES for arm in "xy"]
    assert_allclose(found.estimate, expected.predicted_mean.T.stack())
    assert_allclose(found.bse, expected.se_mean.T.stack())
    chosen = result.marginal_means("arm", at={"response": "b"})
    assert_allclose(chosen.estimate, found.estimate["b"])
    inner = result.marginal_means("arm", by=["t", "response"])
    assert inner.estimate.index.names == ["t", "response", "arm"]
    shares = USED.arm.value_counts(normalize=True).sort_index()
    overall = result.marginal_means("response", weights="proportional")
    assert_allclose(overall.estimate, shares @ expected.predicted_mean.to_numpy())


def test_contrasts_and_slopes_are_the_coefficients():
    result = transformed()
    contrasts = result.marginal_means("arm", at={"t": 0}).contrast()
    names = [f"mean.response[{label}]:arm[T.y]" for label in NAMES]
    assert_allclose(contrasts.estimate, result.params[names])
    assert_allclose(contrasts.bse, result.bse[names])
    slopes = result.marginal_means("arm", slope="t").contrast()
    names = [f"mean.response[{label}]:t:arm[T.y]" for label in NAMES]
    assert_allclose(slopes.estimate, result.params[names], rtol=1e-6)


def test_each_response_has_its_own_transform_undone():
    means = transformed().marginal_means("arm")
    linear, back = means.summary_frame(), means.response_scale()
    for column in ("estimate", "ci_lower", "ci_upper"):
        own = linear[column]
        expected = [*np.exp(own["log(a)"]), *own["b"], *own["sqrt(c)"] ** 2]
        assert_allclose(back.summary_frame()[column], expected)
    assert_allclose(back.bse["log(a)"], back.estimate["log(a)"] * means.bse["log(a)"])
    assert "log(a)" not in str(back)
    values = back.estimate.to_numpy().reshape(3, 2)
    assert_allclose(back.contrast().estimate, values[:, 1] - values[:, 0])
    ratios = means.contrast().response_scale(measure="ratio")
    assert_allclose(ratios.estimate, values[:, 1] / values[:, 0])
    with pytest.raises(ValueError, match=r"scale of sqrt\(c\) has no counterpart"):
        means.contrast().response_scale()


def test_only_the_contrast_of_a_logarithm_becomes_a_ratio():
    at = {"response": ["log(a)", "b"]}
    contrasts = transformed().marginal_means("arm", at=at).contrast()
    back = contrasts.response_scale()
    first, second = contrasts.estimate
    assert_allclose(back.estimate, [np.exp(first), second])
    lines = [line.split()[:4] for line in str(back).splitlines()]
    assert ["a", "y", "/", "x"] in lines
    assert ["b", "y", "-", "x"] in lines
    nulls = [ax.lines[-1].get_ydata()[0] for ax in back.plot().axes]
    assert nulls == [1, 0]
    between = transformed().marginal_means("response", at=at).contrast()
    with pytest.raises(ValueError, match="different transforms"):
        between.response_scale()


@pytest.mark.parametrize(
    "formula", ["log(y) ~ arm + base", "log(y) ~ param * (arm + base)"]
)
def test_a_baseline_is_held_at_each_responses_own_mean(formula, tmp_path):
    long = long_data(WIDE).dropna(subset="y")
    shift = 100 * long.param.map(LABELS.index)
    long = long.assign(y=np.exp(long.y), base=shift + np.cos(long.id + shift))
    result = jmcm.joint_model(
        formula, long, responses="param", structure="ar1", variance="base", **KEYS
    ).fit()
    rows = long.groupby("param").base.mean().reset_index().assign(arm="x", t=0.0)
    for by in (None, "param", "response"):
        found = result.marginal_means("arm", by=by).response_scale()
        assert_allclose(found.estimate[::2], np.exp(result.predict(rows)))
    sd = result.marginal_means("param", component="sd")
    assert_allclose(sd.estimate, result.predict(rows, component="sd"))
    assert "base at its mean for the response" in str(sd)
    between = result.marginal_means("param").contrast()
    assert_allclose(between.response_scale().estimate, np.exp(between.estimate))
    result.save(tmp_path / "fit.jmcm", data=False)
    again = jmcm.load(tmp_path / "fit.jmcm").marginal_means("arm").response_scale()
    assert_allclose(again.estimate, found.estimate)


@pytest.mark.parametrize("structure", ["ar1", "unstructured", "mcd"])
def test_totals_are_by_response_and_by_pair(structure):
    result = fit(structure)
    sd = result.marginal_means("t", component="sd")
    assert_allclose(sd.estimate, result.predict({"t": TIMES}, component="sd").T.stack())
    assert len(sd.plot().axes) == 3
    lags = [0.0, 1.0, 3.0]
    found = result.marginal_means(
        "lag", at={"lag": lags, "t": 0.0}, component="correlation"
    )
    expected = result.predict({"t": 0.0, "lag": lags}, component="correlation")
    assert_allclose(found.estimate, expected.T.stack())
    assert len(found.plot().axes) == 1
    at = {"response": ["a -> b", "b -> a"], "t": 0.0, "lag": 1.0}
    lead = result.marginal_means("response", at=at, component="correlation").contrast()
    difference = expected.loc[1, "b -> a"] - expected.loc[1, "a -> b"]
    assert_allclose(lead.estimate, difference, atol=1e-12)
    together = result.marginal_means("response", at={"lag": 0}, component="correlation")
    each = result.predict({"t": TIMES, "lag": 0}, component="correlation")["a -> c"]
    assert_allclose(together.estimate["a -> c"], np.tanh(np.arctanh(each).mean()))


def test_the_variance_and_the_dependence_have_means_too():
    result = fit("mcd")
    found = result.marginal_means("response", component="dependence")
    names = [f"dependence.response[{pair}]" for pair in PAIRS]
    assert_allclose(found.estimate, result.params[names])
    assert_allclose(found.bse, result.bse[names])
    variance = result.marginal_means("response", component="variance").response_scale()
    assert_allclose(
        variance.estimate, result.predict({"t": 1}, component="variance").iloc[0]
    )
    by_lag = fit("ar1").marginal_means(
        "lag", at={"lag": [1, 2]}, component="dependence"
    )
    expected = fit("ar1").predict({"lag": [1, 2]}, component="dependence")
    assert_allclose(by_lag.estimate, expected.T.stack())
