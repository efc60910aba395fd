"""The delta method, against gradients in closed form."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm

CHILDREN = jmcm.datasets.load_orthodont()
FORMULA = "distance ~ age + (1 | child)"


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_errors_are_exact_at_any_scale(unit):
    fit = jmcm.joint_model(
        FORMULA, CHILDREN.assign(distance=CHILDREN["distance"] * unit)
    ).fit()
    slope, sd = names = ["mean.age", "random.sd(Intercept)"]
    gradient = np.array([1, -1]) / fit.params[names]
    expected = np.sqrt(gradient @ fit.cov_params().loc[names, names] @ gradient)
    edge = 0.9999 * fit.params[slope]
    found = fit.delta_method(
        lambda p: {"ratio": math.log(p[slope] / p[sd]), "edge": np.log(p[slope] - edge)}
    )
    near_edge = fit.bse[slope] / (fit.params[slope] - edge)
    assert_allclose(found.summary_frame()["std_err"], [expected, near_edge], rtol=1e-7)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert "ratio" in found._repr_html_()


def test_the_identity_gives_the_fits_own_errors_and_degrees():
    fit = jmcm.joint_model(FORMULA, CHILDREN).fit("reml", cov_type="kenward_roger")
    frame = fit.delta_method(lambda p: p).summary_frame()
    assert_allclose(frame["std_err"], fit.bse)
    assert_allclose(frame["df"], fit.df_inference)
    for returned in (None, "a", {}, {"a": None}, [1, 2], True, np.nan):
        with pytest.raises(ValueError, match="number"):
            fit.delta_method(lambda p, returned=returned: returned)


@pytest.mark.filterwarnings("ignore")
def test_a_parameter_on_the_boundary_passes_on_its_missing_error():
    means = CHILDREN.groupby("child")["distance"].transform("mean")
    fit = jmcm.joint_model(
        FORMULA, CHILDREN.assign(distance=CHILDREN["distance"] - means)
    ).fit()
    found = fit.delta_method(lambda p: p[["mean.age", "random.sd(Intercept)"]] ** 2)
    assert found.summary_frame()["std_err"].isna().tolist() == [False, True]
