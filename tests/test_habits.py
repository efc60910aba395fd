"""The calls that users of statsmodels and R try first, and what a notebook shows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jmcm
from tests.samples import trial, trial_model

DATA = trial()
LOGISTIC = trial_model("b ~ arm", DATA.query("t == 0"), family="binomial").fit()


def test_reml_is_a_name_for_the_method():
    model = trial_model("y ~ arm", DATA, "ar1")
    assert model.fit(reml=True).llf == model.fit("reml").llf
    assert model.fit(reml=False).method == "ml"
    with pytest.raises(ValueError, match="contradicts"):
        model.fit("ml", reml=True)


def test_simulation_at_other_parameters():
    result = trial_model("full ~ arm", DATA, "ar1").fit()
    moved = result.simulate(
        rng=0, params={"mean.arm[T.drug]": result.params.iloc[1] + 2}
    )
    assert_allclose(moved - result.simulate(rng=0), 2 * DATA.treated, atol=1e-9)


def test_eform_gives_the_odds_ratio_of_the_table():
    cells = pd.crosstab(DATA.arm[DATA.t == 0], DATA.b).to_numpy()
    ratio = cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0]
    limits = ratio * np.exp(stats.norm.ppf([0.025, 0.975]) * np.sum(1 / cells) ** 0.5)
    frame, plain = LOGISTIC.summary_frame(eform=True), LOGISTIC.summary_frame()
    assert_allclose(
        frame.iloc[1][["estimate", "ci_lower", "ci_upper"]], [ratio, *limits]
    )
    assert frame.pvalue.equals(plain.pvalue) and frame[2:].equals(plain[2:])
    assert f"{ratio:.3f}" in str(LOGISTIC.summary(eform=True))
    with pytest.raises(ValueError, match="logit or a log link"):
        trial_model("y ~ arm", DATA).fit().summary(eform=True)


@pytest.mark.parametrize("link", ["logit", "probit", "log"])
def test_each_measure_is_that_of_the_two_proportions(link):
    rows = DATA.query("t == 0")
    contrast = (
        trial_model("b ~ arm", rows, family="binomial", link=link)
        .fit()
        .marginal_means("arm")
        .contrast()
    )
    p, n = rows.groupby("arm").b.mean().to_numpy(), 60
    for measure, forward, slope in [
        ("difference", np.positive, 1),
        ("ratio", np.log, 1 / p),
        ("odds_ratio", special.logit, 1 / (p * (1 - p))),
    ]:
        sd = np.sqrt(np.sum(slope**2 * p * (1 - p) / n))
        expected = np.diff(forward(p)) + sd * stats.norm.ppf([0.5, 0.025, 0.975])
        row = contrast.response_scale(measure).summary_frame().iloc[0]
        found = row[["estimate", "ci_lower", "ci_upper"]]
        assert_allclose(
            found if measure == "difference" else np.log(found), expected, rtol=1e-5
        )


def test_measures_that_do_not_exist_are_refused():
    means = trial_model("I(full - 0.3) ~ arm", DATA).fit().marginal_means("arm")
    for table, measure, message in [
        (means, "ratio", "needs a contrast"),
        (means.contrast(), "ratio", "above 0"),
        (means.contrast(), "odds_ratio", "compares probabilities"),
    ]:
        with pytest.raises(ValueError, match=message):
            table.response_scale(measure)


def test_slopes_become_odds_ratios_per_unit():
    result = trial_model("b ~ arm * t", DATA, family="binomial").fit()
    slope, change = result.mean_params[["t", "arm[T.drug]:t"]]
    slopes = result.marginal_means("arm", slope="t")
    assert_allclose(slopes.response_scale().estimate, np.exp([slope, slope + change]))
    assert_allclose(slopes.contrast().response_scale().estimate, np.exp(change))
    assert "Odds ratios per unit of t" in str(slopes.response_scale())


def test_notebooks_show_tables_with_the_text_escaped():
    data = DATA.assign(id="<b>" + DATA.id.astype(str), arm="<b>" + DATA.arm).rename(
        index="<b>{}".format
    )
    result = trial_model("y ~ arm", data).fit()
    selection = jmcm.Selection(
        result, pd.DataFrame({"mean": ["<b>"], "bic": 1}), data[:0], 0
    )
    for shown in (
        result,
        selection,
        result.get_influence(),
        result.get_prediction(),
        result.bootstrap(2),
    ):
        page = shown._repr_html_()
        assert "<table" in page and "&lt;b&gt;" in page and "<b>" not in page


def test_plots_of_subjects_and_of_their_effects():
    result = trial_model("full ~ t + (1 | id)", DATA).fit()
    (ax,) = result.plot_subjects(7).axes
    for line, values in zip(
        ax.lines,
        (DATA.full, result.fittedvalues_subject, result.fittedvalues),
        strict=True,
    ):
        assert_allclose(line.get_ydata(), values[DATA.id == 7])
    (ax,) = result.plot_random_effects().axes
    effect, sd = result.random_effects.iloc[:, 0], result.random_effects_se.iloc[0, 0]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(
        ends, np.sort(effect)[:, None] + 1.959964 * sd * np.array([-1, 1]), atol=1e-6
    )
    with pytest.raises(ValueError, match="Unknown subject"):
        result.plot_subjects([999])


@pytest.mark.slow
def test_a_binary_plot_shows_proportions_and_each_level_has_its_total():
    ax = trial_model("b ~ arm * t", DATA, family="binomial").fit().plot().axes[0]
    shown = [line.get_ydata() for line in ax.lines if line.get_label() == "observed"]
    assert_allclose(shown, DATA.groupby(["arm", "t"]).b.mean().unstack())
    result = trial_model("full ~ t + (1 | id)", DATA, variance="arm").fit()
    totals = result.plot(by="arm").axes[3].lines[-2:]
    for line, arm in zip(totals, ("control", "drug"), strict=True):
        assert_allclose(
            line.get_ydata() ** 2, np.diag(result.covariance(at={"arm": arm}))
        )
