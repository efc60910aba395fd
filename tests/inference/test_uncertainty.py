import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

import jmcm
from tests import dense
from tests.samples import balanced, build, fit, irregular, trial, trial_model


@pytest.mark.parametrize(
    "layout", [lambda: irregular(30), lambda: balanced(22, size=10)]
)
@pytest.mark.parametrize("structure", ["mcd", "hpc", "ar1"])
def test_the_three_covariances_match_the_dense_ones(structure, layout):
    data = layout()
    model, expected = build(data, "y ~ x", structure), dense.Dense(data, structure)
    params = model.fit().params.to_numpy()
    scores, each = expected.scores(params), expected.informations(params)
    total = each.sum(axis=0)
    plain = np.linalg.solve(total, scores.T)
    corrected = np.linalg.solve(total - each, scores[:, :, None])[:, :, 0].T
    covariances = {
        "naive": np.linalg.inv(total),
        "robust": plain @ plain.T,
        "bias_reduced": corrected @ corrected.T,
    }
    for cov_type, covariance in covariances.items():
        assert_allclose(
            model.fit(cov_type=cov_type).cov_params(), covariance, rtol=1e-4, atol=1e-7
        )


def test_bias_reduced_mean_is_statsmodels(data):
    result = build(data, "y ~ arm + x", "independence", variance="1").fit(
        cov_type="bias_reduced"
    )
    gee = sm.GEE.from_formula("y ~ arm + x", "id", data).fit(cov_type="bias_reduced")
    assert_allclose(result.bse.iloc[:4], gee.bse)
    assert (result.df_inference == 60 - 3).all()
    assert_allclose(result.pvalues, 2 * stats.t.sf(result.tvalues.abs(), 57))


def test_bias_reduced_with_fixed_centres_is_the_jackknife_over_centres():
    data = trial()
    result = trial_model("full ~ treated + C(centre)", data, clusters="centre").fit(
        cov_type="bias_reduced"
    )

    def effect(rows):
        return smf.ols("full ~ treated + C(centre)", rows).fit().params["treated"]

    moves = [effect(data[data.centre != c]) - effect(data) for c in range(10)]
    assert_allclose(result.bse["mean.treated"], np.linalg.norm(moves))
    assert result.df_inference["mean.treated"] == 9
    assert result.bse.filter(like="centre").isna().all()
    assert "own effect" in str(result.summary())
    means = result.marginal_means("treated")
    assert means.bse.isna().all()
    assert_allclose(means.contrast().bse, np.linalg.norm(moves))
    with pytest.raises(ValueError, match="one cluster alone"):
        trial_model("full ~ C(centre)", data, clusters="centre").fit(
            cov_type="bias_reduced"
        )


def test_satterthwaite_is_exact_in_a_split_plot():
    data = balanced(12, size=4)
    model = build(data, "y ~ C(arm, Sum) + C(t, Sum)", "exchangeable", variance="1")
    result = model.fit("reml", cov_type="naive")
    assert_allclose(result.df_inference.iloc[:6], [9] * 3 + [33] * 3, rtol=1e-6)

    means = data.groupby(["arm", "id"]).y.mean()
    between = stats.f_oneway(*(means[arm] for arm in "abc"))
    row = result.wald_test_terms().table.loc["mean.C(arm, Sum)"]
    assert_allclose(row, [between.statistic, between.pvalue, 2, 9], rtol=1e-5)
    assert "Satterthwaite" in result.summary().as_text()


def test_bias_reduced_joint_test_is_hotellings():
    data = balanced(15, size=4)
    result = build(data, "y ~ 0 + C(t)", "independence", variance="1").fit(
        cov_type="bias_reduced"
    )
    wide = data.y.to_numpy().reshape(15, 4) - 5
    t2 = 15 * wide.mean(0) @ np.linalg.solve(np.cov(wide.T), wide.mean(0))
    test = result.wald_test((np.eye(5)[:4], np.full(4, 5.0)))
    assert (test.df_num, test.df_denom) == (4, 11)
    # The correction for leverage overshoots the unbiased variance by n / (n − 1).
    assert_allclose(test.fvalue, t2 * 11 / (4 * 14) * 14 / 15)


def test_wald_tests(data):
    result = fit(data)
    single = result.t_test("mean.x = 0.5")
    z = (result.params["mean.x"] - 0.5) / result.bse["mean.x"]
    assert_allclose(
        [single.tvalue.item(), single.pvalue], [z, 2 * stats.norm.sf(abs(z))]
    )
    assert_allclose(result.t_test(np.eye(10)).conf_int(), result.conf_int())
    assert len(result.t_test(["mean.x", "variance.t"]).summary_frame()) == 2

    names = ["mean.poly(t, 2)[0]", "mean.poly(t, 2)[1]"]
    effect = result.params[names]
    chi2 = effect @ np.linalg.solve(result.cov_params().loc[names, names], effect)
    assert_allclose(result.wald_test(", ".join(names)).statistic, chi2)
    assert_allclose(
        result.wald_test(", ".join(names), use_f=True).pvalue, stats.chi2.sf(chi2, 2)
    )
    table = result.wald_test_terms(skip_single=True, combine_terms=["poly"]).table
    assert list(table.index) == ["mean.arm", "mean.poly(t, 2)", "poly"]
    assert_allclose(table.statistic.iloc[1:], chi2)


def test_a_name_that_begins_another(data):
    result = fit(data.assign(x2=data.x**2), "y ~ x + x2")
    assert_allclose(result.t_test("mean.x2 = 0").tvalue, result.tvalues["mean.x2"])
    assert_allclose(
        result.t_test(pd.Series({"mean.x2": 1})).tvalue, result.tvalues["mean.x2"]
    )
    assert_allclose(result.t_test("x2 = 0").tvalue, result.tvalues["mean.x2"])


def test_raw_powers_of_years_keep_their_errors(data):
    years = data.assign(t=data.t + 2010)
    raw, orthogonal = (
        fit(years, "y ~ poly(t, 3, raw=True)"),
        fit(years, "y ~ poly(t, 3)"),
    )
    assert_allclose(
        raw.get_prediction(years).se_mean,
        orthogonal.get_prediction().se_mean,
        rtol=1e-4,
    )
    statistics = [
        r.wald_test_terms().table.statistic.iloc[1] for r in (raw, orthogonal)
    ]
    assert_allclose(*statistics, rtol=1e-4)


def test_more_constraints_than_subjects():
    with pytest.warns(UserWarning, match="unreliable"):
        result = fit(balanced(5, size=8), "y ~ C(t)", "ar1")
    with pytest.warns(InvalidTestWarning):
        assert np.isnan(result.wald_test(np.eye(11)[:8]).pvalue)


def test_likelihood_ratio(data):
    full, small = fit(data), fit(data, "y ~ t + x", dependence="1")
    statistic, pvalue, df = full.compare_lr_test(small)
    assert_allclose([statistic, df], [2 * (full.llf - small.llf), 4])
    assert_allclose(pvalue, stats.chi2.sf(statistic, 4))


def test_likelihood_ratio_on_the_boundary(data):
    statistic, pvalue, df = fit(data, structure="arma11").compare_lr_test(
        fit(data, structure="ar1")
    )
    assert df == 1
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1) / 2)


def test_any_structure_is_nested_in_the_unstructured():
    data = balanced(size=4)
    full = fit(data, variance="C(t)", dependence="pair")
    assert full.compare_lr_test(fit(data, structure="ar1"))[2] == 7


@pytest.mark.parametrize(
    "other",
    [
        {"formula": "y ~ I(x^3)"},
        {"formula": "y ~ x", "structure": "ar1"},
        {"formula": "y ~ poly(t, 3) + x + arm"},
    ],
)
def test_models_that_are_not_nested(data, other):
    with pytest.raises(ValueError, match="must be nested"):
        fit(data).compare_lr_test(fit(data, **other))


@pytest.mark.parametrize(
    "comparing", [lambda *fits: jmcm.compare(fits), jmcm.JointResults.compare_lr_test]
)
def test_likelihoods_that_are_not_comparable(data, comparing):
    reml = build(data).fit("reml")
    for first, second, message in [
        (fit(data), fit(data.drop(3), "y ~ x"), "same rows"),
        (fit(data.drop(4)), fit(data.drop(3), "y ~ x"), "different rows"),
        (fit(data), fit(data, "log(y) ~ x"), "different responses"),
        (reml, fit(data, "y ~ x"), "Fit both with"),
        (reml, build(data, "y ~ x").fit("reml"), "same mean"),
        (
            reml,
            build(data, "y ~ poly(t, 2, raw=True) + x + arm").fit("reml"),
            "same mean",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            comparing(first, second)
    comparing(reml, build(data, variance="1").fit("reml"))


def test_structures_are_known_by_their_class_and_settings(data):
    def decay(power):
        class Decay(jmcm.structures.Correlation):
            name, title, param_names = "decay", "decay", ("rate",)

            def at_lags(self, lags, params):
                values = np.exp(-params[0] * lags**power)
                return values, np.array([-(lags**power) * values])

            def searches(self, stats, constant):
                return [jmcm.structures.Search([np.ones(1)], [0.01], [100.0])]

        return Decay()

    one, other = decay(0.5), decay(0.6)
    full = fit(data, structure=one)
    assert full.compare_lr_test(fit(data, "y ~ x", one))[2] == 4
    with pytest.raises(ValueError, match="nested"):
        full.compare_lr_test(fit(data, "y ~ x", other))
