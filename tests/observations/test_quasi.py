"""Binary, count and skewed responses, against dense equations and statsmodels."""

import copy
import re
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import jmcm
from jmcm.observations.quasi import quasi_family
from tests import dense
from tests.resampling.by_hand import assert_replicate_is_a_refit
from tests.samples import (
    ALL_STRUCTURES,
    assert_same_fit,
    balanced,
    build,
    fit,
    irregular,
    with_gaps,
)

WHEEZE = {"groups": "child", "time": "age", "family": "binomial"}
SEIZURES = {"groups": "patient", "time": "period", "family": "poisson"}


def counts(data, seed=0):
    rng = np.random.default_rng(seed)
    frailty = rng.gamma(3, 1 / 3, data.id.max() + 1)[data.id]
    return data.assign(
        y=rng.poisson(frailty * np.exp(1 + 0.4 * data.x)), w=np.exp(data.x / 5)
    )


def dense_scores(model, params):
    """Each subject's estimating equations, with the variance function held where it is."""
    each = []
    for subject in model.subjects:
        mean, covariance = model.moments(params, subject)
        pearson, precision = (
            (subject[2] - mean) / np.sqrt(mean),
            np.linalg.inv(covariance),
        )
        slopes = np.array([np.ones(len(mean)), subject[1]]) * np.sqrt(mean)
        changes = dense.derivatives(
            lambda p, s=subject: model.moments(p, s)[1], params, 1e-5
        )[2:]
        spread = precision @ changes
        rest = (
            spread @ precision @ pearson @ pearson - np.trace(spread, axis1=1, axis2=2)
        ) / 2
        each.append([*slopes @ precision @ pearson, *rest])
    return np.array(each)


@pytest.mark.slow_except("mcd")
@pytest.mark.parametrize("structure", ["mcd", "hpc", "exchangeable", "acd"])
def test_the_equations_and_the_triangular_sandwich_match_the_dense_ones(structure):
    data = counts(irregular(40))
    result = fit(data, "y ~ x", structure, family="poisson")
    model, params = dense.Dense(data, structure, np.exp), result.params.to_numpy()
    scores = dense_scores(model, params)
    assert_allclose(scores.sum(axis=0), 0, atol=2e-4)
    bread = model.informations(params).sum(axis=0)
    bread[:2, :2] = 0
    for subject in model.subjects:
        mean, covariance = model.moments(params, subject)
        slopes = np.array([np.ones(len(mean)), subject[1]]) * np.sqrt(mean)
        bread[:2, :2] += slopes @ np.linalg.solve(covariance, slopes.T)

    def total(mean):
        return dense_scores(model, np.append(mean, params[2:])).sum(axis=0)[2:]

    bread[2:, :2] = -dense.derivatives(total, params[:2], 1e-4).T
    inverse = np.linalg.inv(bread)
    assert_allclose(
        result.cov_params(),
        inverse @ scores.T @ scores @ inverse.T,
        rtol=1e-4,
        atol=1e-7,
    )


@pytest.mark.slow
@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_every_structure_works_with_gaps_weights_and_offsets(structure, tmp_path):
    data = counts(with_gaps(80))
    formula = "y ~ spline(t, knots=0) + x + arm + offset(t / 9)"
    model = build(
        data, formula, structure, family="poisson", schedule=True, weights="w"
    )
    result = model.fit(cov_type="bias_reduced")
    assert result.converged and result.method == "gee"
    assert np.isnan([result.llf, result.aic, result.bic]).all() and np.isfinite(
        result.qic
    )
    slopes = model.exog.mul(result.fittedvalues, axis=0)
    score = sum(
        slopes.loc[rows.index].T.to_numpy()
        @ np.linalg.solve(result.covariance(k), result.resid[rows.index])
        for k, rows in data.groupby("id")
    )
    assert_allclose(score, 0, atol=1e-4)
    result.save(tmp_path / "fit")
    assert str(jmcm.load(tmp_path / "fit").summary()) == str(result.summary())


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Poisson(),
        sm.families.NegativeBinomial(alpha=0.4),
        sm.families.Tweedie(var_power=1.5),
        sm.families.Gamma(),
        sm.families.InverseGaussian(sm.families.links.Log()),
    ],
    ids=lambda family: type(family).__name__,
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_independence_is_statsmodels_glm_with_a_cluster_sandwich(family):
    data = counts(irregular()).assign(y=lambda d: d.y + 3)
    result = fit(data, "y ~ t + arm", "independence", family=family, variance="1")
    expected = smf.gee("y ~ t + arm", "id", data, family=family).fit(ctol=1e-9)
    assert_allclose(result.mean_params, expected.params, rtol=1e-5)
    assert_allclose(result.bse[:4], expected.bse, rtol=1e-5)
    assert_allclose(result.resid_pearson, expected.resid_pearson, atol=1e-5)
    assert_allclose(copy.deepcopy(result).resid_pearson, result.resid_pearson)


def test_labels_booleans_and_counts_are_one_response():
    wheeze = jmcm.datasets.load_wheeze()
    data = wheeze.assign(
        word=np.where(wheeze.wheeze, "yes", "no"),
        flag=wheeze.wheeze > 0,
        code=wheeze.wheeze + 1,
    )
    expected = jmcm.joint_model("wheeze ~ age + smoke", data, **WHEEZE).fit()
    assert expected.model.structure.name == "exchangeable"
    for left in ("word", "flag", "C(code)", "cbind(wheeze, 1 - wheeze)"):
        assert_allclose(
            jmcm.joint_model(f"{left} ~ age + smoke", data, **WHEEZE).fit().params,
            expected.params,
            atol=1e-8,
        )
    assert re.search(
        "Event: +word = yes",
        str(jmcm.joint_model("word ~ 1", data, **WHEEZE).fit().summary()),
    )
    data = balanced().assign(n=lambda d: 5 + d.id % 4)
    data["k"] = np.random.default_rng(0).binomial(data.n, special.expit(data.x))
    pair = fit(data, "cbind(k, n - k) ~ x", "ar1", family="binomial")
    share = fit(data, "I(k / n) ~ x", "ar1", family="binomial", weights="n")
    assert_allclose(
        [*pair.params, *pair.bse, pair.qic], [*share.params, *share.bse, share.qic]
    )


def test_marginal_means_are_labelled_as_what_they_are():
    result = jmcm.joint_model(
        "wheeze ~ C(smoke) + age", jmcm.datasets.load_wheeze(), **WHEEZE
    ).fit()
    means, coefficient = result.marginal_means("smoke"), result.params.iloc[1]
    odds, shares = means.contrast().response_scale(), means.response_scale()
    assert_allclose(odds.estimate, np.exp(coefficient))
    assert "Odds ratios" in str(odds) and "Probabilities" in str(shares)
    rows = np.array([[1, 0, 8.5], [1, 1, 8.5]])
    p = special.expit(rows @ result.mean_params)
    gradient = np.array([-1, 1]) * p * (1 - p) @ rows
    difference = shares.contrast()
    assert "Differences of probabilities" in str(difference)
    assert_allclose(difference.estimate, p[1] - p[0])
    assert_allclose(
        difference.bse**2, gradient @ result.cov_params().to_numpy()[:3, :3] @ gradient
    )
    band = result.get_prediction({"smoke": [0, 1], "age": [-500, 500]}).conf_int()
    assert ((band >= 0) & (band <= 1)).all(axis=None)
    rates = jmcm.joint_model(
        "seizures ~ arm", jmcm.datasets.load_seizures(), **SEIZURES
    ).fit()
    assert "Rate ratios" in str(rates.marginal_means("arm").contrast().response_scale())


def test_qic_and_the_pseudo_likelihood_follow_their_definitions():
    data = counts(irregular(30))
    result = fit(data, "y ~ x", "ar1", family="poisson")
    mean, x = result.fittedvalues, result.model.exog.to_numpy()
    trace = np.trace(x.T * mean.to_numpy() @ x @ result.cov_params().to_numpy()[:2, :2])
    assert_allclose(result.qic, -2 * np.sum(data.y * np.log(mean) - mean) + 2 * trace)
    density = dense.normal_llf(result, data)
    assert_allclose(result.pseudo_bic, -2 * density + 5 * np.log(30))


@pytest.mark.parametrize("name", ["binomial", "poisson", "gamma"])
def test_the_quasi_likelihood_falls_by_half_the_deviance(name):
    response, mean = np.random.default_rng(0).uniform(0.1, 0.9, (2, 20))
    quasi = partial(quasi_family(name).quasi_likelihood, response)
    deviance = getattr(sm.families, name.capitalize())().deviance(response, mean)
    assert np.sum(quasi(response) - quasi(mean)) == pytest.approx(deviance / 2)


@pytest.mark.slow
def test_the_rest_of_the_package_takes_a_family():
    data, keys = (
        counts(balanced(70, size=4)),
        {"groups": "id", "time": "t", "family": "poisson"},
    )
    plain = jmcm.joint_model("y ~ x + arm", data, structure="independence", **keys).fit(
        cov_type="naive"
    )
    result = jmcm.joint_model("y ~ x + arm", data, **keys).fit()
    assert (
        plain.check().flagged["correlation within subjects"]
        and list(result.check().query("flagged").index)
        == ["variance by fitted mean"]  # v is mu + mu^2/3
    )
    assert jmcm.compare([plain, result]).table.pseudo_bic.idxmin() == "(2)"
    assert (
        jmcm.select_covariance("y ~ x + arm", data, **keys).best.pseudo_bic
        <= result.pseudo_bic + 1e-6
    )
    assert (
        jmcm.select(
            "y ~ x", data, mean_degrees=[0, 2], variance_degrees=[0], **keys
        ).table["mean"][0]
        == 0
    )
    assert_replicate_is_a_refit(
        result, data, lambda rows: jmcm.joint_model("y ~ x + arm", rows, **keys).fit()
    )
    assert jmcm.cross_validate(result, 3, rng=0).mspe > np.mean(result.resid**2)
    assert result.test_terms().pvalue["mean.x"] < 1e-4
    assert len(result.plot().axes) == 3 and len(result.plot_diagnostics().axes) == 5


@pytest.mark.slow
@pytest.mark.parametrize("term", ["ps(t)", "ss(t)"])
def test_a_smooth_mean_follows_the_truth(term):
    data = irregular(400)
    data["y"] = np.random.default_rng(0).random(len(data)) < special.expit(
        1.5 * np.sin(data.t)
    )
    result = fit(data, f"y ~ {term}", "exchangeable", family="binomial", variance="1")
    assert (
        result.converged
        and result.method == "penalized"
        and "GEE" in str(result.summary())
    )
    t = np.linspace(0.3, 4.7, 12)
    band = result.get_prediction({"t": t}, linear=True)
    assert (np.abs(band.predicted_mean - 1.5 * np.sin(t)) < 3 * band.se_mean).all()


@pytest.mark.parametrize("structure", ["hpc", "unstructured"])
def test_gee_for_a_continuous_response_under_any_structure(structure):
    model = build(with_gaps(), structure=structure, schedule=True)
    assert_same_fit(model.fit("gee"), model.fit())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: build(d, family="gamma", random="1"), "has no likelihood"),
        (lambda d: build(d, family="poisson").fit("reml"), "no likelihood"),
        (
            lambda d: build(d, family="poisson").fit(cov_type="kenward_roger"),
            "no likelihood",
        ),
        (lambda d: (r := fit(d, family="poisson")).compare_lr_test(r), "no likelihood"),
        (lambda d: build(d, family="poisson", dist="t"), "continuous response"),
        (lambda d: fit(d, "y ~ kernel(t)", family="poisson"), "least squares"),
        (lambda d: fit(d, family="poisson").simulate(), "joint distribution"),
        (
            lambda d: fit(d, family="poisson").predict(d[:1], given=d[:1]),
            "joint distribution",
        ),
        (lambda d: build(d, family="binomial"), "between 0 and 1"),
        (lambda d: build(d, family="gamma"), "positive"),
        (lambda d: build(d, "I(y - 1) ~ x", family="poisson"), "not negative"),
        (lambda d: build(d, "arm ~ x", family="binomial"), "has 3: 'a', 'b', 'c'"),
        (lambda d: build(d, "I(y < 0) ~ x", family="binomial"), "never varies"),
        (lambda d: build(d.assign(y="no"), family="binomial"), "never varies"),
        (
            lambda d: fit(d, "I(x > 0.2) ~ t + x + arm", family="binomial"),
            "separated by 'x' in",
        ),
        (
            lambda d: fit(d, "I((y > 3) & (arm != 'b')) ~ x + arm", family="binomial"),
            "separated by 'arm' in",
        ),
        (
            lambda d: fit(d, "I(y * (arm != 'a')) ~ x + arm", family="poisson"),
            "separated by 'arm' in",
        ),
        (lambda d: build(d, family="binomal"), "Did you mean 'binomial'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(counts(irregular()))


def test_zeros_and_ones_without_a_family_warn(data):
    data = data.assign(y=1 * (data.y > 5))
    with pytest.warns(UserWarning, match='family="binomial"'):
        result = fit(data)
    assert_same_fit(fit(data, family="gaussian"), result)


@pytest.mark.parametrize("seed", range(5))
def test_rounds_that_converge_are_not_damped(seed):
    data = balanced(300, seed).assign(y=lambda d: 1 * (d.y > d.y.median()))
    result = jmcm.joint_model(
        "y ~ t + x", data, groups="id", time="t", family="binomial"
    ).fit()
    assert result.converged
    assert result.n_iter < 10
