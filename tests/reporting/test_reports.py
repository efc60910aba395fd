"""Figures, bands, slopes, influence and the habits of statsmodels' users."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import jmcm
from jmcm.inference.intervals.largest_t import LargestT
from tests.samples import balanced, build, fit

MILK = {"groups": "cow", "time": "week"}


def test_random_effects_show_the_total_beside_the_residual(orthodont):
    result = jmcm.joint_model(
        "distance ~ age + (age | child)", orthodont, time="age"
    ).fit()
    *_, residual, sd, correlation = result.plot().axes
    assert_allclose(sd.lines[-1].get_ydata(), np.sqrt(np.diag(result.covariance())))
    assert_allclose(correlation.lines[-1].get_ydata(), result.correlation().iloc[0, 1:])
    assert residual.get_title() == "Residual dependence" and len(residual.lines) == 1
    axes = plt.subplots(1, 5)[1]
    result.plot(axes)
    assert [ax.has_data() for ax in axes] == [True] * 3 + [False] * 2


def test_the_covariance_plot_holds_the_observed_and_the_fitted_values():
    data = balanced(size=4)
    result = fit(data, "y ~ C(t)", "hpc")
    spread, _, observed, fitted = result.plot_covariance().axes[:4]
    wide = result.resid.to_numpy().reshape(-1, 4)
    assert_allclose(spread.lines[0].get_ydata(), wide.std(axis=0, ddof=1))
    assert_allclose(spread.lines[1].get_ydata(), np.sqrt(np.diag(result.covariance())))
    assert_allclose(observed.images[0].get_array(), np.corrcoef(wide.T), atol=1e-6)
    assert_allclose(fitted.images[0].get_array(), result.correlation())


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "constrained"])
def test_axes_are_labelled_and_legends_cover_nothing(milk, layout):
    data = milk.assign(herd=np.where(milk.cow.str[-1] < "5", "a", "b"))
    result = jmcm.joint_model(
        "protein ~ herd + diet * week", data, variance="first + week", **MILK
    ).fit()
    figure, axes = plt.subplot_mosaic("abc", layout=layout, figsize=(12, 4))
    result.plot(axes).canvas.draw()
    assert axes["a"].get_legend().get_title().get_text() == "diet"
    box = axes["a"].get_legend().get_window_extent()
    for line in axes["a"].lines:
        assert not box.count_contains(axes["a"].transData.transform(line.get_xydata()))
    for ax in figure.axes:
        assert ax.get_xlabel() and ax.get_ylabel() and (ax.get_xticks() % 1 == 0).all()
    assert result.plot(by="herd").axes[0].get_legend().get_title().get_text() == "herd"


def test_subjects_and_bandwidths(milk, data):
    panels = jmcm.plot_subjects("protein", milk, by="diet", **MILK).axes
    assert [len(ax.collections[0].get_segments()) for ax in panels] == [25, 27, 27]
    (ax,) = jmcm.plot_subjects(
        "log(y + 9)", balanced(2000, size=3), groups="id", time="t"
    ).axes
    assert ax.get_title() == "200 of 2,000 subjects"
    result = fit(data, "y ~ kernel(t)")
    assert_allclose(
        result.plot_bandwidths().axes[0].lines[1].get_xdata(), result.bandwidths["mean"]
    )


@pytest.mark.parametrize(
    "term",
    [
        "poly(t, 3) * arm",
        "spline(t, knots=2) * arm",
        "ps(t, by=arm)",
        "log(t + 1) * arm",
    ],
)
def test_slopes_are_the_derivatives_of_the_means(data, term):
    result = build(data, f"y ~ {term} + x").fit(cov_type="bias_reduced")
    slopes = result.marginal_means("arm", at={"t": 2}, slope="t")
    steps = result.marginal_means("t", by="arm", at={"t": [1.9999, 2.0001]}).contrast()
    assert_allclose(
        [slopes.estimate, slopes.bse],
        [5000 * steps.estimate, 5000 * steps.bse],
        rtol=1e-4,
    )
    assert_allclose(
        slopes.contrast().estimate, slopes.estimate[1:] - slopes.estimate.iloc[0]
    )
    with pytest.raises(ValueError, match="as a category"):
        result.marginal_means("x", at={"x": 0}, slope="arm")


def test_simultaneous_bands_have_the_known_critical_values():
    result = build(
        balanced(90, size=3), "y ~ x + arm", "independence", variance="1"
    ).fit("reml", cov_type="naive")
    # Over the whole line, the band is Working and Hotelling's.
    band = result.get_prediction(
        {"x": np.tan(np.linspace(-1.55, 1.55, 200)), "arm": "a"}
    )
    quantile = (
        band.conf_int(simultaneous=True)[1] - band.predicted_mean
    ) / band.se_mean
    assert_allclose(quantile, np.sqrt(2 * stats.f.isf(0.05, 2, 266)), atol=0.003)
    assert_allclose(
        pickle.loads(pickle.dumps(band)).conf_int(simultaneous=True),
        band.conf_int(simultaneous=True),
    )
    pairs = (
        result.model.fit("reml", cov_type="naive")
        .marginal_means("arm")
        .contrast("pairwise")
    )
    quantile = (pairs.conf_int(simultaneous=True)[1] - pairs.estimate) / pairs.bse
    assert_allclose(
        quantile, stats.studentized_range.isf(0.05, 3, 266) / np.sqrt(2), atol=0.003
    )
    assert pairs.plot(simultaneous=True).axes and result.plot(simultaneous=True).axes


@pytest.mark.parametrize("size", [5, 20])
def test_tukeys_p_values(size):
    for limit in (1.5, 2.5, 3.5):
        unit = np.eye(size)
        root = np.array([unit[j] - unit[k] for j in range(size) for k in range(j)])
        assert_allclose(
            LargestT(root).tail(limit, 30),
            stats.studentized_range.sf(limit * 2**0.5, size, 30),
            atol=1e-3,
        )


@pytest.mark.slow
def test_influence_ranks_subjects_as_deletion_does(milk):
    def fitted(rows, start=None):
        return jmcm.joint_model(
            "protein ~ week + diet", rows, variance="week", dependence="lag", **MILK
        ).fit(cov_type="naive", start_params=start)

    result = fitted(milk)
    table, precision = (
        result.get_influence().summary_frame(),
        result.model.information(result.params),
    )
    changes = np.array(
        [
            result.params - fitted(milk[milk.cow != cow], result.params).params
            for cow in table.index
        ]
    )
    for column, part in (("cooks_d", slice(4)), ("cooks_d_covariance", slice(4, None))):
        exact = (
            np.sum(changes[:, part] @ precision[part, part] * changes[:, part], axis=1)
            / 4
        )
        assert stats.spearmanr(table[column], exact).statistic > 0.95
        assert 0.7 < np.median(table[column] / exact) < 1.3
    assert np.corrcoef(table["dfb_mean.week"], changes[:, 3])[0, 1] > 0.95
    assert len(result.get_influence().plot().axes) == 2


def test_influence_of_clusters_is_exact_for_least_squares():
    data = balanced(40, size=3).assign(site=lambda d: d.id % 8)
    result = fit(data, "y ~ x", "independence", variance="1", clusters="site")
    exact = [
        result.params.iloc[1]
        - np.polyfit(*data[data.site != k][["x", "y"]].T.to_numpy(), 1)[0]
        for k in range(8)
    ]
    assert_allclose(
        result.get_influence().summary_frame()["dfb_mean.x"] * result.bse.iloc[1], exact
    )


def test_tables_for_a_paper():
    result = build(balanced(), "y ~ arm * C(t)", "ar", variance="1").fit(
        "reml", cov_type="kenward_roger"
    )
    frame, text = result.summary_frame(), " ".join(str(result.summary()).split())
    assert list(frame) == list(result.marginal_means("arm").summary_frame())
    assert_allclose(frame[["ci_lower", "ci_upper"]], result.conf_int())
    for words in (
        "tests of terms",
        "not Type III",
        "Kenward-Roger",
        f"standard deviation {result.scale**0.5:.3f}",
    ):
        assert words in text
    assert (
        "kenward_roger" not in text
        and result.summary().as_latex().count(r"\bottomrule") == 1
    )


def test_the_habits_of_statsmodels(data):
    result = build(data, "y ~ x + t", "ar1", variance="1").fit(cov_type="bias_reduced")
    assert_allclose(
        result.t_test("x = t").effect, result.params["mean.x"] - result.params["mean.t"]
    )
    assert (
        result.f_test("x = 0, t = 0").pvalue
        == result.wald_test("mean.x = 0, mean.t = 0").pvalue
    )
    assert (result.df_model, result.df_resid) == (2, len(data) - 3)
    assert (
        list(result.fe_params.index) == result.model.exog_names
        and result.model.endog_names == "y"
    )
    assert_allclose(result.predict(exog=data), result.fittedvalues)
    assert f"{result.params['mean.x']:.4f}" in str(
        summary_col([result, result], stars=True)
    )
    for call, message in [
        (lambda: result.summary2(), "summary_frame"),
        (lambda: fit(data).scale, "component='variance'"),
        (lambda: build(data, reml=True), "method='reml'"),
        (lambda: build(data, re_formula="t"), "random="),
        (lambda: result.model.fit(cov_type="Satterthwaite"), "cov_type='naive'"),
        (
            lambda: fit(data).marginal_means("arm").contrast("pairwise", "tukey"),
            "adjust='mvt'",
        ),
        (lambda: fit(data).marginal_means("arm").contrast("trt.vs.ctrl"), "'control'"),
        (lambda: build(data, structure="ar1h"), "structure='ar', variance="),
        (lambda: build(data, structure="ARH(1)"), "structure='ar', variance="),
    ]:
        with pytest.raises((ValueError, AttributeError), match=message):
            call()
