import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

import jmcm
from jmcm.reporting.tables.layout import number
from tests.latent_samples import latent_trial
from tests.samples import balanced, build, fit


def test_header_and_titles(data):
    data.loc[[2, 3], "x"] = np.nan
    result = fit(data, structure="hpc")
    summary = result.summary()
    text = " ".join(summary.as_text().split())
    assert isinstance(summary, Summary)
    for expected in (
        "Mean: y ~ poly(t, 2) + x + arm Variance: t Dependence: lag Structure: hpc",
        f"Subjects: 60 Log-likelihood: {result.llf:.2f}",
        f"Rows used: {len(data) - 2} AIC: {result.aic:.2f}",
        f"Rows dropped: 2 BIC: {result.bic:.2f}",
        "Standard errors: robust",
        "Converged: yes",
        "Variance: log variance",
        "Dependence: angle",
    ):
        assert expected in text
    assert max(map(len, summary.as_text().splitlines())) == 78


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1.23456e-9, 1e-10, "1.235e-09"),
        (0.00123456, 0.1, "0.001235"),
        (-1234.56, 100, "-1235"),
        (0.999999876, 2e-8, "0.999999876"),
    ],
)
def test_numbers_keep_their_digits(value, error, shown):
    assert number(value, error) == shown


def test_a_spline_is_one_line_with_its_test(data):
    result = fit(data, "y ~ x + spline(t, knots=2)")
    (line,) = (
        line
        for line in result.summary().as_text().splitlines()
        if line.startswith("spline")
    )
    statistic = result.test_terms().statistic["mean.spline(t, knots=2)"]
    assert line.split()[-3:-1] == [f"{statistic:.2f}", "5"]


def test_few_subjects_get_a_suggestion(data):
    assert "bias_reduced" in fit(balanced(30)).summary().as_text()
    assert "bias_reduced" not in fit(data).summary().as_text()


@pytest.mark.parametrize(
    "report", [lambda r: r.summary(), lambda r: jmcm.compare({"<i>": r})]
)
def test_names_stay_text(data, report):
    name = r"<b>a_b & 5% $x^2$ #{c}~"
    made = report(fit(data.rename(columns={"x": name}), f"y ~ Q({name!r})"))
    assert "&lt;b&gt;a_b &amp; 5%" in made.as_html()
    assert "<b>" not in made._repr_html_() and "<i>" not in made.as_html()
    escaped = r"\textless{}b\textgreater{}a\_b \& 5\% \$x\textasciicircum{}2\$ \#\{c\}"
    assert escaped in made.as_latex()
    assert name in made.as_csv()


def test_comparison(data):
    fits = {
        "mcd": fit(data),
        "ar1": fit(data, "y ~ x", "ar1"),
        "gee": build(data).fit("gee"),
    }
    comparison = jmcm.compare(fits)
    assert list(comparison.table.bic) == [result.bic for result in fits.values()]
    assert comparison.params.loc["mean.x", "ar1"] == fits["ar1"].params["mean.x"]
    assert f"({number(fits['ar1'].bse['dependence.rho'])})" in comparison.as_text()
    assert "mean.x" not in jmcm.compare(list(fits.values()), components=[]).as_text()


def test_a_subject_of_two_columns_is_named():
    data = balanced(30, size=6).assign(day=lambda d: d.groupby("id").cumcount() // 3)
    data["y"] = np.random.default_rng(0).normal(size=len(data)) + data.id % 3
    result = jmcm.joint_model("y ~ t + (1 | id/day)", data).fit()
    assert "Subject:    each combination of id and day" in str(result.summary())


@pytest.mark.parametrize("method", ["gee", "ml"])
def test_cloglog_gives_hazard_ratios(method):
    data = latent_trial(100)
    keys = {"groups": "id", "family": "binomial", "structure": "independence"}
    result = jmcm.joint_model("binary ~ C(arm)", data, link="cloglog", **keys).fit(
        method
    )
    hazards = -np.log1p(-data.groupby("arm").binary.mean())
    ratio = pytest.approx(hazards[1] / hazards[0], rel=1e-5)
    assert result.summary_frame(eform=True).estimate.iloc[1] == ratio
    assert "as hazard ratios" in str(result.summary(eform=True))
    contrast = result.marginal_means("arm").contrast().response_scale()
    assert contrast.estimate.iloc[0] == ratio and "Hazard ratios" in str(contrast)


def test_the_advice_of_a_link_without_ratios_can_be_followed():
    data = latent_trial(100)
    keys = {"groups": "id", "family": "binomial", "structure": "independence"}
    result = jmcm.joint_model("binary ~ C(arm)", data, link="probit", **keys).fit()
    with pytest.raises(
        ValueError, match=r"contrast\(\).response_scale\(measure='ratio'"
    ):
        result.summary(eform=True)
    risks = data.groupby("arm").binary.mean()
    found = result.marginal_means("arm").contrast().response_scale(measure="ratio")
    assert found.estimate.iloc[0] == pytest.approx(risks[1] / risks[0], rel=1e-5)
