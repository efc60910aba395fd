"""Calls that would have to guess what was meant, and so warn or refuse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

import jmcm
from jmcm.observations import Observation, Terms
from tests.latent_samples import latent_model, latent_trial
from tests.samples import FORMULA_STRUCTURES, build, irregular

CHILDREN = jmcm.datasets.load_orthodont()


def untimed(effects="1"):
    return jmcm.joint_model(f"distance ~ age + ({effects} | child)", CHILDREN).fit()


@pytest.mark.parametrize(
    "call",
    [
        lambda: untimed().z_scores(conditional=True),
        lambda: untimed("age").covariance(times=[1, 2]),
        lambda: jmcm.plan_trial(untimed("age")),
        lambda: jmcm.plan_trial(untimed(), estimand="slope"),
        lambda: jmcm.plan_trial(untimed().covariance(), estimand="slope"),
        lambda: untimed().plot_covariance(),
        lambda: untimed().plot_diagnostics(),
        lambda: jmcm.regressogram(CHILDREN, "distance", groups="child", time=None),
        lambda: jmcm.joint_model("distance ~ (1 | child)", CHILDREN, variance="first"),
    ],
)
def test_a_rows_position_is_not_taken_for_its_time_in_silence(call):
    with pytest.warns(SpecificationWarning, match="has no time="):
        call()


def test_what_needs_no_time_does_not_warn():
    result = untimed()
    timed = jmcm.joint_model("distance ~ age + (1 | child)", CHILDREN, time="age").fit()
    plans = [
        jmcm.plan_trial(each, times=[8, 9, 14], estimand="slope")
        for each in (result, timed)
    ]
    assert_allclose(*(plan.solve_power(0.2, power=0.8) for plan in plans))
    assert_allclose(result.z_scores(), timed.z_scores())


def test_a_pilot_with_a_likelihood_of_ones_own_is_refused():
    class Logged(Observation):
        name = "logged"
        is_continuous = True

        def terms(self, latent):
            whitener = np.linalg.inv(latent.factor)
            whitened = whitener @ (np.log(latent.response) - latent.linear)[..., None]
            dual = whitener.mT @ whitened
            value = np.linalg.slogdet(whitener)[1] - (whitened**2).sum(axis=(1, 2)) / 2
            return Terms(value, dual[..., 0], dual @ whitened.mT - whitener.mT)

    formula = "distance ~ age + (1 | child)"
    pilot = jmcm.joint_model(formula, CHILDREN, time="age", family=Logged()).fit()
    with pytest.raises(ValueError, match="normal response"):
        jmcm.plan_trial(pilot)


@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_times_that_leave_out_visits_warn_under_every_formula(structure, milk):
    keys = {"groups": "cow", "time": "week", "dependence": "lag"}
    weekly = jmcm.joint_model("protein ~ 1", milk, structure=structure, **keys).fit()
    with pytest.warns(EstimationWarning, match="leave out visits") as caught:
        weekly.correlation(times=[10, 12])
    assert "hpc" not in str(caught[0].message)
    assert weekly.correlation(times=range(1, 13)).shape == (12, 12)
    data = irregular(200, most=12)
    late = build(data[data.groupby("id").t.transform("size") > 7], "y ~ t", structure)
    with pytest.warns(EstimationWarning, match="leave out visits"):
        late.fit().correlation(times=[4, 4.3])


@pytest.mark.parametrize("component", ["variance", "dependence"])
def test_components_beside_random_effects_are_called_the_residuals(component):
    options = {"structure": "ar1", "dependence": "arm", "variance": "arm"}
    at = {"lag": 1} if component == "dependence" else None
    for random in ("1", None):
        result = build(irregular(), random=random, **options).fit()
        means = result.marginal_means("arm", at=at, component=component)
        rows = result.get_prediction({"arm": "a", "lag": 1}, component=component)
        for shown in (means, means.contrast().response_scale(), rows):
            assert ("of the residuals" in str(shown)) == (random is not None)


def test_z_scores_follow_the_measurement():
    def scores(response):
        formula = f"{response} ~ age + (1 | child)"
        return jmcm.joint_model(formula, CHILDREN, time="age").fit().z_scores()

    assert_allclose(scores("I(1 / distance)"), scores("I(-1 / distance)"), atol=1e-5)
    assert_allclose(scores("I(-log(distance))"), scores("log(distance)"), atol=1e-5)
    with pytest.warns(SpecificationWarning, match="signs"):
        assert_allclose(scores("I(50 - distance)"), -scores("distance"), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("mixed poisson", {"count": -99}),
        ("copula negative_binomial", {"spread": 1.5}),
        ("mixed binomial", {"binary": 9}),
        ("mixed binomial", {"binary": 0.5}),
        ("trials", {"events": 0.5}),
        ("mixed ordinal", {"grade": -99}),
    ],
)
def test_a_history_that_the_fit_would_refuse(kind, change):
    data = latent_trial(30)
    result, own = latent_model(kind, data).fit("ml"), data[data.id == 1]
    with pytest.raises(ValueError, match=next(iter(change))):
        result.predict(own[-1:], given=own[:-1].assign(**change))


def test_a_new_binomial_design_needs_only_its_trials():
    data = latent_trial(30).assign(misses=lambda d: d.trials - d.events)
    result = latent_model("trials", data).fit()
    expected = result.simulate(data, rng=0)
    for design in (data.drop(columns="events"), data.assign(events=np.nan)):
        pd.testing.assert_series_equal(result.simulate(design, rng=0), expected)
    formula = "cbind(events, misses) ~ arm + (1 | id)"
    result = jmcm.joint_model(formula, data, family="binomial").fit()
    with pytest.raises(ValueError, match="trials"):
        result.simulate(data.assign(misses=np.nan))


def test_a_number_is_not_made_a_category_in_silence():
    data = irregular().assign(age=lambda d: d.id % 4, even=lambda d: d.id % 2)
    with pytest.warns(SpecificationWarning, match="4 values of 'age'"):
        build(data, structure="ar1", dependence="age")
    for dependence in ("C(age)", "even", "arm"):
        build(data, structure="ar1", dependence=dependence)


def test_a_variance_that_is_ignored_is_named():
    keys = {"groups": "child", "time": "age", "structure": "unstructured"}
    for make in (jmcm.joint_model, jmcm.JointModel.from_formula):
        make("distance ~ age", CHILDREN, **keys)
        with pytest.warns(SpecificationWarning, match="variance='1' is ignored"):
            make("distance ~ age", CHILDREN, variance="1", **keys)


def test_too_many_centiles_are_refused():
    result = jmcm.joint_model(
        "distance ~ age + (1 | child)", CHILDREN, time="age"
    ).fit()
    with pytest.raises(ValueError, match="memory"):
        result.centiles({"age": np.linspace(8, 14, 10**6)}, np.arange(1, 10**5) / 10**5)
