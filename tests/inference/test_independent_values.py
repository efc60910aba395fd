"""Standard errors, intervals and adjustments beside values that are computed another way."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jmcm.inference.standard_errors.uncertainty import effective_units
from jmcm.solvers.gee.root import find_root
from jmcm.solvers.solution import Controls
from tests import dense
from tests.samples import balanced, build, fit, irregular, trial, trial_model


def test_reml_scores_carry_each_subjects_share_of_the_correction(data):
    result = build(data, "y ~ x", "ar1").fit("reml")
    model, params = dense.Dense(data, "ar1"), result.params.to_numpy()

    def mean_informations(params):
        return np.array(
            [
                (x := np.vander(s[1], 2, True)).T
                @ np.linalg.solve(model.moments(params, s)[1], x)
                for s in model.subjects
            ]
        )

    inverse = np.linalg.inv(mean_informations(params).sum(0))
    shares = np.einsum(
        "aijk,kj->ia", dense.derivatives(mean_informations, params), inverse
    )
    scores = model.scores(params) - shares / 2
    bread = np.linalg.inv(model.informations(params).sum(0))
    assert_allclose(result.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-7)


def test_the_sandwich_centres_the_scores_of_a_penalized_fit():
    data = irregular(15)
    result = build(data, "y ~ ps(t, k=6)", "independence", variance="1").fit(
        smoothing=30.0
    )
    x, variance = result.model.exog.to_numpy(), np.exp(result.variance_params.iloc[0])
    p = x.shape[1]
    bayes = (
        result.model.fit(smoothing=30.0, cov_type="naive")
        .cov_params()
        .to_numpy()[:p, :p]
    )
    penalty = np.linalg.inv(bayes) - x.T @ x / variance
    scores = (
        pd.DataFrame(x * result.resid.to_numpy()[:, None] / variance)
        .groupby(data.id)
        .sum()
    )
    centred = (scores - scores.mean()).to_numpy()
    expected = bayes @ (centred.T @ centred + penalty) @ bayes
    assert_allclose(
        result.cov_params().to_numpy()[:p, :p], expected, rtol=1e-6, atol=1e-10
    )


@pytest.mark.parametrize(
    ("adjust", "level"),
    [
        ("sidak", 1 - 0.9 ** (1 / 3)),
        ("bonferroni", 0.1 / 3),
        ("holm", 0.1 / 3),
        (None, 0.1),
    ],
)
def test_adjusted_intervals(data, adjust, level):
    table = fit(data).marginal_means("arm").contrast("pairwise", adjust)
    margin = stats.norm.isf(level / 2) * table.bse
    expected = np.column_stack([table.estimate - margin, table.estimate + margin])
    assert_allclose(table.conf_int(0.1), expected)


def test_standard_errors_under_a_decreasing_link_are_positive(data):
    result = fit(data, "y ~ x + arm", link="inverse")
    linear, band = (
        result.get_prediction(data[:4], linear=True),
        result.get_prediction(data[:4]),
    )
    assert_allclose(band.se_mean, linear.se_mean / linear.predicted_mean**2)
    assert_allclose(band.conf_int(), 1 / linear.conf_int()[[1, 0]])
    means = result.marginal_means("arm")
    assert_allclose(means.response_scale().bse, means.bse / means.estimate**2)


def test_the_criteria_and_p_values_follow_their_definitions(data):
    result = build(data, "y ~ x + arm", "ar1").fit("reml", cov_type="bias_reduced")
    assert_allclose(result.aic, -2 * result.llf + 2 * 7)
    assert_allclose(result.bic, -2 * result.llf + 7 * np.log(60))
    assert_allclose(
        result.llf_no_constant - result.llf, (len(data) - 4) * np.log(2 * np.pi) / 2
    )
    # The intercept and the two arms are constant within subjects.
    assert (result.df_inference == 60 - 3).all()
    assert_allclose(result.pvalues[:4], 2 * stats.t.sf(np.abs(result.tvalues[:4]), 57))


def test_hotellings_factor_scales_the_bias_reduced_f(data):
    result = build(data, "y ~ x + arm").fit(cov_type="bias_reduced")
    names = ["mean.arm[T.b]", "mean.arm[T.c]"]
    values = result.params[names]
    chi2 = values @ np.linalg.solve(result.cov_params().loc[names, names], values)
    row = result.wald_test_terms().table.loc["mean.arm"]
    assert_allclose([row.statistic, row.df_denom], [chi2 / 2 * 56 / 57, 56])
    assert_allclose(row.pvalue, stats.f.sf(row.statistic, 2, 56))


def test_effective_units_count_the_subjects_who_inform_a_contrast():
    data = balanced(40).assign(rare=lambda d: 1.0 * (d.id < 4))
    estimates = fit(data, "y ~ 0 + C(rare)", "exchangeable", variance="1")._estimates
    assert_allclose(
        effective_units(estimates.solution, estimates.jacobian[:2]), [36, 4]
    )


def test_a_forecasts_interval_adds_the_noise_to_the_uncertainty(data):
    result = fit(data, "y ~ x", "ar1", variance="1")
    given = pd.DataFrame({"id": [0], "t": [1.0], "x": [0.5], "y": [7.0]})
    new = pd.DataFrame({"id": [0], "t": [3.0], "x": [-1.0]})
    a, b, log_variance, rho = result.params
    slopes = np.array([1, -1.0]) - rho**2 * np.array([1, 0.5])
    of_mean = slopes @ result.cov_params().to_numpy()[:2, :2] @ slopes
    se_obs = np.sqrt(of_mean + np.exp(log_variance) * (1 - rho**4))
    mean = a - b + rho**2 * (7 - a - 0.5 * b)
    row = result.get_prediction(new, given=given).summary_frame(0.2).iloc[0]
    assert_allclose(
        row[["mean", "mean_se", "obs_se", "obs_ci_upper"]],
        [mean, of_mean**0.5, se_obs, mean + stats.norm.isf(0.1) * se_obs],
    )


def test_the_root_finder_needs_no_likelihood():
    def equations(x):
        return np.array([2 - x[0] - 0.5 * x[1] ** 2, 1 - x[1] + 0.2 * np.sin(x[0])])

    root = find_root(equations, np.eye(2), np.zeros(2), Controls())
    assert root.is_solved
    assert_allclose(equations(root.params), 0, atol=1e-6)


def test_the_bias_reduced_sandwich_centres_penalized_scores_too():
    data = irregular(15)
    model = build(data, "y ~ ps(t, k=6)", "independence", variance="1")
    result = model.fit(smoothing=30.0, cov_type="bias_reduced")
    x, variance = model.exog.to_numpy(), np.exp(result.variance_params.iloc[0])
    p = x.shape[1]
    bayes = model.fit(smoothing=30.0, cov_type="naive").cov_params().to_numpy()[:p, :p]
    scores = (
        pd.DataFrame(x * result.resid.to_numpy()[:, None] / variance)
        .groupby(data.id)
        .sum()
    )
    corrected = np.array(
        [
            np.linalg.solve(
                np.eye(p) - x[data.id == k].T @ x[data.id == k] / variance @ bayes,
                score,
            )
            for k, score in (scores - scores.mean()).iterrows()
        ]
    )
    meat = corrected.T @ corrected + np.linalg.inv(bayes) - x.T @ x / variance
    assert_allclose(
        result.cov_params().to_numpy()[:p, :p],
        bayes @ meat @ bayes,
        rtol=1e-6,
        atol=1e-10,
    )


def test_the_t_inflates_covariances_and_the_spread_of_effects():
    data = balanced(30, size=4)
    result = fit(
        data, "y ~ 1", "independence", variance="1", random="1", dist="t", nu=5
    )
    effect, resid = result.cov_re.iloc[0, 0], result.resid[data.id == 0].to_numpy()
    scale = effect + np.exp(result.variance_params.iloc[0]) * np.eye(4)
    assert_allclose(result.covariance(0), scale * 5 / 3)
    left = effect - effect**2 * np.linalg.inv(scale).sum()
    spread = (5 + resid @ np.linalg.solve(scale, resid)) / (5 + 4 - 2)
    assert_allclose(result.random_effects_se.iloc[0, 0] ** 2, left * spread)


def test_the_weighted_sandwich_of_the_variance_allows_for_the_mean():
    data = trial(300)
    result = trial_model("y ~ 1", data, dropout="previous").fit()
    data["previous"] = data.groupby("id").y.shift()
    risk, seen = data[data.previous.notna()], data[data.y.notna()]
    staying = result.dropout_model
    of_staying = (staying.model.exog.T * staying.resid_response.to_numpy()).T
    of_staying = pd.DataFrame(of_staying).groupby(risk.id.to_numpy()).sum().to_numpy()
    resid, weights = result.resid, result.dropout_weights
    of_mean = (weights * resid).groupby(seen.id).sum().to_numpy()
    of_mean = of_mean - of_staying @ np.linalg.lstsq(of_staying, of_mean)[0]
    of_mean /= weights.sum()
    # The log variance solves Σ (r²/σ² − 1) = 0, and r moves with the weighted mean.
    own = (resid**2 / result.scale - 1).groupby(seen.id).sum().to_numpy()
    of_variance = (own - 2 * resid.sum() / result.scale * of_mean) / len(seen)
    influence = np.array([of_mean, of_variance])
    assert_allclose(result.cov_params(), np.cov(influence, ddof=0) * 300, rtol=1e-5)


def test_cooks_distance_of_the_covariance_is_an_average_over_its_parameters():
    data = trial(200)
    result = trial_model("full ~ t + arm + x", data, "exchangeable").fit(
        cov_type="naive"
    )
    distances = result.get_influence().summary_frame().cooks_d_covariance
    subject = distances.sort_values().index[-20]
    without = trial_model(
        "full ~ t + arm + x", data[data.id != subject], "exchangeable"
    ).fit()
    move = (result.params - without.params)[4:]
    expected = move @ np.linalg.solve(result.cov_params().iloc[4:, 4:], move) / 2
    assert_allclose(distances[subject], expected, rtol=0.1)


def test_a_band_takes_the_least_degrees_of_freedom_of_its_rows():
    data = trial(100).query("t == 0").assign(group=lambda d: 1 * (d.id < 8))
    result = trial_model("full ~ C(group)", data).fit()
    with warnings.catch_warnings(action="ignore"):
        means = result.marginal_means("group")
    squares = result.resid[data.group == 1] ** 2
    df = 2 / ((squares**2).sum() / squares.sum() ** 2 - 1 / 100)
    found = (means.conf_int(simultaneous=True)[1] - means.estimate) / means.bse

    def covered(limit):  # two independent estimates that share one estimated scale
        scale = stats.chi(df, scale=df**-0.5)
        return scale.expect(lambda s: (2 * stats.norm.cdf(limit * s) - 1) ** 2)

    assert_allclose(covered(found.iloc[0]), 0.95, atol=1e-3)
