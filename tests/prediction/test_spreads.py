"""The spread of effects and of new responses beyond the normal, against integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.latent_samples import latent_data, latent_model
from tests.samples import balanced, fit


def mean_and_sd(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def test_the_effects_of_censored_subjects_have_their_posterior_moments():
    data = latent_data("censored mixed", n=30)
    result = latent_model("censored mixed", data).fit("ml")
    between = result.cov_re.iat[0, 0] ** 0.5
    within = np.exp(result.params["variance.Intercept"] / 2)
    effect = between * np.linspace(-8, 8, 801)
    data = data.assign(resid=data.assay - result.predict(data), low=data.side == "left")
    assert {0, 1, 2} <= set(data.groupby("id").low.sum())
    for subject, rows in data.groupby("id"):
        density = stats.norm.pdf(effect, scale=between)
        for row in rows.itertuples():
            chance = stats.norm.cdf if row.low else stats.norm.pdf
            density *= chance(row.resid, effect, within)
        found = result.random_effects, result.random_effects_se
        assert_allclose(
            [table.loc[subject].item() for table in found],
            mean_and_sd(effect, density),
            atol=2e-3,
        )


def test_the_effects_under_a_random_scale_have_their_posterior_moments():
    data = latent_data("scale")
    result = latent_model("scale", data).fit("ml")
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 281)] * 2)).reshape(2, -1)
    location, log_scale = np.linalg.cholesky(result.cov_re) @ grid
    sd = np.exp((result.params["variance.Intercept"] + log_scale) / 2)
    for subject in range(3):
        resid = result.resid[data.id == subject].to_numpy()[:, None]
        density = stats.norm.pdf(grid).prod(axis=0)
        density *= stats.norm.pdf(resid, location, sd).prod(axis=0)
        assert_allclose(
            [result.random_effects.loc[subject], result.random_effects_se.loc[subject]],
            np.transpose([mean_and_sd(x, density) for x in (location, log_scale)]),
            atol=1e-5,
        )


def test_a_random_scale_is_forecast_by_the_t_with_its_variance_and_kurtosis():
    data = latent_data("scale")
    model = latent_model("scale", data, random=None, structure="independence")
    result = model.fit("ml", cov_type="naive")
    # A subject with no history has the lognormal's moments.
    spread = result.cov_re.iat[0, 0]
    variance = np.exp(result.params["variance.Intercept"] + spread / 2)
    kurtosis = 3 * np.expm1(spread)
    df = optimize.brentq(
        lambda df: stats.t.stats(df, moments="k") - kurtosis, 4.01, 1e3
    )
    row = result.get_prediction(data.head(1), given=data[data.id == 5]).summary_frame()
    row = row.iloc[0]
    scale = np.sqrt(row.mean_se**2 + variance / stats.t.var(df))
    assert row.obs_se**2 == pytest.approx(row.mean_se**2 + variance)
    assert_allclose(
        row[["obs_ci_lower", "obs_ci_upper"]],
        stats.t.interval(0.95, df, row["mean"], scale),
        rtol=1e-6,
    )


def test_the_covariance_is_averaged_over_a_random_scale():
    model = latent_model("scale", random=None, structure="independence")
    result = model.fit("ml")
    factor = stats.lognorm(result.cov_re.iat[0, 0] ** 0.5).mean()
    variance = factor * np.exp(result.params["variance.Intercept"])
    assert_allclose(np.diag(result.covariance()), variance)


def test_the_reported_standard_deviation_is_that_of_the_t():
    result = fit(balanced(size=3), "y ~ t", "ar1", variance="1", dist="t", nu=5)
    sd = stats.t.std(5, scale=np.exp(result.params["variance.Intercept"] / 2))
    table = result.get_covariance().summary_frame().loc["sd"]
    assert_allclose(table.iloc[:, 0], sd)
    assert_allclose(
        table.iloc[:, 1], sd * result.bse["variance.Intercept"] / 2, rtol=1e-5
    )
