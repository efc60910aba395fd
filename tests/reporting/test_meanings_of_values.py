"""A derived value says what it is of, and a test says when it cannot be trusted."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import (
    InvalidTestWarning,
    SpecificationWarning,
)

import jmcm
from jmcm.inference.hypotheses.term_tests import _has_broken_down
from jmcm.results.parameters import estimates_of
from tests.reporting.caveats import notes_of, remarks_of, rows, with_covariates

KEYS = {"groups": "id", "time": "t"}


def test_the_values_of_a_censored_fit_are_said_to_be_before_censoring():
    data = with_covariates()
    data = data.assign(side=data.y < -1, y=data.y.clip(lower=-1))
    result = jmcm.joint_model("y ~ arm + (1 | id)", data, censored="side").fit()
    means = result.marginal_means("arm")
    for table in means, result.get_covariance(), result.table(), result.summary():
        assert "before censoring" in notes_of(table)
    figure = means.plot(simultaneous=True)
    assert remarks_of(figure.axes[0]) == "before censoring simultaneous 95% intervals"
    plt.close(figure)


def test_totals_name_a_response_that_nobody_has_at_a_visit():
    data = with_covariates()
    data["other"] = data.other.where(data.t < 2)
    result = jmcm.joint_model("mvbind(y, other) ~ t", data, **KEYS).fit()
    for table in result.marginal_means("t", component="sd"), result.get_covariance():
        assert "No subject has 'other at t = 2" in notes_of(table)


def test_a_table_does_not_call_the_scale_of_a_t_a_standard_deviation():
    model = jmcm.joint_model("y ~ t + (1 | id)", with_covariates(), dist="t", nu=3)
    table = model.fit().table(components="random")
    assert ("Random effects", "Scale of Intercept") in table.to_frame().index
    assert "scales of a t with 3 df" in notes_of(table)


def test_a_ratio_test_of_the_covariance_warns_of_heavy_tails():
    data = rows(200, range(4)).assign(arm=lambda data: data.id % 2)
    data["y"] += 2 * np.random.default_rng(1).standard_t(3, len(data))
    plain, by_mean, by_variance = (
        jmcm.joint_model(mean, data, variance=variance, structure="ar1", **KEYS).fit()
        for mean, variance in [("y ~ 1", "1"), ("y ~ arm", "1"), ("y ~ 1", "arm")]
    )
    assert by_mean.compare_lr_test(plain)[2] == 1
    with pytest.warns(InvalidTestWarning, match="kurtosis"):
        by_variance.compare_lr_test(plain)


@pytest.mark.parametrize(
    ("slope", "advice"), [(3, "log(y)"), (-3, "add the covariates")]
)
def test_a_logarithm_is_advised_only_if_the_variance_rises_with_the_mean(slope, advice):
    data, rng = rows(200, range(4)), np.random.default_rng(0)
    data["x"] = rng.uniform(-0.5, 0.5, len(data))
    data["y"] = 50 + 40 * data.x + rng.normal(size=len(data)) * (2.5 + slope * data.x)
    result = jmcm.joint_model(
        "y ~ x", data, groups="id", structure="independence"
    ).fit()
    assert advice in result.check().loc["variance by fitted mean", "advice"]


def test_a_term_of_the_variance_in_an_interaction_is_said_not_to_be_of_type_three():
    data = rows(90, range(3)).assign(arm=lambda data: data.id % 3)
    model = jmcm.joint_model(
        "y ~ t", data, variance="C(arm) * t", structure="ar1", **KEYS
    )
    assert "not Type III" in notes_of(model.fit().summary())


def test_marginal_means_warn_if_they_hold_a_copy_of_the_time():
    data = rows(60, range(6)).assign(centred=lambda data: data.t - 2.5)
    data["late"] = data.t > 2
    result = jmcm.joint_model("y ~ centred + I(t**2)", data, **KEYS).fit()
    with pytest.warns(SpecificationWarning, match="'centred' follows 't'"):
        means = result.marginal_means("t")
    assert "'centred' follows 't'" in notes_of(means.contrast())
    stepped = jmcm.joint_model("y ~ t + late", data, **KEYS).fit()
    assert "follows" not in notes_of(stepped.marginal_means("t"))


def test_a_factor_beside_its_splines_is_said_to_be_the_effect_at_the_least_value():
    data = rows(60, range(2, 8)).assign(arm=lambda data: data.id % 2 == 0)
    result = jmcm.joint_model("y ~ arm * spline(t, knots=1)", data, **KEYS).fit()
    assert "mean.arm is the effect at the least t, 2," in notes_of(result.table())
    contrast = result.marginal_means("arm", at={"t": 2}).contrast()
    assert contrast.estimate.item() == pytest.approx(result.params["mean.arm[T.True]"])


def test_subjects_own_effects_leave_a_copula_the_corrected_errors_of_a_gee():
    data = rows(14, range(20))
    data["count"] = np.random.default_rng(1).poisson(np.exp(np.sin(data.t / 3)))
    model = jmcm.joint_model(
        "count ~ 0 + C(id) + spline(t)",
        data,
        family="poisson",
        structure="independence",
        **KEYS,
    )
    found, expected = (
        model.fit(method, cov_type="bias_reduced").bse.filter(like="spline")
        for method in ("ml", "gee")
    )
    assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("depends", [True, False])
def test_a_summary_says_if_dropout_makes_its_errors_too_small(depends):
    data = with_covariates()
    cause = (data.y if depends else data.other).groupby(data.id).transform("first")
    result = jmcm.joint_model(
        "y ~ t + (1 | id)", data[(data.t == 0) | (cause > -0.5)], time="t"
    ).fit()
    assert ("at late visits can be too small" in notes_of(result.summary())) == depends


def test_the_stars_of_a_correlation_agree_with_its_interval():
    data = rows(30, range(2))
    data["y"] = np.random.default_rng(7).normal(size=60)
    level, n_disagreeing = np.random.default_rng(1).normal(size=30)[data.id], 0
    for size in np.linspace(0.82, 0.88, 13):
        shifted = data.assign(y=data.y + size * level)
        result = jmcm.joint_model(
            "y ~ 1", shifted, structure="exchangeable", **KEYS
        ).fit()
        low, high = result.conf_int().loc["dependence.rho"]
        cell = result.table(stars=True).to_frame().loc["Dependence"].iloc[0, 0]
        assert ("*" in cell) == (low * high > 0)
        disagrees = (result.pvalues["dependence.rho"] < 0.05) != (low * high > 0)
        assert ("disagree" in notes_of(result.summary())) == disagrees
        n_disagreeing += disagrees
    assert n_disagreeing


def test_an_age_in_whole_years_moves_with_the_time():
    data, rng = rows(60, range(10)), np.random.default_rng(4)
    exact = 20 + data.id / 3 + data.t
    data["age"] = np.floor(exact + rng.uniform(0, 0.3, len(data)))
    data["load"] = rng.normal(size=len(data))
    result = jmcm.joint_model(
        "y ~ t + (1 | id)", data, variance="age + load", time="t"
    ).fit()
    at = {"t": 0, "lag": 9, "load": 0}
    means = result.marginal_means("age", component="correlation", at=at | {"age": [25]})
    expected = result.correlation(times=[0, 9], at={"age": [25, 34], "load": 0})
    assert means.estimate.item() == pytest.approx(expected.iloc[0, 1], abs=1e-3)
    assert "load unchanged from visit to visit" in notes_of(means)


@pytest.mark.parametrize("structure", ["ar1", "unstructured"])
def test_a_summary_says_if_a_product_distorts_a_standard_deviation(structure):
    data = rows(100, range(5))
    level = np.random.default_rng(2).normal(size=100)[data.id]
    data["steady"] = level + 0.03 * np.random.default_rng(3).normal(size=len(data))
    model = jmcm.joint_model("mvbind(y, steady) ~ t", data, structure=structure, **KEYS)
    result = model.fit()
    fitted = np.sqrt(np.diag(result.covariance()).reshape(5, 2).mean(axis=0))
    ratio = fitted[0] / data.y.std()
    statement = f"deviation of y is {ratio:.2g} times"
    assert (statement in notes_of(result.summary())) == (structure == "ar1")


@pytest.mark.parametrize("shift", [0, 30])
def test_marginal_means_say_if_one_subject_dominates_their_errors(shift):
    data = rows(200, range(3)).assign(arm=lambda data: data.id % 2 == 0)
    data.loc[data.id == 0, "y"] += shift
    result = jmcm.joint_model("y ~ arm + (1 | id)", data).fit()
    notes = notes_of(result.marginal_means("arm").contrast())
    assert ("One or two subjects dominate" in notes) == bool(shift)


def test_two_lags_are_an_autoregression_only_if_the_second_visit_has_its_own():
    data = rows(60, range(5))
    data["other"] = np.random.default_rng(2).normal(size=len(data))
    lags = "0 + I(1 * (step == 1)) + I(1 * (step == 2))"
    shared, apart = (
        jmcm.joint_model("mvbind(y, other) ~ C(t)", data, dependence=text, **KEYS).fit()
        for text in (lags, f"{lags} + I(1 * (step == 1) * first)")
    )
    assert "The second visit has one earlier" in notes_of(shared.table())
    assert "second visit" not in notes_of(apart.table())
    wide = data[["y", "other"]].to_numpy().reshape(60, 5, 2)
    wide = wide - wide.mean(axis=0)
    earlier = np.concatenate([wide[:, 1:-1], wide[:, :-2]], axis=2).reshape(-1, 4)
    expected = np.linalg.lstsq(earlier, wide[:, 2:, 0].ravel())[0]
    found = apart.params.filter(regex=r"-> y\]").drop(
        apart.params.filter(like="first").index, errors="ignore"
    )
    assert_allclose(found, expected, atol=1e-5)


def test_a_correlation_without_a_time_says_that_both_rows_share_a_level():
    data = rows(60, range(4)).assign(
        kind=lambda data: np.where(data.t % 2, "odd", "even"),
        arm=lambda data: np.where(data.id % 2, "drug", "placebo"),
    )
    data["y"] += (data.t % 2) * (data.id % 5)
    result = jmcm.joint_model("y ~ kind + (kind | id)", data, variance="arm").fit()
    means = result.marginal_means("arm", component="correlation")
    assert "kind the same in both rows" in notes_of(means)


def test_a_robust_test_is_withheld_only_where_it_has_broken_down():
    data = rows(50, range(8))
    data["event"] = 1 * (data.y + 0.5 * (data.t - 3.5) > 0)
    result = jmcm.joint_model("event ~ ps(t) + (1 | id)", data, family="binomial").fit()
    assert result.test_terms().loc["mean.ps(t)", "pvalue"] < 1e-4
    assert _has_broken_down(estimates_of(result), robust=0.03, model_based=1e-8)
    assert not _has_broken_down(estimates_of(result), robust=0.03, model_based=0.003)
