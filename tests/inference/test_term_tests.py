from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from jmcm.inference.hypotheses.sign_flips import flip_cumulants
from tests.samples import STRUCTURES, balanced, build, fit


def test_cumulants_are_those_of_every_choice_of_signs():
    scores = np.random.default_rng(0).lognormal(size=(3, 9))
    values = np.sum(
        (scores @ np.array(list(product([-1, 1], repeat=9))).T) ** 2, axis=0
    )
    squares = np.sum(scores**2, axis=0)
    sums = (
        scores @ scores.T,
        scores * squares @ scores.T,
        sum(squares**2),
        sum(squares**3),
    )
    third = np.mean((values - values.mean()) ** 3)
    assert_allclose(flip_cumulants(*sums), [values.mean(), values.var(), third])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "model"),
    [
        (
            "mean.spline(z)",
            {"formula": "y ~ C(t) + x + arm + spline(z)", "variance": "1"},
        ),
        ("variance.spline(w)", {"variance": "t + spline(w)"}),
    ],
)
def test_noise_is_seldom_significant_under_a_wrong_correlation(term, model):
    rejected = []
    for seed in range(120):
        data, rng = balanced(30, seed, 6), np.random.default_rng([1, seed])
        data = data.assign(z=rng.uniform(size=30)[data.id], w=rng.uniform(size=180))
        result = fit(data, structure="independence", **model)
        tables = result.test_terms(), result.wald_test_terms().table
        rejected.append([table.pvalue[term] < 0.1 for table in tables])
    score, wald = np.mean(rejected, axis=0)
    assert 0.03 < score < 0.17 < wald


@pytest.mark.parametrize("structure", STRUCTURES)
def test_rows_are_named_as_the_wald_tests_and_real_effects_are_found(data, structure):
    result = build(data, structure=structure).fit(cov_type="naive")
    wald = result.model.fit().test_terms()
    assert list(wald.index) == list(result.test_terms().index)
    assert list(wald.index) == list(result.model.fit()._estimates.parametrization.terms)
    assert wald.pvalue["mean.poly(t, 2)"] < 1e-3 and wald.df[
        "mean.arm"
    ] == pytest.approx(2)


def test_the_coding_of_a_term_does_not_matter(data):
    one = fit(data).test_terms()
    other = fit(data, "y ~ poly(t, 2, raw=True) + x + C(arm, Sum)").test_terms()
    assert_allclose(one.pvalue.iloc[1:], other.pvalue.iloc[1:], rtol=1e-5)


def test_naive_tests_are_walds(data):
    result = build(data).fit("reml", cov_type="naive")
    assert_allclose(result.test_terms().pvalue, result.wald_test_terms().table.pvalue)


@pytest.mark.parametrize("cov_type", ["robust", "naive"])
def test_a_smooths_test_finds_a_wave_and_ignores_the_smoothing(data, cov_type):
    data = data.assign(y=data.y + np.sin(4 * data.t))
    model = build(data, "y ~ x + ps(t)", "ar1")
    for smoothing in (None, 1e3):
        tests = model.fit(cov_type=cov_type, smoothing=smoothing).test_terms()
        assert tests.pvalue["mean.ps(t)"] < 1e-3


def test_the_summary_prints_them_and_names_errors_that_few_subjects_carry(data):
    assert "carry" not in fit(data).summary().as_text()
    data["z"] = np.random.default_rng(0).lognormal(0, 1.5, 60)[data.id]
    result = fit(data, "y ~ arm + z")
    text = " ".join(result.summary().as_text().split())
    row = result.test_terms().loc["mean.arm"]
    assert (
        f"arm 2.00 robust score {row.statistic:.2f} 2 <0.001" in text
        and row.pvalue < 0.001
    )
    assert (
        "carry the robust standard errors of 'mean.z'" in text
        and "bias_reduced" in text
    )


def test_a_zero_that_ends_the_range_has_no_test(milk):
    result = jmcm.joint_model(
        "protein ~ diet", milk, groups="cow", time="week", structure="ar1"
    ).fit()
    tables = result.wald_test_terms().table.pvalue, result.test_terms().pvalue
    for values in (result.pvalues, result.tvalues, *tables):
        assert list(values.index[pd.isna(values)]) == ["dependence.rho"]
