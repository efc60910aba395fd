import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import jmcm
from tests import dense
from tests.samples import (
    ALL_STRUCTURES,
    FORMULA_STRUCTURES,
    STRUCTURES,
    VISIT_STRUCTURES,
    assert_same_fit,
    balanced,
    build,
    fit,
    irregular,
    with_gaps,
)

every_structure = pytest.mark.parametrize("structure", ALL_STRUCTURES)


def sample_for(structure):
    return with_gaps() if structure in VISIT_STRUCTURES else irregular()


@pytest.mark.slow
@every_structure
@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_row_order_and_labels_change_nothing(structure, seed):
    data = sample_for(structure)
    labels = np.random.default_rng(seed).permutation(60)
    shuffled = data.assign(id=[f"s{k}" for k in labels[data.id]]).sample(
        frac=1, random_state=seed
    )
    result, expected = (
        fit(shuffled, structure=structure),
        fit(data, structure=structure),
    )
    assert_same_fit(result, expected)
    assert result.resid.index.equals(shuffled.index)
    assert_allclose(
        result.resid_normalized.sort_index(), expected.resid_normalized, atol=1e-5
    )


@pytest.mark.slow
@every_structure
@settings(max_examples=3)
@given(st.floats(-1.5, 9), st.floats(-1e3, 1e3))
def test_unit_and_origin_of_time_change_only_its_coefficients(structure, power, origin):
    data, unit = sample_for(structure), 10**power
    result = fit(data.assign(t=(data.t + origin) * unit), structure=structure)
    expected = fit(data, structure=structure)
    assert_allclose(result.llf, expected.llf, rtol=1e-9)
    assert_allclose(result.mean_params, expected.mean_params, atol=1e-5)
    assert_allclose(result.covariance(3), expected.covariance(3), atol=1e-5)
    if "variance.t" in result.params:
        slopes = result.params["variance.t"] * unit, expected.params["variance.t"]
        assert_allclose(*slopes, atol=1e-6)


@pytest.mark.slow
@every_structure
@settings(max_examples=3)
@given(st.floats(-9, 9))
def test_scale_of_the_response_changes_only_what_it_should(structure, power):
    data, scale = sample_for(structure), 10**power
    result, expected = (
        fit(d, structure=structure) for d in (data.assign(y=data.y * scale), data)
    )
    assert result.converged
    assert_allclose(result.llf + len(data) * np.log(scale), expected.llf, rtol=1e-9)
    assert_allclose(result.mean_params / scale, expected.mean_params, atol=1e-5)
    assert_allclose(
        result.variance_params,
        expected.variance_params
        + 2 * np.log(scale) * (result.variance_params.index != "t"),
        atol=1e-5,
    )
    assert_allclose(result.dependence_params, expected.dependence_params, atol=1e-5)


@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_saturated_model_gives_the_sample_covariance(structure):
    data = balanced(size=5)
    result = fit(data, "y ~ C(t)", structure, variance="C(t)", dependence="pair")
    expected = np.cov(data.y.to_numpy().reshape(-1, 5).T, ddof=0)
    assert_allclose(result.covariance(3), expected, atol=1e-5)


@pytest.mark.parametrize("structure", STRUCTURES[:-1])
def test_reml_maximizes_the_dense_restricted_likelihood(structure):
    data = irregular(24, seed=1)
    data["y"] = build(data, "~ 1", "arma11").simulate([5, 0, 0.1, 0.8, 0.6], rng=0)
    result, expected = (
        build(data, "y ~ x", structure).fit("reml"),
        dense.Dense(data, structure),
    )
    params = result.params.to_numpy()
    assert_allclose(result.llf, expected.restricted_loglike(params), rtol=1e-10)
    assert_allclose(
        dense.derivatives(expected.restricted_loglike, params), 0, atol=1e-3
    )


def test_log_link_with_independence_is_statsmodels_glm(data):
    result = fit(data, "y ~ arm + x", "independence", variance="1", link="log")
    family = sm.families.Gaussian(sm.families.links.Log())
    glm = sm.GLM.from_formula("y ~ arm + x", data, family=family).fit(tol=1e-12)
    assert_allclose(result.mean_params, glm.params, atol=1e-7)
    assert_allclose(result.fittedvalues, glm.fittedvalues, rtol=1e-6)
    gee = sm.GEE.from_formula("y ~ arm + x", "id", data, family=family).fit()
    assert_allclose(result.bse.iloc[:4], gee.bse, rtol=1e-5)


@pytest.mark.parametrize(
    "link", ["logit", "inverse", "sqrt", sm.families.links.Probit(), "Log"]
)
def test_links_fit_responses_outside_their_range(data, link):
    data = data.assign(y=(data.y - 3) / 5)
    assert data.y.min() < 0 and data.y.max() > 1
    result = fit(data, "y ~ arm", link=link)
    assert result.converged
    assert_allclose(result.llf, fit(data, "y ~ arm").llf)  # the mean is saturated


@pytest.mark.filterwarnings("ignore:.*Raise maxiter")
@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_rounding_does_not_steer_the_first_step(data, structure):
    # At the start, these formulas can mimic the covariance of intercept and slope.
    terms = {"variance": "poly(t, 2)", "dependence": "mid", "random": "t"}
    steps = [
        build(data.assign(y=data.y * scale), structure=structure, **terms).fit(
            maxiter=1
        )
        for scale in (1, 1 + 3e-13)
    ]
    assert_allclose(steps[0].params, steps[1].params, atol=1e-6)


def test_iteration_limit_is_reported(data):
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        result = build(data).fit(maxiter=1)
    assert not result.converged
    assert "did not converge" in result.summary().as_text()


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
def test_too_few_subjects_for_an_unstructured_covariance(structure, method):
    model = build(
        balanced(4, size=6), "y ~ 1", structure, variance="C(t)", dependence="pair"
    )
    with pytest.warns(ConvergenceWarning, match="Simplify|simplify"):
        result = model.fit(method, cov_type="naive")
    assert not result.converged
    assert np.isfinite([*result.params, *result.bse, result.llf]).all()


def test_a_variance_that_collapses():
    data = balanced(size=4)
    data.loc[data.t == 0, "y"] = 0.0  # change from baseline
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        result = fit(data, "y ~ C(t)", "independence", variance="C(t)")
    assert not result.converged
    assert result.n_iter < 100
    assert np.isfinite([*result.params, *result.bse]).all()


@pytest.mark.parametrize("structure", STRUCTURES)
def test_an_exact_fit_is_unbounded(data, structure):
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert not fit(data.assign(y=1 + 2 * data.x), "y ~ x", structure).converged


@pytest.mark.parametrize("structure", ["mcd", "hpc", "exchangeable", "ar1"])
def test_a_response_constant_within_subjects_does_not_converge(structure):
    data = balanced(size=3)
    with pytest.warns(ConvergenceWarning):
        result = fit(
            data.assign(y=data.groupby("id").y.transform("first")), "y ~ 1", structure
        )
    assert not result.converged


def test_parameters_that_the_lags_cannot_separate():
    with pytest.warns(ConvergenceWarning, match="do not identify"):
        assert not fit(balanced(size=2), "y ~ 1", "arma11").converged


def test_robust_errors_from_too_few_subjects_warn():
    with pytest.warns(EstimationWarning, match="5 subjects for 6 parameters"):
        fit(balanced(5), "y ~ x")


def test_many_shared_visits():
    ids, t = np.divmod(np.arange(40 * 120), 120)
    model = build(pd.DataFrame({"id": ids, "t": t}), "~ 1", "ar1", variance="1")
    data = pd.DataFrame({"id": ids, "t": t, "y": model.simulate([0, 0, 0.8], rng=0)})
    model = build(
        data, "y ~ 1", variance="I(t == 0)", dependence="0 + I(1.0 * (step == 1))"
    )
    assert (
        len(model._compiled.design.panels.only("").dependence.linear) == 120 * 119 / 2
    )
    assert abs(model.fit().dependence_params.iloc[0] - 0.8) < 0.03


@pytest.mark.parametrize(
    "options", [{}, {"method": "reml"}, {"method": "gee", "variance_working": "ar1"}]
)
def test_a_pilot_sample_changes_no_estimate(data, monkeypatch, options):
    model = jmcm.joint_model("y ~ t + x", data, groups="id", time="t", structure="ma")
    plain = model.fit(**options)
    monkeypatch.setattr("jmcm.solvers.pilot._LEAST_UNITS", 0)
    monkeypatch.setattr("jmcm.solvers.pilot._SHARE", 0.6)
    piloted = model.fit(**options)
    assert piloted.n_iter != plain.n_iter
    assert_allclose(piloted.params, plain.params, atol=1e-6)
