"""Weights and offsets: the known parts of a model."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jmcm
from tests import dense
from tests.samples import (
    ALL_STRUCTURES,
    assert_same_fit,
    balanced,
    build,
    fit,
    with_gaps,
)


def weighted(data):
    return data.assign(w=np.exp(data.x / 2))


class Weighted(dense.OnSchedule):
    def moments(self, params, subject):
        mean, covariance = super().moments(params, subject)
        scale = np.exp(-subject[1] / 4)
        return mean, covariance * np.outer(scale, scale)


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_likelihood_score_and_information_match_the_dense_formulas(structure):
    data = weighted(with_gaps(15))
    model = build(data, "y ~ x", structure, schedule=True, weights="w")
    expected, params = Weighted(data, structure), dense.some_params(structure)
    assert_allclose(model.loglike(params), expected.loglikes(params).sum(), rtol=1e-11)
    assert_allclose(
        model.score(params), expected.scores(params).sum(0), rtol=1e-5, atol=1e-5
    )
    assert_allclose(
        model.information(params), expected.informations(params).sum(0), atol=1e-5
    )


def test_independent_rows_give_weighted_least_squares(data):
    data = weighted(data)
    model = build(data, "y ~ x", "independence", variance="1", weights="w")
    expected = smf.wls("y ~ x", data, weights=data.w).fit()
    assert_allclose(model.fit().llf, expected.llf)
    assert_allclose(
        model.fit("reml", cov_type="naive").bse[:2], expected.bse, rtol=1e-6
    )
    arrays = jmcm.JointModel(
        data.y,
        model.exog,
        groups=data.id,
        time=data.t,
        structure="independence",
        weights=data.w,
    )
    assert_allclose(arrays.fit().llf, expected.llf)


@pytest.mark.parametrize("options", [{}, {"method": "gee", "variance_working": "ar1"}])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_subjects_weight_is_an_offset_of_the_variance(options, unit):
    # Two shared patterns.
    data = balanced(120).assign(w=lambda d: unit * (1 + d.id % 2))
    result, expected = (
        build(data, **model).fit(**options)
        for model in ({"weights": "w"}, {"variance": "t + offset(-log(w))"})
    )
    assert_same_fit(result, expected)
    rows = balanced(1).assign(w=5 * unit)
    assert_allclose(
        result.simulate(rows, rng=0), expected.simulate(rows, rng=0), rtol=1e-5
    )
    one, other = (
        r.get_prediction(rows[1:2], given=rows[:1]) for r in (result, expected)
    )
    assert_allclose(one.summary_frame(), other.summary_frame(), rtol=1e-5)


@pytest.mark.parametrize("mean", ["t", "ps(t)", "kernel(t, bandwidth=1)"])
def test_an_offset_of_the_mean_is_taken_off_the_response(data, mean):
    result = fit(data, f"y ~ {mean} + arm + offset(0.5 * x)")
    expected = fit(data, f"I(y - 0.5 * x) ~ {mean} + arm")
    assert_same_fit(result, expected, rtol=1e-3 if "ps" in mean else 1e-6)
    assert_allclose(
        result.predict(data), expected.predict(data) + 0.5 * data.x, atol=1e-3
    )
    assert_allclose(result.resid, expected.resid, atol=1e-3)


@pytest.mark.parametrize("structure", ["mcd", "hpc"])
def test_an_offset_is_a_coefficient_of_one(structure):
    data, model = with_gaps(), {"structure": structure, "schedule": True, "link": "log"}
    free = build(data, "y ~ x", **model)
    held = build(
        data,
        "y ~ offset(x / 10)",
        variance="offset(t / 5)",
        dependence="offset(-lag / 10)",
        **model,
    )
    params = [1.6, 0.1, 0.3, 0.2, 0.9, -0.1]
    assert_allclose(held.loglike(params[::2]), free.loglike(params))
    assert_allclose(held.score(params[::2]), free.score(params)[::2])
    result = held.fit()
    assert_allclose(held.loglike(result.params), result.llf)
    found = result.predict({"lag": [2]}, component="dependence")
    assert_allclose(found, result.params.iloc[-1] - 0.2)


def test_the_callers_own_offset_function_wins(data):
    def offset(x):
        return x + 1

    model = jmcm.joint_model("y ~ offset(x)", data, groups="id", time="t")
    assert "mean.offset(x)" in model.param_names


@pytest.mark.parametrize("bad", [0, -1, np.inf])
def test_a_bad_weight_is_named_and_a_missing_one_dropped(data, bad):
    data = weighted(data)
    data.loc[5, "w"] = np.nan
    assert fit(data, weights="w").n_dropped == 1
    data.loc[[7, 9], "w"] = bad
    with pytest.raises(ValueError, match="rows with index 7, 9"):
        build(data, weights="w")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"formula": "y ~ kernel(t)", "weights": "w"}, "cannot take weights"),
        ({"formula": "y ~ arm:offset(x)"}, "part of an interaction"),
        ({"formula": "y ~ log(offset(w))"}, "a term of its own"),
        ({"weights": "arm"}, "must be numbers"),
    ],
)
def test_refusals(data, model, message):
    with pytest.raises(ValueError, match=message):
        fit(weighted(data), **model)
