"""A figure draws what its labels suggest, and says what it holds fixed or simulates."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmcm
from tests.reporting.caveats import remarks_of, rows, with_covariates


def test_a_latent_total_names_the_covariates_that_it_holds():
    data = rows(40, range(4))
    data["count"] = np.random.default_rng(1).poisson(np.exp(data.y / 2))
    data["x"] = (data.id - data.id.mean()) / 7
    data["year"] = np.where(data.id < 25, "early", "late")
    model = jmcm.joint_model("count ~ year + x + (1 | id)", data, family="poisson")
    figure = model.fit().plot()
    assert remarks_of(figure.axes[-1]) == "at year = early, x = 0"
    plt.close(figure)


def test_tied_times_have_no_sample_values_beside_a_dependence_formula():
    def n_circles(times):
        figure = (
            jmcm.joint_model(
                "y ~ t",
                rows(40, times),
                dependence="lag",
                groups="id",
                time="t",
                structure="gzt",
            )
            .fit()
            .plot()
        )
        plt.close(figure)
        return sum(line.get_linestyle() == "None" for line in figure.axes[2].lines)

    assert n_circles([0, 1, 2]) == 1
    assert n_circles([0, 0, 1, 1, 2, 2]) == 0


def test_a_cross_correlation_leaves_out_the_lags_that_no_subject_has():
    data = with_covariates()
    data.loc[data.t == 1, "other"] = np.nan
    result = jmcm.joint_model(
        "mvbind(y, other) ~ t", data, groups="id", time="t", structure="unstructured"
    ).fit()
    figure = result.plot()
    lags, values = figure.axes[-1].lines[-1].get_data()
    plt.close(figure)
    assert list(lags) == [-2, -1, 0, 2]
    assert np.isfinite(values).all()


@pytest.mark.parametrize("family", ["binomial", "ordinal", "poisson"])
def test_observed_moments_of_a_discrete_response_do_not_follow_the_fit(family):
    rng, n_subjects = np.random.default_rng(3), 1500
    serial = 0.85 ** np.abs(np.subtract.outer([0, 1, 5], [0, 1, 5]))
    latent = rng.multivariate_normal(np.zeros(3), serial, n_subjects).ravel()
    data = rows(n_subjects, [0, 1, 5])
    data["y"] = {
        "binomial": 1 * (latent > 0.5),
        "ordinal": np.digitize(latent, [-0.5, 0.5]),
        "poisson": stats.poisson.ppf(stats.norm.cdf(latent), 2),
    }[family]
    wide = data.y.to_numpy(float).reshape(-1, 3)
    sample = np.corrcoef(wide.T)[[0, 1, 0], [1, 2, 2]]

    def misfit(**arguments):
        keys = {"groups": "id", "time": "t", "family": family}
        result = jmcm.joint_model("y ~ t", data, **keys, **arguments).fit("ml")
        _, observed, fitted = result.plot_covariance().axes[1].lines
        covariances = result.plot_diagnostics().axes[4].lines[0].get_xdata()
        plt.close("all")
        assert_allclose(observed.get_ydata(), sample, atol=0.01)
        assert_allclose(covariances, np.cov(wide.T)[np.tril_indices(3)], atol=0.02)
        return np.abs(fitted.get_ydata() - sample).max()

    assert misfit(structure="ar1") < 0.05
    assert misfit(random="1") > 0.15


def test_circles_say_if_censored_values_are_drawn():
    data = rows(40, range(3))
    data = data.assign(side=np.where(data.y < -1, "left", "none"), y=data.y.clip(-1))
    keys = {"groups": "id", "time": "t", "structure": "ar1"}
    result = jmcm.joint_model("y ~ t", data, censored="side", **keys).fit()
    for ax in [*result.plot_covariance().axes[:2], *result.plot().axes[1:]]:
        assert remarks_of(ax).startswith("censored values are drawn from the fit")
    plt.close("all")


def test_the_dependence_of_groups_has_their_colours():
    arguments = {"groups": "id", "structure": "gzt", "dependence": "arm"}
    figure = jmcm.joint_model("y ~ arm", with_covariates(), **arguments).fit().plot()
    plt.close(figure)
    assert [line.get_label() for line in figure.axes[2].lines] == ["drug", "placebo"]


def test_visits_without_events_have_no_correlation():
    data = rows(60, range(4))
    data["event"] = 1 * (data.y > 0) * (data.t < 2)
    data.loc[0, "event"] = 1
    model = jmcm.joint_model("event ~ t + (1 | id)", data, time="t", family="binomial")
    observed = (
        model.fit().plot_covariance().axes[2].images[0].get_array().filled(np.nan)
    )
    plt.close("all")
    assert np.isfinite(observed[1, 0])
    assert np.isnan(observed[3, :3]).all()


def test_the_first_visit_is_drawn_beside_a_copy_of_the_time():
    data = rows(60, range(5)).assign(centred=lambda data: data.t - 2.0)
    keys = {"groups": "id", "time": "t", "variance": "first + centred"}
    result = jmcm.joint_model("y ~ t", data, **keys).fit()
    lines = result.plot().axes[1].lines
    plt.close("all")
    (point,) = (line.get_xydata()[0] for line in lines if len(line.get_xdata()) == 1)
    assert_allclose(
        point, [0, np.log(result.predict(data[:5], component="variance")[0])]
    )


def test_a_dependence_on_a_copy_of_the_time_is_drawn_for_the_fitted_pairs():
    data = rows(40, [0, 0, 1, 1]).assign(side=list("lr") * 80)
    data["when"] = np.where(data.t, "post", "pre")
    keys = {"structure": "gzt", "dependence": "same(side) + same(when)"}
    result = jmcm.joint_model("y ~ t", data, groups="id", time="t", **keys).fit()
    (line,) = result.plot().axes[2].lines
    plt.close("all")
    neither, side, when = result.params.filter(like="dependence.")
    expected = [(0, neither + when), (1, neither), (1, neither + side)]
    assert_allclose(line.get_xydata(), sorted(expected))


def test_a_curve_of_all_groups_has_no_group_s_colour():
    figure = (
        jmcm.joint_model("y ~ arm * t + (1 | id)", with_covariates(), time="t")
        .fit()
        .plot()
    )
    plt.close(figure)
    assert {line.get_color() for line in figure.axes[3].lines} == {"0.25"}


def test_observed_moments_do_not_include_the_bias_of_the_mean():
    data = rows(50, range(3))
    data["y"] += 2.0 * (data.t == 1)
    wide = data.y.to_numpy().reshape(-1, 3)
    result = jmcm.joint_model("y ~ t + (1 | id)", data, time="t").fit()
    spread, _, observed, *_ = result.plot_covariance().axes
    covariances = result.plot_diagnostics().axes[4].lines[0].get_xdata()
    plt.close("all")
    assert_allclose(spread.lines[0].get_ydata(), wide.std(axis=0, ddof=1))
    assert_allclose(observed.images[0].get_array(), np.corrcoef(wide.T))
    assert_allclose(covariances, np.cov(wide.T, ddof=0)[np.tril_indices(3)])


def test_the_effects_of_clusters_are_drawn_after_those_of_subjects():
    data = rows(40, range(3)).assign(centre=lambda data: data.id // 5)
    data["y"] += data.centre % 3
    result = jmcm.joint_model("y ~ t + (1 | centre) + (1 | id)", data).fit("reml")
    figure = result.plot_random_effects()
    drawn = figure.axes[1].lines[-1].get_xdata()
    assert_allclose(drawn, np.sort(result.cluster_effects["Intercept"]))
    plt.close(figure)


def test_several_responses_without_a_time_are_not_drawn_against_the_row_number():
    formula = "mvbind(y, other) ~ arm + (1 | id)"
    figure = jmcm.joint_model(formula, with_covariates()).fit().plot()
    assert {ax.get_xlabel() for ax in figure.axes} <= {"arm", ""}
    plt.close(figure)


def tracking(n_subjects=140):
    data = rows(n_subjects, range(5))
    level = np.random.default_rng(5).normal(size=n_subjects)[data.id]
    return data.assign(level=level, y=level + 0.07 * data.y)


def test_one_missing_row_hardly_changes_the_regressogram_of_a_high_correlation():
    whole, lacking = (
        jmcm.regressogram(data, "y", groups="id", time="t")
        for data in (tracking(), tracking()[1:])
    )
    assert_allclose(
        lacking.variance["log_variance"], whole.variance["log_variance"], atol=0.03
    )
    assert_allclose(lacking.dependence["value"], whole.dependence["value"], atol=0.03)


def test_observed_correlations_are_those_of_the_subjects_seen_at_both_visits():
    data = tracking().query("t < 4 or level > 0.5")
    result = jmcm.joint_model(
        "y ~ 1", data, groups="id", time="t", structure="ar1"
    ).fit()
    figure = result.plot_covariance()
    expected = data.pivot(index="id", columns="t", values="y").corr()
    assert_allclose(figure.axes[2].images[0].get_array(), expected)
    plt.close(figure)


@pytest.mark.parametrize(("n_subjects", "is_said"), [(20, True), (80, False)])
def test_a_plot_says_if_few_subjects_bias_the_sample_innovations(n_subjects, is_said):
    data = rows(n_subjects, range(8))
    figure = jmcm.joint_model("y ~ t", data, groups="id", time="t").fit().plot()
    assert ("biased low" in remarks_of(figure.axes[1])) == is_said
    plt.close(figure)


def test_the_second_of_two_visits_has_its_fitted_variance_drawn():
    model = jmcm.joint_model(
        "y ~ t",
        rows(40, [0, 5]),
        variance="first",
        dependence="1",
        groups="id",
        time="t",
    )
    result = model.fit()
    figure = result.plot()
    (points,) = (
        line
        for line in figure.axes[1].lines
        if line.get_marker() == "o" and line.get_label() != "observed"
    )
    assert_allclose(points.get_ydata(), np.cumsum(result.variance_params)[::-1])
    plt.close(figure)
