"""The generalized z-transformation, whose rows need no order and whose later visits matter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import jmcm
from jmcm.exceptions import FitError
from tests import dense
from tests.samples import assert_same_fit, balanced, fit


def pupils():
    data = balanced(30, size=6)
    return data.assign(room=np.where(data.t < 2.5, "a", "b"), t=data.t // 2)


def fit_pupils(data, dependence="same(room)", **model):
    return jmcm.joint_model(
        "y ~ x", data, groups="id", structure="gzt", dependence=dependence, **model
    ).fit()


@pytest.mark.parametrize("time", [None, "t"])
def test_the_order_of_the_rows_plays_no_part(time):
    data = pupils().sample(frac=0.8, random_state=0)
    model = {"dependence": "same(room) + I(abs(later(x) - earlier(x)))", "time": time}
    assert_same_fit(fit_pupils(data, **model), fit_pupils(data.sort_index(), **model))


def test_without_a_time_equal_groups_are_exchangeable():
    data = pupils()
    expected = jmcm.joint_model(
        "y ~ x", data, groups="id", structure="exchangeable"
    ).fit()
    result = fit_pupils(data, None)
    assert_allclose(result.llf, expected.llf)
    new, given = data.iloc[[5]], data.iloc[:5]
    assert_allclose(
        result.predict(new, given=given), expected.predict(new, given=given), rtol=1e-5
    )


def test_same_marks_the_pairs_that_share_a_value(tmp_path):
    data = pupils()
    result = fit_pupils(data)
    room, (base, extra) = data.room.to_numpy()[:6], result.dependence_params
    expected = dense.from_logarithm(
        (base + extra * (room == room[:, None])) * (1 - np.eye(6))
    )
    assert_allclose(result.correlation(0), expected)
    result.save(tmp_path / "fit.jmcm")
    assert_allclose(jmcm.load(tmp_path / "fit.jmcm").correlation(0), expected)


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize("dependence", ["step", "later(x)", "first"])
def test_terms_that_need_an_order_are_refused(time, dependence):
    with pytest.raises(FitError, match="needs the order"):
        fit_pupils(pupils(), dependence, time=time)


def test_a_schedule_refuses_ties():
    with pytest.raises(FitError, match="two rows at one time"):
        fit_pupils(pupils(), "1", time="t", schedule=True)


def test_dropout_is_marginal_only_on_a_schedule():
    data = balanced(30, size=5).query("t <= 2 + id % 4")
    with pytest.raises(ValueError, match="no one covariance"):
        fit(data, "y ~ x", "gzt").covariance()
    result = fit(data, "y ~ x", "gzt", schedule=True)
    model = dense.OnSchedule(data, "gzt")
    assert_allclose(result.llf, model.loglikes(result.params.to_numpy()).sum())
    assert_allclose(result.covariance(0), result.covariance().iloc[:2, :2])


def test_a_forecast_from_few_rows_warns():
    data = balanced(30, size=5)
    with pytest.warns(EstimationWarning, match="later ones included"):
        fit(data, "y ~ x", "gzt").predict(data.iloc[[2]], given=data.iloc[:2])
