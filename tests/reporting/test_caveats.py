"""What a table says of the values that it holds fixed, or cannot vouch for."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

import jmcm
from jmcm.data.schedule import merge_lags
from jmcm.exceptions import SmallSampleWarning
from jmcm.inference.diagnostics.rules import find_warnings
from jmcm.results.parameters import estimates_of
from tests.reporting.caveats import notes_of, remarks_of, rows, with_covariates


def test_a_table_says_if_a_few_subjects_carry_its_standard_errors(tmp_path):
    data = rows(80, range(3)).assign(rare=lambda data: 1.0 * (data.id < 4))
    result = jmcm.joint_model("y ~ rare + (1 | id)", data).fit()
    assert "A few subjects carry" in " ".join(str(result.table()).split())
    result.save(tmp_path / "fit.jmcm", data=False)
    assert str(jmcm.load(tmp_path / "fit.jmcm").table()) == str(result.table())


def test_marginal_means_name_the_values_on_which_they_depend():
    formula = "log(y + 9) ~ arm * t + age + I(age**2) + sex"
    result = jmcm.joint_model(formula, with_covariates(), groups="id", time="t").fit()
    means = result.marginal_means("arm")
    everything = "for t = 1, age = 41.5, the equally weighted average over sex."
    assert everything in notes_of(means)
    assert everything in notes_of(means.response_scale().contrast())
    # The age and the sex cancel from a contrast, but the time does not.
    assert "are for t = 1. " in notes_of(means.contrast())
    assert "are for" not in notes_of(result.marginal_means("arm", slope="t"))
    assert "are for age = 41.5. " in notes_of(result.marginal_means("arm", slope="age"))
    assert "are for t = 1." in notes_of(jmcm.pool([means.contrast()] * 2))

    (of_means,), (of_mean, *_) = means.plot().axes, result.plot().axes
    assert remarks_of(of_means).startswith("for t = 1, age = 41.5, the")
    assert (
        remarks_of(of_mean)
        == "fitted at age = 41.5, sex = f; any points are from all rows"
    )
    plt.close("all")


def test_a_table_says_if_the_covariance_fits_badly(tmp_path):
    data = rows(150, range(4))
    data["y"] *= 1 + data.t
    result = jmcm.joint_model("y ~ t + (1 | id)", data, time="t").fit(cov_type="naive")
    assert "The covariance model fits badly" in notes_of(result.table())
    result.save(tmp_path / "fit.jmcm", data=False)
    assert str(jmcm.load(tmp_path / "fit.jmcm").table()) == str(result.table())


def test_a_table_names_the_levels_and_the_groups_of_its_random_effects():
    data = with_covariates().assign(site=lambda data: data.id // 5)
    nested = jmcm.joint_model("y ~ t + (1 | site/id)", data).fit()
    sites = jmcm.joint_model("y ~ t + (1 | site)", data).fit()
    cells = jmcm.table([sites, nested], components="random").to_frame()
    assert list(cells.index.get_level_values("row")[:3]) == [
        f"{owner}: SD of Intercept" for owner in ("site", "site × id", "site")
    ]
    grouped = jmcm.joint_model("y ~ t + (t | gr(id, by=arm))", data).fit()
    assert list(
        grouped.table(components="random").to_frame().loc["Random effects"].index[:4]
    ) == [
        f"SD of {effect} (arm: {arm})"
        for effect in ("Intercept", "t")
        for arm in ("drug", "placebo")
    ]


def test_a_correlation_beside_random_effects_is_called_residual():
    result = jmcm.joint_model(
        "mvbind(y, other) ~ t + (1 | id)", with_covariates()
    ).fit()
    assert "Dependence: correlation of the residuals" in str(result.summary())
    assert "Residual correlation of y and other" in str(result.table())


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_a_latent_correlation_from_few_subjects_is_not_promised_a_correction(cov_type):
    data = with_covariates().query("id < 20")
    data["count"] = np.random.default_rng(1).poisson(np.exp(1 + data.y / 2))
    model = jmcm.joint_model("count ~ arm + sex + (1 | id)", data, family="poisson")
    result = model.fit(cov_type=cov_type)
    with pytest.warns(SmallSampleWarning, match="bootstrap|No cov_type") as caught:
        means = result.marginal_means("arm", component="correlation")
        notes = notes_of(means)
    assert "%" not in str(caught[0].message)
    assert "a mean count that is averaged over the fitted rows' sex" in notes
    rates = result.marginal_means("arm").response_scale(population=True)
    assert "taken on the model's scale, and then transformed back" in notes_of(rates)


def test_the_effect_of_a_factor_beside_its_curves_is_called_an_average():
    data = with_covariates().assign(t=np.random.default_rng(4).uniform(0, 3, 180))
    data["y"] += np.where(data.arm == "drug", data.t**2, 0)
    result = jmcm.joint_model("y ~ arm + ps(t, by=arm, k=6) + (1 | id)", data).fit()
    placebo, drug = (result.predict(data.assign(arm=a)) for a in ("placebo", "drug"))
    assert_allclose(result.params["mean.arm[T.placebo]"], np.mean(placebo - drug))
    assert_allclose(result.params["mean.Intercept"], drug.mean())
    assert "arm: placebo, averaged over t" in str(result.table())
    assert "The intercept is averaged over" in notes_of(result.table())
    assert "mean.arm is an average over the fitted values of t" in notes_of(
        result.summary()
    )


def test_a_table_repeats_the_notes_of_the_summary_and_counts_the_units():
    data = with_covariates().assign(site=lambda d: d.id // 5, twice=lambda d: 2 * d.age)
    data.loc[:2, "y"] = np.nan
    result = jmcm.joint_model(
        "y ~ age + twice + (1 | site/id)", data, aliased="drop"
    ).fit()
    notes = notes_of(result.table())
    assert "Dropped from the mean as aliased: 'twice'" in notes
    assert "A subject is each combination of site and id." in notes
    assert "Left out as incomplete: 3 rows." in notes
    assert result.table().to_frame().loc[("Fit", "Clusters"), "Estimate"] == "12"


def test_a_held_curve_of_the_mean_is_a_warning():
    result = jmcm.joint_model("y ~ ps(other) + (1 | id)", with_covariates()).fit()
    estimates = estimates_of(result)
    held = replace(
        estimates, solution=estimates.solution.ended(is_held=np.ones(1, bool))
    )
    (warning,) = find_warnings(held)
    assert "The mean may be much too smooth" in str(warning)


def test_a_function_that_ignores_the_parameters_is_refused():
    result = jmcm.joint_model("y ~ t + (1 | id)", rows(20, range(3))).fit()
    with pytest.raises(ValueError, match="does not change with the parameters"):
        result.delta_method(lambda params: result.params.iloc[0])


def test_a_correlation_beyond_the_last_visit_keeps_its_lag_and_is_marked():
    keys = {
        "groups": "id",
        "time": "t",
        "structure": "pac",
        "dependence": "I(step == 1)",
    }
    result = jmcm.joint_model("y ~ t", rows(60, range(7)), **keys).fit()
    at = {"t": range(7), "lag": 3}
    with pytest.warns(EstimationWarning, match="No fitted subject"):
        means = result.marginal_means("t", at=at, component="correlation")
    assert_allclose(means.estimate, result.correlation().iloc[0, 3])
    assert "Warning: No fitted subject has visits near" in notes_of(means)


def test_a_table_counts_the_censored_values():
    data = rows(40, range(3))
    data = data.assign(side=np.where(data.y < -1, "left", "none"), y=data.y.clip(-1))
    result = jmcm.joint_model("y ~ t + (1 | id)", data, censored="side").fit()
    count = np.sum(data.side == "left")
    assert f"Censored values: {count} on the left." in notes_of(result.table())


def test_a_population_mean_far_above_the_counts_is_noted():
    data = rows(80, range(3))
    data["count"] = np.random.default_rng(0).poisson(np.where(data.id % 2, 10, 0))
    result = jmcm.joint_model("count ~ t + (1 | id)", data, family="poisson").fit()
    ratio = result.predict(data, population=True).mean() / data["count"].mean()
    assert f"mean is {ratio:.3g} times the mean count" in notes_of(result.table())


def test_a_comparison_of_two_small_groups_carries_their_warning():
    data = with_covariates().query("id < 12")
    model = jmcm.joint_model("y ~ t + (1 | gr(id, by=arm))", data)
    result = model.fit("reml", cov_type="bias_reduced")
    with pytest.warns(SmallSampleWarning, match="In effect only 6 subjects"):
        contrast = result.marginal_means("arm", component="sd").contrast()
    assert "In effect only 6 subjects" in notes_of(contrast)
    assert "fewer than 8 subjects inform 'random.sd(arm[" in notes_of(result.table())
    with pytest.warns(SmallSampleWarning, match="In effect only 6 subjects"):
        found = result.delta_method(lambda params: params.iloc[-1] ** 2)
    assert "In effect only 6 subjects" in notes_of(found)


def test_a_weak_check_says_so_and_a_boundary_has_no_note_on_its_error():
    data = rows(80, range(3))
    data["count"] = np.random.default_rng(0).binomial(3, 0.3, len(data))
    poisson, negative_binomial = (
        jmcm.joint_model("count ~ t + (1 | id)", data, family=family).fit()
        for family in ("poisson", "negative_binomial")
    )
    assert "little power" in poisson.check().loc["overdispersion", "note"]
    assert "variance.Intercept" in negative_binomial.on_boundary
    assert "A few subjects carry" not in notes_of(negative_binomial.summary())


def test_one_term_needs_only_its_own_columns():
    data = with_covariates()
    result = jmcm.joint_model("y ~ arm * t + ps(other) + (1 | id)", data).fit()
    alone, whole = (
        result.predict(x, term="ps(other)") for x in (data[["other"]], data)
    )
    assert_allclose(alone, whole)


def test_a_lag_is_averaged_over_the_pairs_of_visits_that_have_it():
    keys = {"groups": "id", "time": "t", "variance": "C(t)", "dependence": "lag"}
    result = jmcm.joint_model("y ~ t", rows(60, [0, 30, 80]), **keys).fit()
    means = result.marginal_means(
        "lag", at={"lag": [30, 50, 80]}, component="correlation"
    )
    assert_allclose(
        means.estimate, result.correlation().to_numpy()[[0, 1, 0], [1, 2, 2]]
    )


def test_a_parameter_that_the_model_fixes_is_called_fixed():
    data = with_covariates().assign(event=lambda data: 1 * (data.y > 0))
    result = jmcm.joint_model("event ~ arm", data, groups="id", family="binomial").fit()
    assert (
        result.table().to_frame().loc[("Variance", "Intercept"), "Estimate"]
        == "0.00 (fixed)"
    )


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_no_sandwich_is_promised_for_two_exposed_subjects(cov_type):
    data = rows(16, range(6)).assign(exposed=lambda data: 1 * (data.id < 2))
    result = jmcm.joint_model("y ~ exposed + (1 | id)", data).fit(cov_type=cov_type)
    assert "A few subjects carry" in notes_of(result.table())
    with pytest.warns(SmallSampleWarning, match="under any sandwich.*kenward_roger"):
        result.t_test("mean.exposed = 0")


def test_responses_that_are_separated_within_subjects_are_warned_of():
    data = rows(85, range(4))
    count = np.random.default_rng(0).choice(5, 85, p=[0.45, 0.2, 0.09, 0.09, 0.17])
    data["event"] = 1 * (data.t < count[data.id])
    model = jmcm.joint_model("event ~ t + (1 | id)", data, family="binomial")
    with pytest.warns(Warning) as caught:
        model.fit()
    assert any("separated within subjects" in str(each.message) for each in caught)


def test_two_exposed_subjects_are_noted_in_a_mixed_model_for_counts():
    data = rows(20, range(2)).assign(exposed=lambda data: 1 * (data.id < 2))
    data["count"] = np.random.default_rng(0).poisson(np.exp(2 + data.y / 2))
    model = jmcm.joint_model("count ~ exposed + (1 | id)", data, family="poisson")
    notes = notes_of(model.fit(cov_type="bias_reduced").summary())
    assert "carry the bias-reduced standard errors of 'mean.exposed'" in notes


def test_lags_that_differ_by_rounding_are_one_lag():
    data = rows(40, np.round(np.arange(1, 6) / 3, 7))
    result = jmcm.joint_model("y ~ t", data, groups="id", time="t").fit()
    assert result.variogram()["pairs"].tolist() == [160, 120, 80, 40]
    exact = jmcm.joint_model(
        "y ~ t", rows(40, np.arange(1, 6) / 3), groups="id", time="t"
    ).fit()
    found, expected = (
        each.marginal_means("lag", component="correlation", at={"lag": [1 / 3, 2 / 3]})
        for each in (result, exact)
    )
    assert_allclose(found.estimate, expected.estimate, atol=1e-5)
    assert "0.33333 " in str(found)


def test_dense_lags_are_not_merged_into_one():
    lags = np.linspace(0, 1, 3_000_001)
    assert np.abs(merge_lags(lags) - lags).max() <= 1e-6


def test_a_table_of_the_covariance_repeats_the_caveats_of_its_errors():
    result = jmcm.joint_model("y ~ t + (1 | id)", rows(12, range(3)), time="t").fit()
    assert "With few subjects" in notes_of(result.get_covariance())
    corrected = result.model.fit("reml", cov_type="kenward_roger")
    assert "model-based for the covariance" in notes_of(corrected.get_covariance())


def test_a_tiny_ratio_keeps_two_digits_and_leaves_the_others_short():
    data = with_covariates()
    data["count"] = np.random.default_rng(1).poisson(np.exp(0.3 * (data.age - 40)))
    result = jmcm.joint_model("count ~ age", data, groups="id", family="poisson").fit()
    cells = result.table(eform=True, show="ci").to_frame().loc["Mean", "Estimate"]
    ratios = np.exp(result.mean_params)
    assert cells["age"].startswith(f"{ratios['age']:.3f} (")
    assert cells["Intercept"].startswith(f"{ratios['Intercept']:.1e} (")


def irregular(n_subjects=60):
    data = rows(n_subjects, [8.0, 10, 12, 14])
    data["t"] += np.random.default_rng(3).uniform(size=len(data))
    data["y"] += (data.id % 5 - 2) * (data.t - 8) / 4
    return data.assign(since=data.t - 8, age=data.t + data.id % 7)


def test_a_matrix_moves_a_covariate_that_follows_the_time():
    named, written = (
        jmcm.joint_model(f"y ~ t + ({slope} | id)", irregular(), time="t").fit()
        for slope in ("since", "I(t - 8)")
    )
    expected = written.covariance(times=[8, 11, 14])
    assert_allclose(named.covariance(times=[8, 11, 14]), expected, rtol=1e-5)
    listed = named.covariance(times=[8, 11, 14], at={"since": [0, 3, 6]})
    assert_allclose(listed, expected, rtol=1e-5)
    with pytest.warns(SpecificationWarning, match="'since' follows the time"):
        named.covariance(times=[8, 11, 14], at={"since": 0})


def test_a_matrix_takes_the_age_at_each_time():
    result = jmcm.joint_model(
        "y ~ t + (1 | id)", irregular(), time="t", variance="age"
    ).fit()
    with pytest.raises(ValueError, match="depends on 'age'"):
        result.covariance(times=[8, 14])
    found = result.covariance(times=[8, 14], at={"age": [10, 16]})
    noise = np.exp(result.variance_params @ np.array([[1, 1], [10, 16]]))
    assert_allclose(found, result.cov_re.iloc[0, 0] + np.diag(noise))


def test_an_intraclass_correlation_has_no_negative_limit():
    data = with_covariates().assign(y=lambda data: data.other + 0.25 * data.y)
    mixed = jmcm.joint_model("y ~ 1 + (1 | id)", data, time="t").fit()
    free = jmcm.joint_model(
        "y ~ 1", data, groups="id", time="t", structure="exchangeable"
    )
    held, plain = (
        each.get_covariance().summary_frame().iloc[-1] for each in (mixed, free.fit())
    )
    assert plain["ci_lower"] < 0 == held["ci_lower"]
    assert_allclose(held["ci_upper"], plain["ci_upper"], rtol=1e-3)


def test_totals_say_if_they_rest_on_the_tails_of_a_t():
    model = jmcm.joint_model(
        "y ~ t", with_covariates(), groups="id", time="t", dist="t", nu=3
    )
    sd = model.fit().marginal_means("t", component="sd")
    assert "fitted t, with nu = 3." in notes_of(sd)
    figure = sd.plot()
    assert "of a t with ν = 3" in remarks_of(figure.axes[0])
    plt.close(figure)


def test_a_total_warns_if_its_donors_disagree():
    def correlation(data):
        result = jmcm.joint_model(
            "y ~ 1", data, groups="id", time="t", dependence="0 + I(1.0 * (step == 1))"
        ).fit()
        return result.predict({"t": 0.1, "lag": 9.0}, component="correlation")

    data = rows(60, np.arange(10.0))
    data["t"] += np.random.default_rng(3).uniform(0, 0.2, len(data))
    data["y"] += data.id % 5
    assert correlation(data).item() > 0
    with pytest.warns(EstimationWarning, match="depend on a subject's other visits"):
        correlation(data[(data.id % 2 == 0) | (data.t < 1) | (data.t > 9)])


def test_heavy_tails_do_not_pass_for_a_wrong_correlation():
    rng, data = np.random.default_rng(0), rows(500, range(8))
    names, flags = ["correlation of neighbours", "correlation within subjects"], []
    for _ in range(20):
        data["y"] = rng.normal(size=500)[data.id] + rng.standard_t(3, len(data))
        model = jmcm.joint_model(
            "y ~ t", data, groups="id", time="t", structure="exchangeable"
        )
        flags.append(model.fit().check().loc[names, "flagged"].any())
    assert sum(flags) <= 2
    wrong = jmcm.joint_model(
        "y ~ t", data, groups="id", time="t", structure="independence"
    )
    assert wrong.fit().check().loc[names, "flagged"].all()


def test_a_column_named_first_does_not_hide_the_default_variance():
    data = with_covariates().assign(first=0)
    with pytest.raises(ValueError, match="column 'first' would hide"):
        jmcm.joint_model("mvbind(y, other) ~ t", data, groups="id", time="t")


def test_a_correlation_on_its_boundary_has_no_standard_error():
    data = with_covariates()
    data["y"] = data.other - 0.5 * data.groupby("id").other.transform("mean")
    result = jmcm.joint_model("y ~ 1 + (1 | id)", data, time="t").fit()
    found = result.get_prediction({"t": 0, "lag": 1}, component="correlation")
    assert found.predicted_mean.item() == 0
    assert found.summary_frame().iloc[0, 1:].isna().all()
    errors = result.get_covariance(times=[0, 1]).summary_frame()["std_err"]
    assert errors.isna().tolist() == [False, False, True]


def test_a_comparison_says_whose_covariance_is_that_of_the_residuals():
    keys = {"data": with_covariates(), "groups": "id", "time": "t", "structure": "ar1"}
    fits = {
        "plain": jmcm.joint_model("y ~ t", **keys).fit(),
        "mixed": jmcm.joint_model("y ~ t + (1 | id)", **keys).fit(),
    }
    assert "In mixed, the variance and the dependence" in notes_of(jmcm.compare(fits))
