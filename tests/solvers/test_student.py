from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import jmcm
from jmcm.observations.student import StudentT
from tests import dense
from tests.samples import ALL_STRUCTURES, balanced, build, fit, with_gaps


def heavy(data, nu=4):
    scale = np.sqrt(nu / np.random.default_rng(0).chisquare(nu, data.id.max() + 1))
    return data.assign(
        y=5 + (data.y - data.groupby("t").y.transform("mean")) * scale[data.id]
    )


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_likelihood_and_score_match_the_dense_formulas(structure):
    data = with_gaps(12).assign(w=lambda d: np.exp(d.x / 2))
    model = build(
        data, "y ~ x + (t | id)", structure, schedule=True, weights="w", dist="t"
    )
    expected = dense.Mixed(data, structure)
    params = np.append(dense.some_params(structure), [1.2, 0.3, -0.4, 3.5])
    assert_allclose(
        model.loglike(params),
        dense.student_loglikes(expected, params).sum(),
        rtol=1e-11,
    )
    score = dense.derivatives(
        lambda p: dense.student_loglikes(expected, p).sum(), params
    )
    assert_allclose(model.score(params), score, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("structure", ["mcd", "unstructured"])
def test_information_matches_the_dense_formula(structure):

    data, nu = with_gaps(12), 3.5
    expected, params = dense.OnSchedule(data, structure), dense.some_params(structure)
    total = np.zeros((len(params) + 1,) * 2)
    for subject, normal in zip(
        expected.subjects, expected.informations(params), strict=True
    ):
        m = len(subject[0])
        traces = dense.derivatives(
            lambda p, s=subject: np.linalg.slogdet(expected.moments(p, s)[1])[1], params
        )
        total[:-1, :-1] += ((nu + m) * normal - np.outer(traces, traces) / 2) / (
            nu + m + 2
        )
        total[-1, :-1] -= traces / (nu + m + 2) / (nu + m)
        total[-1, -1] += own_information(m, nu)
    total[:-1, -1] = total[-1, :-1]
    model = build(data, "y ~ x", structure, schedule=True, dist="t")
    assert_allclose(
        model.information(np.append(params, nu)), total, rtol=1e-3, atol=1e-6
    )


@cache
def own_information(m, nu):
    """The variance of the score of ν, by quadrature over the distance."""
    f = stats.f.ppf((np.arange(100_000) + 0.5) / 100_000, m, nu)
    return np.mean(
        dense.derivatives(lambda v: stats.f.logpdf(f, m, v[0]), [nu], 1e-4) ** 2
    )


def test_the_formulas_join_smoothly_on_the_way_to_the_normal():
    t, distance, sizes = (
        StudentT(),
        np.array([[0.1, 3.0, 40.0]] * 3),
        np.array([[1], [4], [9]]),
    )
    for eta in (0.0, 1e-4, 0.02):
        below, above = (np.array([max(eta + step, 0)]) for step in (-1e-11, 1e-11))
        for function in (t.log_density, t.own_scores):
            assert_allclose(
                function(distance, sizes, below),
                function(distance, sizes, above),
                rtol=1e-7,
            )
        assert_allclose(
            t.coefficients(sizes, below)[3], t.coefficients(sizes, above)[3], rtol=2e-3
        )
    at_normal = (distance**2 - 2 * sizes * distance + sizes * (sizes - 2)) / 4
    assert_allclose(t.own_scores(distance, sizes, np.zeros(1))[0], at_normal)


@pytest.mark.parametrize("nu", [None, 5])
def test_the_subjects_informations_add_up(nu):
    estimates = fit(heavy(with_gaps()), dist="t", nu=nu, schedule=True)._estimates
    batch, solution = estimates.rows("")[1].batches[0], estimates.solution
    linearized = solution.equations.linearize(batch, solution.params)
    mean, rest = linearized.subject_information()
    assert_allclose(
        block_diag(mean.sum((0, 1)), batch.n_sharing * rest.sum((0, 1))),
        linearized.information(),
        atol=1e-9,
    )


def test_light_tails_give_the_normal_fit():
    data = balanced()
    data["y"] = np.random.default_rng(0).uniform(size=len(data))
    result, normal = fit(data, dist="t"), fit(data)
    assert result.nu == np.inf and result.on_boundary == ["distribution.nu"]
    assert_allclose(result.params[:-1], normal.params, atol=1e-6)
    assert_allclose([result.llf, result.aic], [normal.llf, normal.aic + 2])
    assert_allclose(result.model.loglike(result.params), result.llf)
    assert_allclose(
        result.t_test("mean.x = 0").pvalue, normal.pvalues["mean.x"], rtol=1e-4
    )
    assert result.compare_lr_test(normal) == (0, 1, 1)
    assert result.bootstrap(5, rng=0).conf_int().iloc[-1, 1] == np.inf
    assert "inf" in result.summary().as_text()


def test_an_outlying_subject_is_shown_and_does_not_move_the_fit():
    data = balanced()
    spoilt = data.assign(y=data.y + 30 * data.x * (data.id == 7))
    result, clean = fit(spoilt, dist="t"), fit(data)
    assert abs(result.params["mean.x"] - clean.params["mean.x"]) < clean.bse["mean.x"]
    assert (
        fit(spoilt).params["mean.x"] > clean.params["mean.x"] + 5 * clean.bse["mean.x"]
    )
    distance = (result.resid_normalized**2).groupby(data.id).sum()
    assert_allclose(result.subject_weights, (result.nu + 7) / (result.nu + distance))
    assert result.subject_weights.idxmin() == 7
    low, high = result.conf_int().iloc[-1]
    assert 0 < low < result.nu < high
    axes = result.plot_diagnostics().axes
    assert axes[5].texts[0].get_text() == "7" and axes[2].get_xlabel().startswith("t(")


def test_covariance_simulation_and_forecasts_are_those_of_the_t():
    data = heavy(balanced(size=5))
    result, rows = fit(data, "y ~ x", "ar1", dist="t", nu=6), data[data.id == 3]
    scale = dense.OnSchedule(data, "ar1").whole(result.params.to_numpy())
    assert_allclose(result.covariance(3), 1.5 * scale)

    draws = (
        result.simulate(rows, n_draws=5000, rng=0)
        .sub(result.predict(rows), axis=0)
        .to_numpy()
    )
    distances = np.sum(draws * np.linalg.solve(scale, draws), axis=0)
    assert stats.kstest(distances / 5, stats.f(5, 6).cdf).pvalue > 0.01

    resid, forecast = (
        result.resid[rows.index[:3]],
        result.get_prediction(rows[4:], given=rows[:3]),
    )
    weights = np.linalg.solve(scale[:3, :3], scale[:3, 4])
    spread = (
        (scale[4, 4] - weights @ scale[:3, 4])
        * (6 + resid @ np.linalg.solve(scale[:3, :3], resid))
        / 9
    )
    margin = np.diff(forecast.conf_int(obs=True))[0] / 2
    assert_allclose(
        margin, stats.t.ppf(0.975, 9) * np.sqrt(spread + forecast.se_mean**2)
    )

    cauchy = fit(data, dist="t", nu=1)
    assert_allclose(np.diag(cauchy.correlation(3)), 1)
    with pytest.raises(ValueError, match="it has no covariance"):
        cauchy.covariance(3)


def test_penalized_terms_under_the_t():
    data = heavy(balanced())
    data["y"] += np.sin(2 * data.t)
    model = build(data, "y ~ ps(t) + (1 | id)", "ar1", variance="ps(t)", dist="t")
    result = model.fit(cov_type="bias_reduced")
    assert (
        result.converged and 2 < result.nu < 8 and result.edf_by_term["mean.ps(t)"] > 4
    )
    linear = build(data, "y ~ t + (1 | id)", "ar1", dist="t").fit()
    assert_allclose(model.fit(smoothing=np.inf).llf, linear.llf)
    assert jmcm.cross_validate(linear, folds=3, rng=0).llf < linear.llf


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"method": "reml"}, "cannot take dist='t'"),
        ({}, {"method": "gee"}, "cannot take dist='t'"),
        ({"formula": "y ~ kernel(t)"}, {}, "cannot take dist='t'"),
        ({"nu": 0}, {}, "positive number"),
        ({"dist": "normal", "nu": 4}, {}, "would be ignored"),
    ],
)
def test_refusals(data, model, options, message):
    with pytest.raises(ValueError, match=message):
        build(data, **({"dist": "t"} | model)).fit(**options)


def test_the_interval_of_nu_is_the_delta_methods_on_its_own_scale():
    data = heavy(balanced(150, size=4))
    result = build(data, "y ~ t", "ar1", dist="t").fit(cov_type="naive")
    nu, sd = result.params.iloc[-1], result.bse.iloc[-1]

    def mapped(nu):
        return np.log(1 / nu + 1 / 4)

    slope = (mapped(nu + 1e-5) - mapped(nu - 1e-5)) / 2e-5
    limits = mapped(nu) + slope * sd * stats.t.ppf([0.025, 0.975], 150 - 1)
    assert_allclose(mapped(result.conf_int().iloc[-1]), limits, rtol=1e-6)
