"""The statistics and p-values of check(), against scipy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from jmcm.inference.hypotheses.sign_flips import upper_tail
from tests.latent_samples import latent_trial
from tests.samples import trial, trial_model


@pytest.fixture(scope="module")
def plain():
    """Rows with their residuals, and the checks of a fit with one mean and one variance."""
    data = trial(40).assign(y=lambda d: d.y - 0.4 * d.treated * d.t).dropna()
    data["y"] -= 0.6 * data.groupby("id").y.transform("mean")
    result = trial_model("y ~ 1", data).fit("ml")
    return data.assign(resid=stats.zscore(data.y, ddof=1)), result.check()


def assert_check(table, name, statistic, pvalue):
    found = table.statistic[name], table.pvalue[name]
    assert_allclose(found, [statistic, pvalue], rtol=1e-5)


def test_heavy_tails_are_scipys_test_of_kurtosis(plain):
    data, table = plain
    assert_check(
        table, "heavy tails", *stats.kurtosistest(data.y, alternative="greater")
    )


def test_the_outlying_subject_has_bonferronis_p_value():
    data = trial(40)
    data.loc[data.id == 7, "full"] += [3, -3, 3, -3]
    # A residual has 1 − 1/N of the fitted variance.
    squares = stats.zscore(data.full.to_numpy()) ** 2 / (1 - 1 / len(data))
    distances = squares.reshape(-1, 4).sum(axis=1)
    table = trial_model("full ~ 1", data).fit("ml").check()
    pvalue = 40 * stats.chi2.sf(distances.max(), 4)
    assert_check(table, "outlying subjects", distances.max(), pvalue)


def test_the_correlation_within_subjects_combines_their_t_tests(plain):
    data, table = plain
    pvalues = [
        stats.ttest_1samp(resid, 0).pvalue
        for _, resid in data.groupby("id").resid
        if len(resid) > 1
    ]
    combined = stats.combine_pvalues(np.clip(pvalues, 1e-6, 0.999), method="stouffer")
    assert_check(table, "correlation within subjects", *combined)


def test_neighbours_are_tested_net_of_the_bias_from_the_fitted_mean(plain):
    data, table = plain
    size = (data.resid**2).groupby(data.id).transform("mean")
    # Residuals about a mean of N rows have the covariance −1/N.
    products = data.resid * data.groupby("id").resid.shift() / size + 1 / len(data)
    by_subject = products.dropna().groupby(data.id).sum()
    assert_check(table, "correlation of neighbours", *stats.ttest_1samp(by_subject, 0))


def test_a_familys_correlation_is_a_one_sided_t_test_of_products():
    data = latent_trial(40, sd=0.5)
    table = trial_model("count ~ 1", data, family="poisson").fit().check()
    products = [
        np.triu(np.outer(resid, resid), 1).sum()
        for _, resid in (data["count"] - data["count"].mean()).groupby(data.id)
    ]
    test = stats.ttest_1samp(products, 0, alternative="greater")
    assert test.statistic > 0
    assert_check(table, "correlation within subjects", *test)


def test_dropout_has_the_variance_of_sampling_without_replacement():
    data = latent_trial(40, sd=0, missed=0, seed=1)
    data = data[data.t <= data.id % 4]
    leaves = data.t == data.id % 4
    data = data.assign(exact=data.exact.mask(leaves, data.exact / 2))
    total, variance, terms = 0.0, 0.0, np.zeros(40)
    for _, rows in data.groupby("t"):
        gone, resid = leaves[rows.index], rows.exact - rows.exact.mean()
        total += resid[gone].sum()
        variance += gone.sum() * (1 - gone.mean()) * resid.var()
        terms[rows.id] += (gone - gone.mean()) * resid
    assert variance > 40 * terms.var(ddof=1)  # the larger of the two is the one used
    z = total / np.sqrt(variance)
    table = trial_model("exact ~ 1", data).fit().check()
    assert_check(table, "dropout", z, 2 * stats.norm.sf(abs(z)))


def test_excess_zeros_are_scaled_by_leave_one_out_residuals():
    data = latent_trial(40, sd=0)
    design = sm.add_constant(data[["arm", "t"]])
    glm = sm.GLM(data["count"], design, sm.families.Poisson()).fit()
    excess = ((data["count"] == 0) - np.exp(-glm.mu)).groupby(data.id).sum()
    scores = design.mul(glm.resid_response, axis=0).groupby(data.id).sum()
    regression = sm.OLS(excess, sm.add_constant(scores)).fit()
    t = excess.sum() / np.linalg.norm(regression.get_influence().resid_press)
    table = trial_model("count ~ arm + t", data, family="poisson").fit("ml").check()
    assert_check(table, "excess zeros", t, stats.t.sf(t, regression.df_resid))


def test_three_cumulants_recover_a_shifted_chi_squared():
    truth = stats.chi2(3, loc=2, scale=1.5)
    mean, variance, skewness = truth.stats("mvs")
    found = upper_tail(12.0, mean, variance, skewness * variance**1.5)
    assert found == pytest.approx(truth.sf(12.0))
