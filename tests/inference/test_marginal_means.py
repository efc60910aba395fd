import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from tests.samples import balanced, build, fit, with_gaps

DATA = with_gaps(90).assign(site=lambda d: np.where(d.id % 4, "north", "south"))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {}),
        ({}, {"cov_type": "bias_reduced"}),
        (
            {"structure": "unstructured"},
            {"method": "reml", "cov_type": "kenward_roger"},
        ),
        ({"link": "log"}, {"method": "gee", "variance_working": "ar1"}),
        ({"formula": "y ~ ps(t, by=arm) + x + site"}, {}),
        ({"formula": "y ~ kernel(t, bandwidth=1.5) + arm + x + site"}, {}),
    ],
)
def test_a_mean_is_an_average_of_predictions(model, options):
    result = build(DATA, **({"formula": "y ~ arm * C(t) + x + site"} | model)).fit(
        **options
    )
    means = result.marginal_means("arm", by="t")
    rows = means.estimate.index.to_frame(index=False).assign(x=DATA.x.mean())
    assert rows.iloc[:4, :2].to_numpy().tolist() == [
        [0, "a"],
        [0, "b"],
        [0, "c"],
        [1.25, "a"],
    ]
    north, south = (
        result.get_prediction(rows.assign(site=site), linear=True)
        for site in ("north", "south")
    )
    assert_allclose(means.estimate, (north.predicted_mean + south.predicted_mean) / 2)
    share = np.mean(DATA.site == "north")
    assert_allclose(
        result.marginal_means("arm", by="t", weights="proportional").estimate,
        share * north.predicted_mean + (1 - share) * south.predicted_mean,
    )
    fixed = result.marginal_means("arm", by="t", at={"site": "south"})
    assert_allclose(fixed.bse, south.se_mean)
    assert_allclose(fixed.conf_int(0.1), south.conf_int(alpha=0.1))
    assert len(means.plot().axes[0].get_legend().get_texts()) == 3


def test_contrasts_are_t_tests():
    result = build(DATA, "y ~ arm * C(t)", "toeplitz").fit(
        "reml", cov_type="kenward_roger"
    )
    means = result.marginal_means("arm", by="t")
    test = result.t_test("mean.arm[T.c] + mean.arm[T.c]:C(t)[T.5] = 0")
    expected = [
        test.effect,
        test.sd,
        test.df_denom,
        test.tvalue,
        test.pvalue,
        *test.conf_int()[0],
    ]
    found = means.contrast("control").summary_frame().loc[5, "c - a"]
    assert_allclose(found, np.hstack([np.ravel(value) for value in expected]))

    a, b, c = means.estimate[5.0]
    for kind, options, values in [
        ("pairwise", {}, {"b - a": b - a, "c - a": c - a, "c - b": c - b}),
        ("consecutive", {}, {"b - a": b - a, "c - b": c - b}),
        ("control", {"reference": "b"}, {"a - b": a - b, "c - b": c - b}),
        ([-2, 1, 1], {}, {"c1": b + c - 2 * a}),
        (pd.DataFrame({"c": 1, "a": -1}, ["ends"]), {}, {"ends": c - a}),
    ]:
        assert means.contrast(kind, **options).estimate[5.0].to_dict() == pytest.approx(
            values
        )
    plain, adjusted = (
        means.contrast("pairwise", a).pvalues[5.0] for a in (None, "holm")
    )
    assert_allclose(adjusted, multipletests(plain, method="holm")[1])


def test_the_multivariate_t_gives_tukeys_and_dunnetts_tests():
    data = balanced(18, size=1)
    result = build(data, "y ~ arm", "independence", variance="1").fit(
        "reml", cov_type="naive"
    )
    means, samples = result.marginal_means("arm"), [y for _, y in data.groupby("arm").y]
    tukey, found = stats.tukey_hsd(*samples), means.contrast("pairwise", "mvt")
    below = np.tril_indices(3, -1)
    assert_allclose(found.pvalues, tukey.pvalue[below], atol=1e-3)
    assert_allclose(
        found.conf_int()[1], tukey.confidence_interval().high[below], atol=3e-3
    )
    dunnett = stats.dunnett(*samples[1:], control=samples[0])
    assert_allclose(means.contrast("control", "mvt").pvalues, dunnett.pvalue, atol=2e-3)


def test_the_responses_scale():
    result = fit(DATA, "y ~ arm + site", link="log")
    means = result.marginal_means("arm")
    assert_allclose(means.response_scale().conf_int(), np.exp(means.conf_int()))
    ratios = means.contrast().response_scale()
    assert_allclose(ratios.estimate, np.exp(result.mean_params.iloc[1:3]))
    assert "Ratios: y" in str(ratios)
    with pytest.raises(ValueError, match="no counterpart"):
        fit(DATA, "y ~ arm", link="sqrt").marginal_means(
            "arm"
        ).contrast().response_scale()


def test_variances_and_dependence_are_compared():
    result = fit(DATA, structure="hpc", variance="arm + t", dependence="arm * lag")
    found = result.marginal_means("arm", component="variance").contrast()
    names = ["variance.arm[T.b]", "variance.arm[T.c]"]
    assert_allclose(found.conf_int(), result.conf_int().loc[names])
    found = result.marginal_means("arm", "lag", {"lag": [1, 3]}, component="dependence")
    test = result.t_test("dependence.arm[T.b] + 3 * dependence.arm[T.b]:lag = 0")
    assert_allclose(found.contrast().pvalues[3, "b - a"], test.pvalue)

    result = fit(DATA, structure="ar1", dependence="arm")
    found = result.marginal_means("arm", at={"lag": 1}, component="dependence")
    assert_allclose(found.estimate, result.dependence_params)
    test = result.t_test("dependence.rho[b] = dependence.rho[a]")
    assert_allclose(found.contrast().pvalues["b - a"], test.pvalue)


def test_tables_keep_labels_as_text():
    data = DATA.assign(arm=DATA.arm.map({"a": "<b>", "b": "50%", "c": "_c"}))
    table = fit(data).marginal_means("arm").summary()
    assert "&lt;b&gt;" in table.as_html() and r"50\%" in table.as_latex()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factor": "Arm"}, "Did you mean 'arm'"),
        ({"factor": "x"}, "Say which to use"),
        ({"factor": "arm", "by": "arm"}, "must be different"),
        ({"factor": "arm", "at": {"arm": "z"}}, "has not seen"),
        (
            {"factor": "arm", "component": "variance"},
            "Unknown variable of the variance",
        ),
        ({"factor": "lag", "component": "dependence"}, "Give the values of lag"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA).marginal_means(**arguments)
