"""`between` and `within`, against columns that are computed by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import jmcm
from tests.samples import trial, trial_model

DATA = trial(40).assign(u=lambda d: d.years.mask(d.index == 2))
ROWS = DATA.dropna(subset=["y", "u"])
BY_HAND = ROWS.assign(m=ROWS.groupby("id").u.transform("mean")).eval("d = u - m")


@pytest.mark.parametrize(
    "model",
    [
        {"structure": "exchangeable", "variance": "between(u)"},
        {"structure": "mcd", "dependence": "lag + between(u)"},
        {"random": "0 + within(u)"},
    ],
)
def test_the_fit_is_that_of_computed_columns(model, tmp_path):
    result = trial_model("y ~ between(u) + within(u)", DATA, **model).fit()
    by_hand = {
        k: v.replace("between(u)", "m").replace("within(u)", "d")
        for k, v in model.items()
    }
    expected = trial_model("y ~ m + d", BY_HAND, **by_hand).fit()
    assert_allclose(result.params, expected.params, rtol=1e-6)
    result.save(tmp_path / "fit")
    assert_allclose(
        jmcm.load(tmp_path / "fit").predict(ROWS[5:7]), expected.predict(BY_HAND[5:7])
    )
    assert len(result.plot().axes) in (3, 5)
    with pytest.raises(ValueError, match="a mean for each subject"):
        result.save(tmp_path / "fit", data=False)


def test_a_known_subject_keeps_its_mean_and_a_new_one_uses_its_rows():
    result = trial_model("y ~ between(u) + within(u)", DATA, "ar1").fit()
    intercept, of_mean, of_change = result.mean_params
    new = pd.DataFrame({"id": [1, 99, 99], "t": [1, 0, 1], "u": [9.0, 1, 3], "y": 0.0})
    means = np.array([ROWS.u[ROWS.id == 1].mean(), 2, 2])
    expected = intercept + of_mean * means + of_change * (new.u - means)
    assert_allclose(result.predict(new), expected)
    forecast = result.predict(new[2:], given=new[1:2])
    assert_allclose(forecast, expected[2] - result.params.iloc[-1] * expected[1])
    with pytest.raises(ValueError, match="needs each subject's mean"):
        result.predict(new[["u"]])
    assert_allclose(
        result.marginal_means("u", at={"u": 1}, slope="u").estimate, of_change
    )


def test_imputation_and_weights_see_the_fitted_means():
    data = trial(40)
    rows = data.assign(
        m=data.years.where(data.y.notna()).groupby(data.id).transform("mean")
    )
    found, expected = (
        trial_model(f"y ~ {term}", rows, "ar1") for term in ("between(years)", "m")
    )
    assert_allclose(found.fit().impute().y, expected.fit().impute().y)


def test_the_users_own_names_win():
    def within(x):
        return x**2

    data, keys = (
        DATA.assign(between=DATA.x),
        {"groups": "id", "structure": "independence"},
    )
    result = jmcm.joint_model("full ~ between + within(years)", data, **keys).fit()
    assert_allclose(
        result.params, trial_model("full ~ x + I(years**2)", data).fit().params
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("within(arm)", "numeric column"),
        ("between(log(u))", "takes one column"),
        ("within(v)", "Unknown column"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        trial_model(f"y ~ {term}", DATA)


@pytest.mark.filterwarnings("ignore::jmcm.exceptions.SmallSampleWarning")
@pytest.mark.parametrize("component", ["mean", "variance"])
def test_marginal_means_hold_the_other_part_fixed(component):
    def fit(m, d, data):
        terms = f"arm + {m} * {d} + I({m}**2)"
        return trial_model(f"y ~ {terms}", data, variance=terms).fit()

    result, expected = fit("between(u)", "within(u)", DATA), fit("m", "d", BY_HAND)

    def answers(result, m, d):
        calls = [
            {"factor": m, "at": {m: [2, 3]}},
            {"factor": d, "by": m, "at": {m: [2, 3], d: [-1, 1]}},
            {"factor": "arm", "slope": m},
            {"factor": "arm", "slope": m, "at": {d: 1}},
            {"factor": m, "slope": d, "at": {m: [2, 3]}},
        ]
        found = (result.marginal_means(component=component, **call) for call in calls)
        return np.vstack([np.c_[each.estimate, each.bse] for each in found])

    assert_allclose(
        answers(result, "between(u)", "within(u)"),
        answers(expected, "m", "d"),
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="not both"):
        result.marginal_means("arm", at={"u": 1, "within(u)": 0}, component=component)


def test_within_of_a_subjects_constant_is_not_rounding_error():
    data = DATA.assign(height=(1.5 + DATA.x / 10).round(2))
    with pytest.raises(ValueError, match=r"within\(height\)"):
        trial_model("y ~ between(height) + within(height)", data)


def test_the_means_of_a_nested_subject_are_named():
    data = DATA.assign(day=DATA.t // 2)
    with pytest.warns(SpecificationWarning, match="mean of each id:day"):
        jmcm.joint_model("y ~ between(u) + within(u) + (1 | id/day)", data)
