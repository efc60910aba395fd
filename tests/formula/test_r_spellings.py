import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import jmcm


@pytest.fixture
def fitted(orthodont):
    data = orthodont.assign(x=np.cos(np.arange(108)), boy=orthodont.sex == "Male")
    data = data.assign(
        **{"body.len": data.x, "age.yr": data.age, "body len": data.x}, old=data.age > 9
    )

    def fit(terms):
        keys = {"groups": "child", "time": "age", "structure": "exchangeable"}
        result = jmcm.joint_model(f"distance ~ {terms}", data, **keys).fit(
            cov_type="naive"
        )
        assert_allclose(result.predict(data[:3]), result.fittedvalues[:3])
        return result

    return fit


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("factor(age)", "C(age)"),
        ("as.factor(age)", "C(age)"),
        ("factor(age, levels=c(14, 12, 10, 8))", "C(age, levels=[14, 12, 10, 8])"),
        ('relevel(sex, ref="Male")', "C(sex, Treatment('Male'))"),
        ('relevel(factor(age), ref="10")', "C(age, Treatment(10))"),
        (
            "poly(age, 2, raw=TRUE) + poly(x, 2, raw=FALSE)",
            "poly(age, 2, raw=True) + poly(x, 2)",
        ),
        (
            "log10(age) + log2(x + 2) + log1p(x^2)",
            "np.log10(age) + np.log2(x + 2) + np.log1p(x^2)",
        ),
        ("sin(pi * age / 7) + cos(x)", "np.sin(np.pi * age / 7) + np.cos(x)"),
        ("pmax(age, 10) + pmin(x, 0)", "np.maximum(age, 10) + np.minimum(x, 0)"),
        ("ifelse(sex == 'Male', age, 0)", "I(boy * age)"),
        ("s(age, by=sex, k=4)", "ps(age, by=sex, k=4)"),
        ("te(age, x)", "ps(age, x)"),
        ("I(age > 8 & age < 14)", "I((age > 8) & (age < 14))"),
        ("I(age < 9 | age > 13 & sex == 'Male')", "I((age < 9) | (age > 13) & boy)"),
        ("body.len + log(age.yr)", "x + log(age)"),
        ("`body len`", "x"),
    ],
)
def test_r_spelling(fitted, typed, meant):
    assert_allclose(fitted(typed).params, fitted(meant).params)


def test_interaction_has_a_level_for_each_cell(fitted):
    result = fitted("interaction(sex, age)")
    assert_allclose(result.llf, fitted("sex * C(age)").llf)
    assert "mean.interaction(sex, age)[T.Male.8]" in result.params


def test_ns_has_rs_coefficients(milk):
    """R 4.2: lm(protein ~ ns(week, df = 3))."""
    result = jmcm.joint_model(
        "protein ~ ns(week, df=3)", milk, groups="cow", structure="independence"
    ).fit()
    assert_allclose(
        result.mean_params, [3.677913, -0.0702032, -0.6391261, 0.0134847], atol=1e-6
    )


def test_where_both_readings_evaluate_pythons_is_kept_with_a_warning(fitted):
    with pytest.warns(SpecificationWarning, match="R would read it otherwise"):
        result = fitted("I(boy & old == False)")
    assert_allclose(result.params, fitted("I((boy & old) == False)").params)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("age + us(age | child)", "structure='unstructured'"),
        (".", "List the columns"),
        (". - child", "List the columns"),
        ("I(age %in% c(8, 10))", "isin"),
        ("cut(age, 2)", r"pd\.cut"),
        ("sinus(age)", "Did you mean 'sin'"),
        ("frobnicate(age)", r"'frobnicate'\. The choices"),
    ],
)
def test_what_has_no_counterpart_says_what_to_write(fitted, typed, message):
    with pytest.raises(ValueError, match=message):
        fitted(typed)


def test_the_callers_own_names_win(orthodont):
    s, factor, pi, cut = np.square, np.sqrt, 3.0, np.log
    formula = "distance ~ 0 + s(age) + factor(age) + I(pi * age) + cut(age)"
    model = jmcm.joint_model(formula, orthodont, groups="child", time="age")
    assert_allclose(model.exog.iloc[0], [s(8), factor(8), pi * 8, cut(8)])


def test_a_formula_of_600_terms():
    columns = {
        f"x{k}": np.random.default_rng(k).standard_normal(700) for k in range(600)
    }
    formula = "~ 0 + " + " + ".join(columns) + " - x5"
    model = jmcm.joint_model(
        formula, columns, groups=np.arange(700), structure="independence"
    )
    assert list(model.exog) == [name for name in columns if name != "x5"]
