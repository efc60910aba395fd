"""Tests and comparisons of fits of several responses."""

import numpy as np
import pytest

import jmcm
from tests.responses.reported import CASES, fit, fitted, long, wide

pytestmark = pytest.mark.filterwarnings("ignore::jmcm.exceptions.SmallSampleWarning")
NAIVE = {"cov_type": "naive"}
LEAD = "dependence.response[a -> log(b)]"


def chi2(result, rows):
    values, covariance = rows @ result.params, result.cov_params().fillna(0).to_numpy()
    return values @ np.linalg.solve(rows @ covariance @ rows.T, values)


def picking(result, *names):
    return np.array([result.params.index == name for name in names], dtype=float)


@pytest.mark.filterwarnings("ignore:A Wald test is undefined")  # of effects on a bound
@pytest.mark.parametrize("case", sorted(CASES.keys() - {"reml", "smooth"}))
def test_type_3_averages_the_slopes_of_each_response_over_the_arms(case):
    result = fitted(case)
    slopes = [f"mean.response[{label}]:t" for label in ("a", "log(b)")]
    changes = [f"{name}:arm[T.placebo]" for name in slopes]
    rows = picking(result, *slopes) + picking(result, *changes) / 2
    found = result.wald_test_terms(typ=3).table.loc["mean.response:t", "statistic"]
    assert found == pytest.approx(chi2(result, rows))


def test_type_2_is_the_test_in_the_model_without_the_interaction():
    result = fit(wide(), structure="ar1", options=NAIVE)
    names = result.params.index[result.params.index.str.startswith("mean.")]
    others = names[names.str.count(":") == 2]
    rows = picking(result, *names[names.str.endswith(":t")], *others)
    expected = chi2(result, rows) - chi2(result, picking(result, *others))
    found = result.wald_test_terms(typ=2).table.loc["mean.response:t", "statistic"]
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("dependence", ["lag", "response * lag"])
def test_a_cross_lag_is_tested_whatever_its_coding(dependence):
    expanded = fit(wide(), dependence="lag", options=NAIVE)
    expected = chi2(expanded, picking(expanded, LEAD, f"{LEAD}:lag"))
    found = fit(wide(), dependence=dependence, options=NAIVE).test_terms().loc[LEAD]
    assert found["df"] == 2
    assert found["statistic"] == pytest.approx(expected, rel=1e-3)


def test_a_smooth_cross_lag_is_tested():
    tests = fit(wide(120, 6), dependence="ps(lag, k=4)").test_terms()["pvalue"]
    assert tests[LEAD] < 1e-4
    assert tests["dependence.response[log(b) -> a]"] > 0.05


def test_tests_and_checks_depend_on_neither_order_nor_units():
    data = wide(missing=0.15).assign(a=lambda d: d["a"] / 1000)
    other, result = fit(data, "mvbind(log(b), a) ~ t * arm"), fitted("mcd")
    for call in ("test_terms", "check"):
        ours, theirs = (getattr(each, call)()["pvalue"] for each in (result, other))
        ours = ours[~ours.index.str.contains("corr(", regex=False)]
        ours = ours.drop("variance.response", errors="ignore")
        np.testing.assert_allclose(ours, theirs[ours.index], atol=1e-4)
    assert result.test_terms().loc[LEAD, "pvalue"] < 0.01


def test_names_with_brackets_commas_and_arrows_are_read():
    result = fitted("mcd")
    names = [LEAD, "dependence.corr(a, log(b))"]
    text = ", ".join(f"{name} = 0" for name in names)
    np.testing.assert_allclose(result.t_test(text).tvalue, result.tvalues[names])
    assert 2 * result.f_test(text).fvalue == pytest.approx(
        chi2(result, picking(result, *names))
    )
    gap = result.t_test(f"{names[0]} - {names[1]} = 0")
    delta = result.delta_method(lambda p: p[names[0]] - p[names[1]]).summary_frame()
    assert delta["std_err"].item() == pytest.approx(gap.sd.item(), rel=1e-5)


MODELS = {
    name: {"structure": name}
    for name in ("independence", "exchangeable", "ar", "ar1", "arma11", "toeplitz")
}
MODELS |= {
    name: CASES[name] for name in ("grouped", "separable", "unstructured", "mcd", "ma")
}
MODELS |= {
    "all lags": {"dependence": "lag"},
    "two steps": {"dependence": "I(step == 1)"},
    "effects": {"structure": "independence", "random": "1"},
}
STATIONARY = {"independence", "exchangeable", "ar", "ar1", "arma11"}
NESTED = {
    "exchangeable": {"independence"},
    "ar": {"independence"},
    "ar1": {"independence"},
    "arma11": {"independence", "exchangeable", "ar1"},
    "toeplitz": STATIONARY,
    "grouped": {"independence", "ar"},
    "separable": STATIONARY | {"toeplitz"},
    "unstructured": MODELS.keys() - {"grouped", "unstructured"},
    "mcd": {"independence", "ar", "ar1"},
    "ma": {"independence"},
    "all lags": {"independence"},
    "two steps": {"independence", "ar", "ar1", "mcd"},
    "effects": {"independence"},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_only_nested_models_are_compared(missing):
    # The subjects' own levels keep arma11 from collapsing to ar1.
    data = wide(100, 5)
    data["a"] += 20 * np.sin(data["id"])
    data["b"] *= np.exp(0.4 * np.cos(data["id"]))
    data.loc[data["x"] < missing, "b"] = np.nan
    fits = {name: fit(data, schedule=True, **each) for name, each in MODELS.items()}
    found = {name: set() for name in NESTED}
    for name, inner in ((n, i) for n in NESTED for i in fits):
        try:
            statistic = fits[name].compare_lr_test(fits[inner])[0]
        except ValueError as error:
            assert "must be nested" in str(error)
        else:
            assert statistic == pytest.approx(
                2 * (fits[name].llf - fits[inner].llf), abs=1e-4
            )
            found[name].add(inner)
    # No restriction of arma11 makes it independent at one bound alone.
    assert found == NESTED | {"arma11": {"exchangeable", "ar1"}}


def test_wide_and_long_fits_are_compared():
    smaller = fit(long(wide(missing=0.15)), "value ~ t", responses="param")
    assert fitted("mcd").compare_lr_test(smaller)[2] == 4


def test_other_responses_are_not_compared():
    result, data = fitted("mcd"), wide(missing=0.15)
    for mean in ("mvbind(a, b) ~ t", "a ~ t", "mvbind(a, x) ~ t"):
        with pytest.raises(ValueError, match="different responses"):
            jmcm.compare([result, fit(data, mean)])
    swapped = fit(
        data, "mvbind(log(b), a) ~ t * arm", dependence="1", variance="first + t"
    )
    assert len(jmcm.compare([result, swapped]).table) == 2
    with pytest.raises(ValueError, match="same order"):
        swapped.compare_lr_test(result)


@pytest.mark.parametrize("case", ["ar1", "mcd", "acd", "separable"])
def test_influence_approximates_leaving_a_subject_out(case):
    result, data = fitted(case), wide(missing=0.15)
    table = result.get_influence().summary_frame()
    subject = table["cooks_d"].idxmax()
    without = fit(data[data["id"] != subject], **CASES[case], options=NAIVE)
    exact = (result.params - without.params) / result.bse
    assert np.corrcoef(exact, table.loc[subject].iloc[2:])[0, 1] > 0.95


def test_type_2_allows_a_visit_that_lacks_a_response():
    data = wide().assign(b=lambda d: d["b"].where(d["t"] != 2))
    result = fit(data, structure="unstructured", options=NAIVE)
    table = result.wald_test_terms(typ=2).table
    assert table.loc["variance.response:C(t)", "df_constraint"] == 5
