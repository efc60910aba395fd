"""The latent covariance of discrete mixed models, against its formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm.prediction.moments import Moments
from jmcm.results.parameters import estimates_of
from tests.latent_samples import latent_model, latent_trial

DATA = latent_trial(80, sd=0.6)


@pytest.mark.parametrize("kind", ["mixed poisson", "mixed negative_binomial"])
def test_a_count_adds_its_own_noise(kind):
    result = latent_model(kind, DATA, "arm + t + dose").fit()
    between = result.cov_re.iloc[0, 0]
    alpha = np.exp(result.variance_params).sum()

    def check(found, means):
        noise = np.log(1 + 1 / np.asarray(means) + alpha)
        assert_allclose(found, between + np.diag(noise), rtol=1e-10)

    def means(rows):
        return np.exp(result.predict(rows, linear=True) + between / 2)

    check(result.covariance(3), means(DATA[DATA.id == 3]))
    check(result.covariance(times=[0, 2]), [means(DATA).mean()] * 2)
    at = {"arm": 1, "dose": 2}
    check(result.covariance(at=at, times=[0, 2]), means({"t": [0, 2]} | at))
    averaged = [means(DATA.assign(arm=1, t=t)).mean() for t in (0, 2)]
    check(result.covariance(at={"arm": 1}, times=[0, 2]), averaged)
    assert "averaged over the fitted rows" in " ".join(
        str(result.get_covariance()).split()
    )
    assert "subject's rows" in " ".join(str(result.get_covariance(3)).split())


def test_a_column_that_the_visit_fixes_is_not_averaged():
    data = DATA.assign(stage=DATA.t**2)
    result = latent_model("mixed poisson", data, "arm + stage").fit()
    found = result.covariance(at={"arm": 0}, times=[2])
    assert_allclose(found, result.covariance(at={"arm": 0, "stage": 4}, times=[2]))


def test_the_error_of_a_counts_intraclass_correlation_allows_for_its_mean():
    result = latent_model("mixed poisson", DATA, "1").fit()

    def correlation(intercept, sd):
        return sd**2 / (sd**2 + np.log1p(np.exp(-intercept - sd**2 / 2)))

    params = result.params.to_numpy()
    slopes = [
        (correlation(*(params + step)) - correlation(*(params - step))) / 2e-6
        for step in 1e-6 * np.eye(2)
    ]
    row = result.get_covariance(times=[0, 1]).summary_frame().iloc[-1]
    assert row.estimate == pytest.approx(correlation(*params))
    assert row.std_err**2 == pytest.approx(slopes @ result.cov_params() @ slopes, 1e-5)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("cbind(events, trials - events)", {}),
        ("I(events / trials)", {"weights": "trials"}),
    ],
)
def test_a_binomial_response_has_the_noise_of_one_trial(response, options):
    model = jmcm.joint_model(
        f"{response} ~ arm + (1 | id)", DATA, time="t", family="binomial", **options
    )
    result = model.fit()
    between = result.cov_re.iloc[0, 0]
    for matrix in (result.correlation(), result.correlation(3)):
        assert matrix.iloc[0, 1] == pytest.approx(between / (between + np.pi**2 / 3))


@pytest.mark.parametrize("kind", ["mixed poisson", "trials"])
def test_plotted_moments_agree_with_the_sample(kind):
    result = latent_model(kind, latent_trial(600, sd=0.7)).fit()
    moments = Moments.of(estimates_of(result))
    assert_allclose(*moments.correlation, atol=0.08)
    assert_allclose(*moments.sd, rtol=0.08)
    assert moments.correlation.max() < 0.7
