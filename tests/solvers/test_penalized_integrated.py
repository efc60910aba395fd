"""Smooth terms in mixed, copula, censored and random-scale models."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess

import jmcm
from jmcm.exceptions import FitError
from tests.latent_samples import KINDS, latent_data, latent_model, latent_trial

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMOOTH = "arm + ps(dose, k=5)"
QUICK = ("mixed binomial", "copula poisson", "censored", "scale")
EVERY_KIND = [
    kind if kind in QUICK else pytest.param(kind, marks=pytest.mark.slow)
    for kind in KINDS
]


def small(kind):
    return latent_data(kind, n=45, m=3, seed=3)


def wavy(n=60, m=5):
    """Simulate counts with a random intercept and a curved mean."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"id": np.arange(n).repeat(m), "x": rng.random(n * m)})
    linear = 0.5 + np.sin(2 * np.pi * data.x) + 0.7 * rng.standard_normal(n).repeat(m)
    return data.assign(y=rng.poisson(np.exp(linear)))


@pytest.fixture(scope="module")
def counts():
    return jmcm.joint_model("y ~ ps(x, k=8) + (1 | id)", wavy(), family="poisson").fit()


def dense_likelihood(design, response):
    """Integrate a Poisson random intercept on a fine grid."""
    nodes = np.linspace(-7, 7, 281)
    log_weights = special.log_softmax(-(nodes**2) / 2)

    def loglike(params):
        linear = (design @ params[:-1])[:, None] + params[-1] * nodes
        rows = response[:, None] * linear - np.exp(linear)
        rows -= special.gammaln(response + 1)[:, None]
        subjects = rows.reshape(-1, 5, len(nodes)).sum(axis=1)
        return special.logsumexp(subjects + log_weights, axis=1).sum()

    return loglike


def test_a_fit_maximizes_the_dense_penalized_likelihood(counts):
    estimates = counts._estimates
    panel, penalty = estimates.problem.panels.only("test"), estimates.solution.penalty
    loglike = dense_likelihood(panel.mean.linear, panel.response)
    start = np.append(np.zeros(len(penalty) - 1), 1.0)
    best = optimize.minimize(lambda p: penalty @ p**2 / 2 - loglike(p), start).x
    assert_allclose(estimates.solution.params[:-1], best[:-1], atol=2e-3)
    assert_allclose(counts.llf, loglike(best), atol=0.02)

    information = -approx_hess(best, loglike)
    covariance = np.linalg.inv(information + np.diag(penalty))
    edf = np.trace(covariance @ information)
    assert_allclose(counts.edf_by_term.sum(), edf, atol=0.01)
    assert_allclose(counts.bic, -2 * loglike(best) + np.log(60) * edf, atol=0.1)
    # At REML's optimum, a term's penalty equals its penalized degrees of freedom.
    is_on = penalty > 0
    assert_allclose(
        penalty @ best**2,
        np.sum(1 - (covariance.diagonal() * penalty)[is_on]),
        rtol=0.02,
    )


def test_the_curve_agrees_with_mgcv(counts):
    # gam(y ~ s(x, bs = "ps", k = 8) + s(id, bs = "re"), poisson, method = "REML")
    reference = np.array([0.9773, 1.3217, 0.3927, -0.5602, -0.2431])
    curve = np.log(counts.predict({"x": [0.1, 0.3, 0.5, 0.7, 0.9]}))
    assert_allclose(curve - curve.mean(), reference - reference.mean(), atol=0.01)
    assert counts.test_terms().pvalue["mean.ps(x, k=8)"] < 1e-4


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_the_ends_of_smoothing_are_unpenalized_fits(kind):
    data = latent_data(kind, n=60, m=3, seed=3)
    # The two designs get different quasi-random points, and enough make that immaterial.
    options = {"points": 1024} if kind.startswith("copula") else {}
    for smooth, value, plain in [
        ("ps(dose, k=5)", np.inf, "dose"),
        ("ps(t, k=6)", 0, "C(t)"),
    ]:
        fit = latent_model(kind, data, f"arm + {smooth}").fit(
            "ml", smoothing=value, **options
        )
        same = latent_model(kind, data, f"arm + {plain}").fit("ml", **options)
        assert fit.converged
        assert_allclose([fit.llf, fit.bic], [same.llf, same.bic], atol=0.05)
        assert_allclose(fit.params["mean.arm"], same.params["mean.arm"], atol=2e-3)
        assert_allclose(fit.bse["mean.arm"], same.bse["mean.arm"], rtol=0.01)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_smooth_terms_combine_with_the_other_features(kind, tmp_path):
    data = small(kind)
    model = latent_model(kind, data, SMOOTH, clusters="site", schedule=[0, 1, 2])
    fit = model.fit("ml")
    assert fit.converged
    assert fit.method == "penalized"
    assert_allclose(fit.model.loglike(fit.params), fit.llf, atol=1e-6)
    for again in model.fit("ml", smoothing=fit.smoothing), fit.model.fit():
        assert_allclose(again.llf, fit.llf, atol=0.03)

    fit.save(tmp_path / "fit")
    forecast = fit.predict(data[2:3], given=data[:2])
    assert np.isfinite(forecast).all(axis=None)
    for copy in jmcm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(copy.predict(data[2:3], given=data[:2]), forecast)

    small_sample = model.fit("ml", cov_type="bias_reduced", smoothing=fit.smoothing)
    assert 1 < small_sample.bse["mean.arm"] / fit.bse["mean.arm"] < 1.4
    assert len(fit.get_influence().summary_frame()) == data.site.nunique()
    assert len(fit.simulate(rng=0)) == len(data)
    assert 0 < fit.test_terms().pvalue["mean.ps(dose, k=5)"] < 1
    difference = fit.marginal_means("arm").contrast().summary_frame().estimate
    assert_allclose(abs(difference), abs(fit.params["mean.arm"]))
    assert "degrees of freedom" in " ".join(fit.table().as_text().split())
    assert len(fit.check())
    fit.plot()
    plt.close("all")
    if "family" in KINDS[kind][1] and kind != "trials":
        whole = latent_model(kind, data, "arm + ps(t, k=4)", schedule=[0, 1, 2]).fit(
            "ml"
        )
        assert whole.impute(n_draws=2, rng=0) is not None


@pytest.mark.parametrize("kind", QUICK)
def test_a_rule_that_is_given_is_kept_in_refits(kind):
    option = {"nodes": 9} if kind in ("mixed binomial", "scale") else {"points": 64}
    fit = latent_model(kind, small(kind), SMOOTH).fit("ml", **option)
    assert [fit._estimates.solution.ending.resolution] == list(option.values())
    replicates = fit.bootstrap(4, rng=0)
    assert 0 < replicates.bse["mean.arm"] < 4 * fit.bse["mean.arm"]


def test_dask_is_refused_as_for_any_smooth_term():
    data = small("mixed poisson")
    lazy = dd.from_pandas(data.set_index(data.id.rename("key")), npartitions=3)
    with pytest.raises(ValueError, match="needs the rows in memory"):
        latent_model("mixed poisson", lazy, SMOOTH)


def test_no_smoothing_drops_a_column_that_is_only_rounding_error():
    data = latent_trial(60, 3, seed=3)
    smooth, saturated = (
        jmcm.joint_model(f"exact ~ {mean} + (1 | id)", data, time="t")
        for mean in ("ps(t, k=6)", "C(t)")
    )
    assert_allclose(smooth.fit(smoothing=0).llf, saturated.fit().llf)


def test_orders_and_terms_are_selected():
    data = small("copula poisson")
    model = latent_model("copula poisson", data, "t + " + SMOOTH)
    refit = model.fit_regularized(method="ml").refit()
    assert refit.method == "penalized"
    assert "variance.Intercept" not in refit.params
    model = latent_model("mixed poisson", small("mixed poisson"), SMOOTH)
    assert model.fit(orders=[1, 2]).aic <= model.fit().aic + 1e-6


def test_curves_in_the_variance_and_the_dependence_are_found():
    rng = np.random.default_rng(1)
    data = latent_trial(150, 4, rho=0.6, missed=0)
    log_variance = 1.5 * np.sin(4 * data.dose)
    exact = (data.exact - 0.3 - 0.5 * data.arm + 0.25 * data.t) * np.exp(
        log_variance / 2
    )
    data = data.assign(
        assay=np.maximum(exact, -1), side=np.where(exact < -1, "left", "none")
    )
    fit = latent_model(
        "censored",
        data.sample(frac=1, random_state=rng),
        "1",
        variance="ps(dose, k=7)",
        dependence="ps(lag, k=4)",
        structure="hpc",
    ).fit()
    assert fit.converged
    band = fit.get_prediction(data, component="variance").summary_frame()
    assert np.std(np.log(band["mean"]) - log_variance) < 0.2
    assert band.mean_ci_lower.lt(np.exp(log_variance)).mean() > 0.8
    assert band.mean_ci_upper.gt(np.exp(log_variance)).mean() > 0.8
    tests = fit.test_terms().pvalue
    assert tests[["variance.ps(dose, k=7)", "dependence.ps(lag, k=4)"]].max() < 1e-3


def test_large_counts_are_not_smoothed_to_a_line():
    data = latent_trial(50, 4)
    curve = np.sin(3 * data.dose)
    data["count"] = np.random.default_rng(0).poisson(
        1e5 * np.exp(curve + data.id % 5 / 5)
    )
    fit = latent_model("mixed poisson", data, "ps(dose, k=10)").fit()
    assert fit.converged
    assert np.std(np.log(fit.predict(data)) - curve) < 0.002


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 10])  # the last has no maximum
def test_a_dispersion_that_is_zero_shows_no_curve(seed):
    data = latent_trial(50, 4, seed=seed).eval("spread = count")
    model = latent_model("mixed negative_binomial", data, "t", variance="ps(dose, k=4)")
    assert not model.fit().test_terms().pvalue["variance.ps(dose, k=4)"] < 0.05 / 5


def test_a_family_without_effects_stays_a_gee():
    model = latent_model("copula poisson", small("copula poisson"), SMOOTH)
    for method in None, "penalized":
        assert "penalized GEE" in str(model.fit(method).summary())
    assert "penalized likelihood" in str(model.fit("ml").summary())
    with pytest.raises(FitError, match="points= would be ignored"):
        model.fit(points=64)


def test_what_needs_a_working_linear_model_is_refused():
    with pytest.raises(FitError, match="Use criterion='reml'"):
        latent_model("mixed binomial", mean=SMOOTH).fit(criterion="loso")
    decaying = {"structure": "mcd", "dependence": "ps(lag, decay=True)"}
    with pytest.raises(FitError, match="Leave decay=True out"):
        latent_model("censored", **decaying).fit()
