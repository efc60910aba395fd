"""Covariances of rows that have no time, such as the pupils of a school."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm


def pupils():
    rng, school = np.random.default_rng(0), np.arange(40).repeat(6)
    level, slope = rng.standard_normal((2, 40))[:, school]
    x, noise, other = rng.standard_normal((3, 240))
    y = level + 0.7 * slope * x + noise
    return pd.DataFrame({"school": school, "x": x, "y": y, "z": level + other})


def test_the_intraclass_correlation_at_a_value_of_a_covariate():
    result = jmcm.joint_model("y ~ x + (x | school)", pupils(), variance="x").fit()
    at = np.array([1, 0.5])
    between = at @ result.cov_re.to_numpy() @ at
    within = np.exp(at @ result.params.filter(like="variance."))
    found = result.marginal_means("x", at={"x": 0.5}, component="correlation")
    assert_allclose(found.estimate, between / (between + within))


def test_several_responses_have_the_covariance_of_a_named_subject():
    result = jmcm.joint_model("mvbind(y, z) ~ x + (1 | school)", pupils()).fit()
    assert_allclose(result.covariance(), result.covariance(3))
    assert_allclose(result.covariance(times=[1, 2]), result.covariance(3).iloc[:4, :4])
    with pytest.raises(ValueError, match="Give lag 0"):
        result.marginal_means("response", component="correlation")


def test_an_unstructured_covariance_asks_for_the_time():
    with pytest.raises(ValueError, match="needs time="):
        jmcm.joint_model("y ~ x", pupils(), groups="school", structure="unstructured")


def test_a_standard_deviation_ignores_a_column_of_the_dependence_alone():
    data = pupils().assign(
        side=np.tile(list("llrrrr"), 40), when=np.tile(list("ab"), 120)
    )
    keys = {"structure": "gzt", "variance": "when", "dependence": "same(side)"}
    result = jmcm.joint_model("y ~ when", data, groups="school", **keys).fit()
    expected = np.sqrt(result.predict({"when": ["a", "b"]}, component="variance"))
    assert_allclose(result.marginal_means("when", component="sd").estimate, expected)
    assert_allclose(result.predict({"when": ["a", "b"]}, component="sd"), expected)


def test_both_rows_take_the_level_of_a_column_that_follows_their_order():
    data = pupils().assign(item=np.tile(list("abcdef"), 40))
    result = jmcm.joint_model("y ~ x + (1 | school)", data, variance="item").fit()
    between = result.cov_re.iloc[0, 0]
    within = result.predict({"item": list("abcdef")}, component="variance")
    found = result.marginal_means("item", component="correlation")
    assert_allclose(found.estimate, between / (between + within))


def test_the_groups_of_random_effects_may_be_marked_as_categories():
    data = pupils().assign(kind=lambda data: data.school % 2)
    plain, marked = (
        jmcm.joint_model(f"y ~ x + (1 | gr(school, by={by}))", data).fit()
        for by in ("kind", "C(kind)")
    )
    assert marked.params.equals(plain.params)


def test_a_correlation_cannot_leave_its_subject():
    data = pupils().assign(room=np.tile(list("aabbcc"), 40))
    result = jmcm.joint_model("y ~ room + (1 | school/room)", data).fit()
    for name in ("room", "school"):
        rows = {
            "room": ["a"],
            "school": [1],
            f"later({name})": data[name].tail(1).values,
        }
        with pytest.raises(ValueError, match="two rows of one subject"):
            result.predict(rows, component="correlation")
