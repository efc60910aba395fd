import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from statsmodels.regression.mixed_linear_model import MixedLMParams

import jmcm
from jmcm.exceptions import UnidentifiedError
from tests import dense
from tests.samples import (
    ALL_STRUCTURES,
    assert_same_fit,
    balanced,
    build,
    fit,
    with_gaps,
)

KEYS = {"groups": "child", "time": "age"}


def with_slopes(data, seed=0):
    effects = np.random.default_rng(seed).standard_normal((2, data.id.max() + 1))[
        :, data.id
    ]
    return data.assign(
        y=data.y + effects[0] + 0.4 * data.t * effects[1], w=np.exp(data.x / 2)
    )


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_likelihood_score_and_information_match_the_dense_formulas(structure):
    data = with_slopes(with_gaps(15))
    model = build(data, "y ~ x + (t | id)", structure, schedule=True, weights="w")
    expected = dense.Mixed(data, structure)
    params = np.append(dense.some_params(structure), [1.2, 0.3, -0.4])
    assert_allclose(model.loglike(params), expected.loglikes(params).sum(), rtol=1e-11)
    assert_allclose(
        model.score(params), expected.scores(params).sum(0), rtol=1e-5, atol=1e-5
    )
    assert_allclose(
        model.information(params), expected.informations(params).sum(0), atol=1e-5
    )


@pytest.mark.parametrize("structure", ["ma", "mcd", "ar1"])
def test_no_digits_are_lost_when_the_residuals_alone_are_nearly_singular(structure):
    data = with_slopes(balanced(15, size=3))
    model = build(data, "y ~ x + (t | id)", structure, weights="w")
    expected = dense.Mixed(data, structure)
    params = np.append(dense.some_params(structure), [1.2, 0.3, -0.4])
    params[2:4] = -28.0, 28 / data.t.max()
    assert_allclose(model.loglike(params), expected.loglikes(params).sum(), rtol=1e-8)
    assert_allclose(
        model.score(params), expected.scores(params).sum(0), rtol=1e-5, atol=1e-4
    )


def test_subjects_who_share_a_factor_and_those_who_do_not():
    data = with_slopes(balanced(60)).assign(z=lambda d: d.x * (d.id < 5))
    result = build(data, "y ~ t", "independence", variance="1", random="z").fit("reml")
    assert (
        max(b.n_sharing for b in result.model._compiled.design.panels.only("").batches)
        == 55
    )
    peer = smf.mixedlm("y ~ t", data, groups="id", re_formula="z")
    packed = result.cov_re.to_numpy() / np.exp(result.variance_params.iloc[0])
    peer.reml, peer.cov_pen, peer.fe_pen = True, None, None

    assert_allclose(
        peer.loglike(MixedLMParams.from_components(cov_re=packed)), result.llf
    )


@pytest.mark.slow_except("ar")
@pytest.mark.parametrize("structure", ["mcd", "ar"])
def test_predicted_effects_and_forecasts_are_conditional_means(structure):
    data = with_slopes(with_gaps())
    result = build(
        data, "y ~ x", structure, random="t", schedule=True, weights="w"
    ).fit("reml")
    expected, params = dense.Mixed(data, structure), result.params.to_numpy()
    assert_allclose(
        dense.derivatives(expected.restricted_loglike, params), 0, atol=2e-3
    )
    assert_allclose(result.cov_re, expected.effects(params))

    rows = data[data.id == 4]
    mean, covariance = expected.moments(params, expected.subjects[4])
    design = np.vander(rows.t, 2, True)
    gain = np.linalg.solve(covariance, design @ expected.effects(params)).T
    assert_allclose(result.random_effects.loc[4], gain @ (rows.y - mean))
    spread = (np.eye(2) - gain @ design) @ expected.effects(params)
    assert_allclose(result.random_effects_se.loc[4], np.sqrt(spread.diagonal()))
    assert_allclose(
        result.fittedvalues_subject[rows.index], mean + design @ gain @ (rows.y - mean)
    )

    weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    found = result.predict(rows[-1:], given=rows[:-1])
    assert_allclose(found, mean[-1] + weights @ (rows.y - mean)[:-1])
    assert_allclose(
        np.cov(result.simulate(rows, n_draws=40_000, rng=0)), covariance, atol=0.3
    )


def test_kenward_roger_agrees_with_pbkrtest(orthodont_gaps):
    """pbkrtest 0.5.2, which uses the expected information, on an lme4 1.1.31 fit."""
    result = jmcm.joint_model(
        "distance ~ age * sex + (1 | child)", orthodont_gaps, **KEYS
    ).fit("reml", cov_type="kenward_roger", information="expected")
    test = result.wald_test("mean.sex[T.Male] = 0, mean.age:sex[T.Male] = 0")
    assert_allclose([test.statistic, test.df_denom], [6.62937, 43.2726], rtol=1e-4)


@pytest.mark.parametrize(("unit", "origin"), [(1e-4, 0), (365, 2000)])
def test_the_unit_and_origin_of_a_slope_do_not_matter(unit, origin):
    data = with_slopes(balanced())
    one = fit(data, structure="ar1", random="t")
    other = fit(data.assign(u=unit * (data.t + origin)), structure="ar1", random="u")
    assert_allclose(other.llf, one.llf, rtol=1e-10)
    assert_allclose(other.random_effects.u * unit, one.random_effects.t, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_singular_g_is_the_maximum_and_is_listed(seed):
    data = balanced(20, seed, 5)
    data["y"] = np.random.default_rng(seed).standard_normal(100)
    model = build(data, "y ~ 1", "independence", variance="1", random="t + x")
    result = model.fit(cov_type="naive")
    assert result.converged and result.on_boundary
    assert np.linalg.eigvalsh(result.cov_re)[0] < 1e-10
    assert result.bse[result.on_boundary].isna().all() and "boundary" in str(
        result.summary()
    )

    design = np.stack([np.ones(100), data.t, data.x], axis=1).reshape(20, 5, 3)

    def misfit(p):
        loadings = design @ p[2:].reshape(3, 3)
        covariance = np.exp(p[1]) * np.eye(5) + loadings @ loadings.mT
        resid = data.y.to_numpy().reshape(20, 5, 1) - p[0]
        distance = np.sum(resid * np.linalg.solve(covariance, resid))
        return (np.linalg.slogdet(2 * np.pi * covariance)[1].sum() + distance) / 2

    best = minimize(misfit, np.append([0, 0], 0.2 * np.eye(3)))
    assert_allclose(result.llf, -best.fun, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
def test_spellings(orthodont):
    def fitted(formula, **model):
        return jmcm.joint_model(
            f"distance ~ {formula}", orthodont, **KEYS, **model
        ).fit()

    full, diagonal = fitted("age", random="1 + age"), fitted("age + (age || child)")
    assert full.model.structure.name == "independence"
    assert_same_fit(fitted("(1 + age | child) + age"), full)
    assert_same_fit(fitted("age", random="~ age | child"), full)
    assert_same_fit(fitted("age + (1 | child) + (0 + age | child)"), diagonal)
    assert_same_fit(pickle.loads(pickle.dumps(full)), full)
    arrays = jmcm.JointModel(
        orthodont.distance,
        full.model.exog,
        groups=orthodont.child,
        time=orthodont.age,
        random=full.model.exog,
    )
    assert_same_fit(arrays.fit(), full)
    assert diagonal.cov_re.iloc[0, 1] == 0
    assert fitted("age", random="1", dependence="lag").model.structure.name == "mcd"
    orthodont = orthodont.eval("young = age < 9").eval("girl = sex == 'Female'")
    assert "mean.young | girl[T.True]" in fitted("age + (young | girl)").params


@pytest.mark.filterwarnings("ignore:The residuals have a kurtosis")
def test_likelihood_ratios_on_the_boundary(orthodont):
    none, one, two, both = (
        jmcm.joint_model(
            "distance ~ age", orthodont, structure="independence", random=r, **KEYS
        ).fit()
        for r in (None, "1", "age || child", "age")
    )
    for full, restricted, degrees in [
        (one, none, [1]),
        (both, one, [1, 2]),
        (both, two, [1, 1]),
    ]:
        statistic, pvalue, _ = full.compare_lr_test(restricted)
        assert_allclose(pvalue, stats.chi2.sf(statistic, degrees).sum() / 2)
    other = jmcm.joint_model(
        "distance ~ age", orthodont, structure="arma11", variance="age + sex", **KEYS
    )
    with pytest.raises(ValueError, match="nested"):
        other.fit().compare_lr_test(one)


def test_a_smooth_mean_with_a_random_intercept_agrees_with_mgcv(milk):
    """mgcv 1.8-41: gamm(protein ~ s(week, bs="ps", k=12), random=list(cow=~1))."""
    result = jmcm.joint_model(
        "protein ~ ps(week, k=12) + (1 | cow)", milk, groups="cow", time="week"
    ).fit()
    assert_allclose(
        result.predict({"week": [1, 5, 19]}), [3.8127, 3.3294, 3.4172], atol=2e-3
    )
    assert_allclose(result.params["random.sd(Intercept)"], 0.1861, rtol=0.01)


@pytest.mark.parametrize(
    "model",
    [
        {"structure": "exchangeable", "variance": "t"},
        {"structure": "exchangeable", "variance": "1", "weights": "w"},
        {"structure": "exchangeable", "variance": "1", "random": "0 + t"},
        {"structure": "unstructured", "random": "0 + x"},
        {"structure": "mcd", "variance": "1", "dependence": "1"},
    ],
)
def test_what_is_identified_is_fitted(model):
    assert fit(
        with_slopes(balanced(100, size=5)), **({"random": "1"} | model)
    ).converged


@pytest.mark.parametrize(
    "model",
    [
        {"structure": "exchangeable", "variance": "1"},
        {"structure": "unstructured"},
        {"structure": "toeplitz", "variance": "1"},
        {"structure": "hpc", "variance": "C(t)", "dependence": "pair"},
    ],
)
def test_what_is_not_is_refused_by_name(model):
    with pytest.raises(
        UnidentifiedError, match="effects 'Intercept' are not identified"
    ):
        build(balanced(size=5), random="x", **model)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"formula": "y ~ t + (1 | id/arm/t)"}, {}, "level"),
        ({"formula": "y ~ (1 | id)", "random": "t"}, {}, "not both"),
        ({"formula": "y ~ (1 | id) + (t | id)"}, {}, "repeats an effect"),
        ({"random": "ps(t)"}, {}, "cannot hold a penalized term"),
        ({"random": "1"}, {"method": "gee"}, "cannot take random effects"),
        ({"random": "1", "formula": "y ~ kernel(t)"}, {}, "cannot take random effects"),
    ],
)
def test_refusals(data, model, options, message):
    with pytest.raises(ValueError, match=message):
        build(data, **model).fit(**options)


def test_the_score_at_a_variance_of_zero_is_missing_only_for_the_effects():
    children = jmcm.datasets.load_orthodont()
    model = jmcm.joint_model("distance ~ age + (1 | child)", children)
    score = model.score([16.0, 0.7, 1.0, 0.0])
    plain = jmcm.joint_model(
        "distance ~ age", children, groups="child", structure="independence"
    )
    assert_allclose(score[:3], plain.score([16.0, 0.7, 1.0]))
    assert np.isnan(score[3])
