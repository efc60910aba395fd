"""The integrated likelihoods, against dense integrals and numerical derivatives."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from jmcm.observations.integration.quadrature import AtNodes, Quadrature
from jmcm.observations.integration.rectangles import (
    Bounds,
    Sweep,
    genz_order,
    minimax_tilts,
    quasi_random,
)
from tests.dense import derivatives
from tests.latent_samples import (
    FAMILIES,
    KINDS,
    latent_data,
    latent_model,
    latent_trial,
)
from tests.samples import ALL_STRUCTURES

GRID = np.linspace(-8, 8, 801)
WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def assert_exact_gradient(model):
    with warnings.catch_warnings(action="ignore"):
        result = model.fit("ml", maxiter=1)
    # Away from bounds.
    model, params = (
        result.model,
        result.params.to_numpy() * 0.95 + 0.01,
    )
    assert_allclose(
        model.score(params),
        derivatives(model.loglike, params, 1e-5),
        rtol=2e-4,
        atol=2e-4,
    )


@pytest.mark.slow_except("trials-changes14")
@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        *((kind, {}) for kind in KINDS),
        *(
            (kind, {"link": link})
            for kind in ("trials", "mixed ordinal", "copula ordinal")
            for link in ("probit", "cloglog")
        ),
        *(
            (kind, {"random": "t"})
            for kind in ("mixed poisson", "censored mixed", "scale")
        ),
        ("mixed binomial", {"random": "t + dose"}),
        (
            "mixed negative_binomial",
            {"variance": "arm", "mean": "spline(t, knots=0) + offset(log(dose))"},
        ),
        ("copula negative_binomial", {"variance": "arm", "structure": "unstructured"}),
        (
            "censored",
            {
                "weights": "dose",
                "variance": "t",
                "structure": "hpc",
                "dependence": "lag",
                "schedule": True,
            },
        ),
        ("scale", {"weights": "dose", "variance": "t + (1 || id)"}),
    ],
)
def test_the_gradient_is_that_of_the_approximation(kind, changes):
    assert_exact_gradient(latent_model(kind, latent_data(kind, n=24), **changes))


@pytest.mark.slow_except("copula binomial-ar1", "censored-ar1")
@pytest.mark.parametrize(
    "structure", [s for s in ALL_STRUCTURES if s != "independence"]
)
@pytest.mark.parametrize("kind", ["copula binomial", "censored", "serial scale"])
def test_every_structure_has_an_exact_gradient(kind, structure):
    changes = {"variance": "(1 | id)"} if "scale" in kind else {}
    assert_exact_gradient(
        latent_model(kind, latent_data(kind, n=24), structure=structure, **changes)
    )


def masses(family, result, data, effect):
    """Return each row's probability, for each value of the intercept's effect."""
    linear = result.predict(data, linear=True).to_numpy()[:, None] + effect
    y = data[FAMILIES[family]].to_numpy()[:, None]
    if family == "ordinal":
        ends = np.hstack([-np.inf, result.params.filter(like="threshold"), np.inf])
        return special.expit(ends[y] - linear) - special.expit(ends[y - 1] - linear)
    if family == "negative_binomial":
        size = np.exp(-result.params["variance.Intercept"])
        return stats.nbinom.pmf(y, size, size / (size + np.exp(linear)))
    return (
        stats.poisson.pmf(y, np.exp(linear))
        if family == "poisson"
        else stats.bernoulli.pmf(y, special.expit(linear))
    )


@pytest.mark.parametrize(
    ("family", "sd"), [*((family, 1.0) for family in FAMILIES), ("binomial", 6.0)]
)
def test_a_mixed_model_agrees_with_a_fine_grid(family, sd):
    data = latent_trial(sd=sd)
    result = latent_model(f"mixed {family}", data).fit()
    effect = np.sqrt(result.cov_re.iat[0, 0]) * GRID
    joint = (
        pd.DataFrame(masses(family, result, data, effect))
        .groupby(data.id)
        .prod()
        .to_numpy()
        * WEIGHTS
    )
    assert result.llf == pytest.approx(np.log(joint.sum(axis=1)).sum(), abs=0.01)
    posterior = joint / joint.sum(axis=1, keepdims=True)
    means = posterior @ effect
    assert_allclose(result.random_effects.iloc[:, 0], means, atol=2e-3 * sd)
    assert_allclose(
        result.random_effects_se.iloc[:, 0],
        np.sqrt(posterior @ effect**2 - means**2),
        atol=2e-3 * sd,
    )
    new = data[data.t == 0].assign(t=4.0)
    if family == "ordinal":
        chance = np.vecdot(
            masses(family, result, new.assign(grade=2), effect), posterior
        )
        assert_allclose(
            result.predict(new, given=data, component="probabilities")[2],
            chance,
            atol=1e-5,
        )
    elif family == "binomial":
        chance = np.vecdot(
            masses(family, result, new.assign(binary=1), effect), posterior
        )
        assert_allclose(result.predict(new, given=data), chance, atol=2e-3)


def test_without_effects_the_fit_is_that_of_statsmodels():
    data = latent_trial()
    design = sm.add_constant(data[["arm", "t"]])
    peers = {
        "binomial": sm.Logit(data.binary, design),
        "negative_binomial": sm.NegativeBinomial(data.spread, design),
        "ordinal": OrderedModel(data.grade, design[["arm", "t"]], distr="logit"),
    }
    for family, peer in peers.items():
        result = latent_model(f"copula {family}", data, structure="independence").fit(
            "ml", cov_type="naive"
        )
        expected = peer.fit(method="bfgs", gtol=1e-8, maxiter=500, disp=False)
        assert result.llf == pytest.approx(expected.llf, abs=1e-6)
        assert result.bse["mean.t"] == pytest.approx(expected.bse["t"], rel=1e-3)
        assert result.integration_error == 0


def test_a_random_scale_agrees_with_a_dense_integral():
    data = latent_data("scale", n=30)
    result = latent_model("scale", data, structure="ar1").fit()
    (of_mean, shared), (_, of_scale) = result.cov_re.to_numpy()
    total, effects = 0.0, []
    for _, rows in data.assign(resid=result.resid).groupby("id"):
        serial = result.params["dependence.rho"] ** np.abs(
            np.subtract.outer(*[rows.t.to_numpy()] * 2)
        )
        scales = np.sqrt(of_scale) * GRID[::10]
        densities = (
            WEIGHTS[::10]
            * 10
            * [
                stats.multivariate_normal.pdf(
                    rows.resid - shared / of_scale * scale,
                    cov=np.exp(result.params["variance.Intercept"] + scale) * serial
                    + of_mean
                    - shared**2 / of_scale,
                )
                for scale in scales
            ]
        )
        total += np.log(densities.sum())
        effects.append(densities @ scales / densities.sum())
    assert result.llf == pytest.approx(total, abs=0.01)
    assert_allclose(result.random_effects["log variance"], effects, atol=1e-4)


def log_probability(covariance, lower, upper, step=0.0):
    """Integrate with the lower bounds moved by a step, and all choices frozen before it."""
    bounds, first = (
        Bounds(covariance[None], lower[None], upper[None]),
        np.zeros(1, dtype=int),
    )
    order, size = genz_order(bounds), len(lower)
    bounds, points = (
        bounds.take(first, order),
        quasi_random(4096, size, np.sqrt(np.arange(2.0, 42))[None]),
    )
    with np.errstate(all="ignore"):
        sweep = Sweep(
            bounds._replace(lower=bounds.lower + step),
            0,
            minimax_tilts(bounds, 0, size),
            *points,
        )
        return sweep.log_likelihood[0], sweep.gradient()


@pytest.mark.parametrize("size", [1, 2, 3, 6, 12])
def test_rectangles_agree_with_scipy(size):
    rng = np.random.default_rng(size)
    covariance = np.atleast_2d(
        np.cov(
            rng.standard_normal((size, 3 * size + 3))
            + rng.standard_normal(3 * size + 3)
        )
    )
    upper = rng.uniform(0, 2, size)
    lower = np.where(np.arange(size) % 2, -np.inf, upper - 2)
    expected = stats.multivariate_normal(cov=covariance, seed=0).cdf(
        upper, lower_limit=lower
    )
    assert log_probability(covariance, lower, upper)[0] == pytest.approx(
        np.log(expected), abs=3e-3
    )


@pytest.mark.parametrize(
    ("size", "limit"), [(1, 11.5), (2, 10.0), (5, 9.0), (30, 8.0), (3, 45.0)]
)
def test_a_tiny_probability_keeps_its_digits(size, limit):
    # Given a common factor, the entries are independent.
    shared = np.linspace(0, 80, 8001)
    logs = stats.norm.logpdf(shared) + size * special.log_ndtr(
        (0.5**0.5 * shared - limit) / 0.5**0.5
    )
    expected = logs.max() + np.log(
        integrate.trapezoid(np.exp(logs - logs.max()), shared)
    )
    arguments = (np.eye(size) + 1) / 2, np.full(size, limit), np.full(size, np.inf)
    value, gradient = log_probability(*arguments)
    assert expected < np.log(1e-30)
    assert value == pytest.approx(expected, abs=0.002 if size < 30 else 0.02)
    moved = [log_probability(*arguments, step)[0] for step in (1e-5, -1e-5)]
    assert gradient.lower.sum() == pytest.approx((moved[0] - moved[1]) / 2e-5, rel=1e-6)


def test_censored_forecasts_condition_on_the_side():
    result = latent_model("censored").fit()
    given = pd.DataFrame({"id": 0, "arm": 0, "t": [0.0], "assay": -0.5, "side": "left"})
    forecast = result.get_prediction(given.assign(t=1.0), given=given)
    means, (rho, sd) = (
        result.predict({"arm": [0, 0], "t": [0, 1]}),
        (result.params["dependence.rho"], result.covariance().iat[0, 0] ** 0.5),
    )
    earlier = stats.truncnorm(-np.inf, (-0.5 - means[0]) / sd, scale=sd)
    assert forecast.predicted_mean[0] == pytest.approx(
        means[1] + rho * earlier.mean(), abs=2e-3
    )
    variance = sd**2 * (1 - rho**2) + rho**2 * earlier.var()
    assert forecast.se_obs[0] ** 2 - forecast.se_mean[0] ** 2 == pytest.approx(
        variance, rel=5e-3
    )


def test_a_copula_forecast_is_a_ratio_of_rectangles():
    result = latent_model("copula binomial").fit("ml")
    rows = pd.DataFrame({"id": 0, "arm": 1, "t": [0.0, 1, 3], "binary": 1})
    ends, correlation = (
        special.ndtri(result.predict(rows).to_numpy()),
        result.correlation().loc[rows.t, rows.t].to_numpy(),
    )
    joint, given = (
        stats.multivariate_normal(cov=correlation[:k, :k], seed=0).cdf(ends[:k])
        for k in (3, 2)
    )
    assert result.predict(rows[2:], given=rows[:2])[2] == pytest.approx(
        joint / given, abs=1e-3
    )


@pytest.mark.parametrize("structure", ["mcd", "hpc", "ar1", "unstructured"])
def test_without_a_censored_row_the_fit_is_the_usual_one(structure):
    data = latent_data("censored").assign(side="none", assay=lambda d: d.exact)
    censored, usual = (
        latent_model("censored", data, structure=structure, censored=side).fit()
        for side in ("side", None)
    )
    assert censored.llf == pytest.approx(usual.llf, abs=1e-8)
    assert_allclose(censored.params, usual.params, atol=1e-5)


def test_a_rule_for_one_effect_is_adapted_exactly():
    # Poisson counts y with the mean exp(a + 3u) have the curvature 1 + 9 exp(a + 3u).
    count, offset = np.array([[0.0, 2.0, 900.0], [1.0, -4.0, 0.5]])[..., None]

    def integrand(nodes):
        linear = offset + 3 * nodes[:, 0]
        slope = 3 * (count - np.exp(linear))
        return AtNodes(count * linear - np.exp(linear), slope[:, None], None)

    rule = Quadrature.of(integrand, np.zeros((3, 1, 1)), 1)
    mode = rule.mode[:, 0]
    mean = np.exp(offset + 3 * mode)
    assert_allclose(3 * (count - mean), mode, atol=1e-9)
    assert_allclose(rule.root[:, 0] ** -2, 1 + 9 * mean, rtol=1e-7)


@pytest.mark.parametrize("kind", ["mixed binomial", "mixed ordinal"])
def test_a_shared_logarithm_changes_no_likelihood(kind, monkeypatch):
    result = latent_model(kind).fit("ml")
    params = result.params.to_numpy() * 1.1
    shared = result.model.loglike(params)
    monkeypatch.setattr("jmcm.observations.conditional._MOST_DIVISORS", 0)
    assert result.model.loglike(params) == pytest.approx(shared, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_copula_has_one_score_whether_one_end_is_differenced_or_both(
    family, monkeypatch
):
    def score():
        model = latent_model(f"copula {family}", latent_trial(30, 3, rho=0.6))
        return model.score(params)

    fit = latent_model(f"copula {family}", latent_trial(30, 3, rho=0.6)).fit("ml")
    params = fit.params.to_numpy() * 0.9
    from_one = score()
    monkeypatch.setattr("jmcm.observations.copula._ORDINARY_SCORE", 0.0)
    assert np.abs(from_one).max() > 0.1
    assert_allclose(score(), from_one, rtol=1e-6, atol=1e-7)
