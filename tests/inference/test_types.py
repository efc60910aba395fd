"""Type II and III tests, and columns that are dropped as aliased."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.samples import build, fit, with_gaps

DATA = with_gaps(90).assign(visit=lambda d: (4 * d.t).map("V{:02.0f}".format))
EMPTY = DATA.query("arm != 'a' or t > 0")


def reversed_levels(data):
    names = ("arm", "visit")
    return data.assign(
        **{n: pd.Categorical(data[n], np.unique(data[n])[::-1]) for n in names}
    )


@pytest.mark.parametrize("typ", [2, 3])
def test_independent_rows_give_the_analysis_of_variance(typ):
    model = build(DATA, "y ~ arm * visit + arm * x", "independence", variance="1")
    table = model.fit("reml", cov_type="naive").wald_test_terms(typ=typ).table
    ols = smf.ols("y ~ C(arm, Sum) * C(visit, Sum) + C(arm, Sum) * x", DATA).fit()
    expected = sm.stats.anova_lm(ols, typ=typ).drop(
        ["Residual", "Intercept"], errors="ignore"
    )
    names = [
        "mean." + n.replace("C(", "").replace(", Sum)", "") for n in expected.index
    ]
    assert_allclose(
        table.loc[names, ["statistic", "pvalue"]], expected[["F", "PR(>F)"]], rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("typ", [2, 3])
@pytest.mark.parametrize("cov_type", ["kenward_roger", "robust"])
@pytest.mark.parametrize("data", [DATA, EMPTY], ids=["full", "an empty cell"])
def test_neither_the_coding_nor_the_order_of_levels_matters(typ, cov_type, data):
    one, *others = (
        build(frame, formula, "ar", variance="arm * t", aliased="drop")
        .fit("reml", cov_type=cov_type)
        .wald_test_terms(typ=typ)
        .table
        for frame, formula in [
            (data, "y ~ arm * visit + x"),
            (reversed_levels(data), "y ~ arm * visit + x"),
            (data, "y ~ C(arm, Helmert) * C(visit, Poly) + x"),
        ]
    )
    columns = ["statistic", "pvalue"]
    for other in others:
        # A REML fit is the same whatever the coding, though its likelihood is not.
        assert_allclose(other[columns], one[columns], rtol=1e-3, atol=1e-12)
    lost = ["mean.Intercept", "mean.arm", "mean.visit"] * (typ == 3 and data is EMPTY)
    assert list(one.index[one.pvalue.isna()]) == lost
    assert one.df_constraint["mean.arm:visit"] == 8 - (data is EMPTY)


def test_an_empty_cell_is_named_with_the_remedy():
    with pytest.raises(
        ValueError, match=r"arm = 'a' and visit = 'V00'.*aliased='drop'"
    ):
        build(EMPTY, "y ~ arm * visit")


@pytest.mark.slow
def test_what_an_empty_cell_leaves_inestimable_is_nan():
    cells = EMPTY.assign(cell=EMPTY.arm + EMPTY.visit)
    expected = fit(cells, "y ~ 0 + cell", "ar")
    for data in (EMPTY, reversed_levels(EMPTY)):
        result = fit(data, "y ~ arm * visit", "ar", aliased="drop")
        assert_allclose(result.llf, expected.llf)
        means = result.marginal_means("arm", by="visit")
        table = means.summary_frame().rename(lambda v: v).swaplevel().sort_index()
        assert table.iloc[0].isna().all()
        assert_allclose(table.estimate[1:], expected.mean_params, rtol=1e-6)
        assert_allclose(table.std_err[1:], expected.bse[:14], rtol=1e-5)
        assert means.contrast("pairwise", "holm").pvalues.isna().sum() == 2
        assert result.marginal_means("arm").estimate.isna().sum() == 1
        assert (
            result.predict(DATA)
            .isna()
            .equals(~DATA.index.to_series().isin(EMPTY.index))
        )
        assert "Dropped from the mean as aliased" in result.summary().as_text()
        assert result.test_terms().df["mean.arm:visit"] == pytest.approx(7)


def test_unstructured_by_arm_takes_an_empty_cell():
    result = fit(
        EMPTY, "y ~ arm * visit", "unstructured", dependence="arm", aliased="drop"
    )
    own = fit(EMPTY.query("arm == 'a'"), "y ~ visit", "unstructured").covariance()
    found = result.covariance(at={"arm": "a"})
    assert found.loc[0].isna().all()
    assert_allclose(found.iloc[1:, 1:], own, atol=1e-4)
