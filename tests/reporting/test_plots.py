import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import FORMULA_STRUCTURES, balanced, fit


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    yield
    plt.close("all")


def test_curves_are_the_predictions(data):
    result = fit(
        data.rename(columns={"t": "age"}), "y ~ age + arm", time="age", variance="age"
    )
    figure, axes = plt.subplots(1, 3)
    assert result.plot(axes) is figure
    assert [ax.get_xlabel() for ax in axes] == [
        "age",
        "age",
        "time between visits (age)",
    ]
    assert [ax.get_ylabel() for ax in axes] == [
        "y",
        "log innovation variance",
        "autoregressive coefficient",
    ]
    age, curve = axes[0].lines[-1].get_data()
    assert_allclose(curve, result.predict({"age": age, "arm": "c"}))
    lag, curve = axes[2].lines[-1].get_data()
    assert_allclose(curve, result.predict({"lag": lag}, component="dependence"))


@pytest.mark.slow_except("model0-6")
@pytest.mark.parametrize(
    ("model", "n_panels"),
    [
        ({"dependence": "ss(lag, mid)", "variance": "ps(t) + I(t == 0)"}, 6),
        ({"dependence": "ps(later(t), lag, k=5, by=arm)"}, 6),
        ({"dependence": "lag * mid + later(x)"}, 3),
        ({"formula": "y ~ C(t)", "variance": "C(t)", "dependence": "pair"}, 3),
        (
            {
                "formula": "y ~ x",
                "variance": "1",
                "dependence": "C(lag) + arm",
                "link": "log",
            },
            3,
        ),
        ({"dependence": "1"}, 3),
        ({"structure": "independence"}, 3),
        ({"formula": "y ~ kernel(t, bandwidth=0.3)"}, 3),
        (
            {
                "formula": "y ~ kernel(t) + kernel(t, by=x)",
                "variance": "kernel(t)",
                "structure": "ar1",
            },
            3,
        ),
    ],
)
def test_every_kind_of_model_draws(model, n_panels):
    result = fit(balanced(size=6), **model)
    panels = [ax for ax in result.plot().axes if ax.get_title()]
    assert len(panels) == n_panels
    assert all(ax.has_data() and ax.get_xlabel() for ax in panels)
    assert all(ax.has_data() for ax in result.plot_diagnostics().axes)


def test_diagnostics(data):
    result = fit(data)
    axes = result.plot_diagnostics().axes
    assert_allclose(axes[2].lines[0].get_ydata(), np.sort(result.resid_normalized))
    with pytest.raises(ValueError, match="needs 5 axes"):
        result.plot_diagnostics(axes[:2])


def test_a_saturated_covariance_lies_on_the_diagonal():
    result = fit(balanced(size=4), "y ~ C(t)", variance="C(t)", dependence="pair")
    assert_allclose(*result.plot_diagnostics().axes[4].lines[0].get_data(), atol=1e-5)


def test_regressogram_plot(data):
    found = jmcm.regressogram(data, "y", groups="id", time="t", structure="hpc")
    axes = found.plot().axes
    assert axes[0].get_ylabel() == "angle in radians\n(smaller is more correlated)"
    assert_allclose(axes[1].lines[0].get_ydata(), found.variance.log_variance)


def visits_in_weeks(jitter):
    rng, data = np.random.default_rng(3), balanced(40, size=4)
    data["number"] = data.groupby("id").cumcount()
    data["visit"] = data.number.map(dict(enumerate(["start", "early", "mid", "end"])))
    data["week"] = 2.0**data.number + jitter * rng.uniform(-1, 1, len(data))
    return data.assign(y=3 * data.number + rng.normal(size=len(data)))


@pytest.mark.parametrize("jitter", [0, 0.4])
@pytest.mark.parametrize("terms", ["C(number)", "visit", "visit + x"])
def test_curves_follow_the_visit_when_the_time_is_another_column(terms, jitter):
    data = visits_in_weeks(jitter)
    result = fit(data, f"y ~ {terms}", time="week", variance="visit", structure="ar1")
    rows = data.groupby("number", as_index=False).agg(
        {"visit": "first", "week": "median"}
    )
    rows["x"] = data.x.mean()
    mean, variance, _ = result.plot().axes
    assert_allclose(mean.lines[-1].get_xdata(), rows.week)
    assert_allclose(mean.lines[-1].get_ydata(), result.predict(rows))
    assert_allclose(
        variance.lines[-1].get_ydata(),
        np.log(result.predict(rows, component="variance")),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "axis", "summed"),
    [
        ("between(z) + within(z)", "between(z)", ["between(z)"]),
        ("within(z) + between(z)", "between(z)", ["between(z)"]),
        ("between(z) + z", "between(z)", ["between(z)", "z"]),
        ("within(z)", "z", ["within(z)"]),
    ],
)
def test_the_curve_over_a_subjects_mean_holds_the_deviation_fixed(
    data, terms, axis, summed
):
    data = data.assign(z=data.y + np.random.default_rng(0).normal(size=len(data)))
    result = fit(data, f"y ~ {terms}", structure="exchangeable")
    ax = result.plot().axes[0]
    assert ax.get_xlabel() == axis
    slope = np.polyfit(*ax.lines[-1].get_data(), 1)[0]
    assert_allclose(slope, result.mean_params[summed].sum())


def test_each_level_of_by_has_a_surface_on_one_scale(data):
    result = fit(data, dependence="(lag + mid) * arm")
    maps = [ax for ax in result.plot(by="arm").axes if "Dependence" in ax.get_title()]
    assert [ax.get_title() for ax in maps] == [f"Dependence, arm = {k}" for k in "abc"]
    meshes = [ax.collections[0] for ax in maps]
    assert len({mesh.get_clim() for mesh in meshes}) == 1
    assert len({mesh.get_array().mean() for mesh in meshes}) == 3
    with pytest.warns(UserWarning, match="give 5 axes"):
        result.plot(plt.subplots(1, 3)[1], by="arm")


def test_centile_charts_share_an_axis_and_need_no_category(data):
    assert len(fit(data, "y ~ t", structure="ar1").plot_centiles().axes) == 1
    charts = fit(data, "y ~ t + arm", structure="ar1").plot_centiles().axes
    assert len(charts) == 3 and len({ax.get_ylim() for ax in charts}) == 1


def test_a_plot_of_one_panel_takes_ax_or_axes(data):
    means = fit(data, "y ~ arm").marginal_means("arm")
    first, second, third = plt.subplots(1, 3)[1]
    means.plot(ax=first), means.plot(axes=second), means.plot(axes=[third])
    assert first.has_data() and second.has_data() and third.has_data()
    with pytest.raises(ValueError, match="not both"):
        means.plot(first, axes=second)


@pytest.mark.parametrize(
    ("unit", "origin"), [("W", "2021-03-04"), ("h", "2021-03-04 08:15")]
)
def test_an_origin_of_dates_is_rounded(unit, origin):
    data = balanced(10)
    data["t"] = pd.Timestamp("2021-03-04 08:15:27.1234") + pd.to_timedelta(data.t, unit)
    (ax,) = jmcm.plot_subjects("x", data, groups="id", time="t").axes
    assert ax.get_xlabel() == f"t (days since {origin})"


@pytest.mark.parametrize("codes", [(0, 1), (False, True), ("no", "yes")])
def test_a_binary_response_is_drawn_as_rows_of_marks(codes):
    data = balanced(30)
    is_ill = np.random.default_rng(0).random(len(data)) < 0.3
    data["ill"] = np.where(is_ill, codes[1], codes[0])
    (ax,) = jmcm.plot_subjects("ill", data, groups="id", time="t").axes
    well, ill, proportion = ax.lines
    assert (len(well.get_xdata()), len(ill.get_xdata())) == (
        (~is_ill).sum(),
        is_ill.sum(),
    )
    assert_allclose(proportion.get_ydata(), pd.Series(is_ill).groupby(data.t).mean())


@pytest.mark.parametrize("by", [None, "arm"])
def test_each_groups_correlations_are_named(data, by):
    result = fit(data, structure="exchangeable", dependence="arm")
    lines = {line.get_label(): line for line in result.plot(by=by).axes[2].lines}
    for arm in "abc":
        rho = result.correlation(at={"arm": arm}, times=[0, 1]).iloc[0, 1]
        assert_allclose(lines[arm].get_ydata(), rho)


@pytest.mark.slow
def test_each_arm_has_its_own_totals_and_its_effects_are_marked():
    data = balanced(size=4)
    effects = np.random.default_rng(0).normal(size=60)[pd.factorize(data.id)[0]]
    data["y"] += effects * np.where(data.arm == "a", 4, 2)
    result = fit(data, "y ~ t + (1 | gr(id, by=arm))", structure="independence")
    sd, correlation = result.plot().axes[3:]
    for k, arm in enumerate("abc"):
        matrix = result.covariance(at={"arm": arm}).to_numpy()
        assert sd.lines[k - 3].get_label() == arm
        assert_allclose(sd.lines[k - 3].get_ydata() ** 2, np.diag(matrix))
        assert_allclose(
            correlation.lines[k - 3].get_ydata(),
            matrix[0, 1:] / np.sqrt(matrix[0, 0] * np.diag(matrix)[1:]),
        )
    arms = data.groupby("id").arm.first()
    for line in result.plot_random_effects().axes[0].lines[1:]:
        own = result.random_effects.iloc[:, 0][arms == line.get_label()]
        assert_allclose(line.get_xdata(), np.sort(own))


@pytest.mark.slow
def test_rows_without_a_time_are_drawn_by_what_they_share():
    data = balanced(30, size=4)
    data["room"] = np.random.default_rng(0).choice(list("abc"), len(data))
    result = jmcm.JointModel.from_formula(
        "y ~ arm", data, groups="id", structure="gzt", dependence="same(room)"
    ).fit()
    axes = result.plot().axes
    assert not any("visit" in ax.get_xlabel() for ax in axes)
    ticks = [tick.get_text() for tick in axes[2].get_xticklabels()]
    assert ticks == ["same room", "different room"]
    different, extra = result.params.filter(like="dependence")
    assert_allclose(axes[2].lines[0].get_ydata(), [different + extra, different])

    timed = fit(data, structure="gzt", dependence="same(room)")
    same, different = timed.plot().axes[2].lines[-2:]
    assert_allclose(same.get_ydata() - different.get_ydata(), timed.params.iloc[-1])


@pytest.mark.parametrize("jitter", [0, 0.4])
def test_centiles_follow_the_visit_when_the_time_is_another_column(jitter):
    data = visits_in_weeks(jitter)
    result = fit(data, "y ~ C(number)", time="week", variance="week", structure="ar1")
    median = result.plot_centiles(q=0.5).axes[0].lines[-1]
    assert_allclose(median.get_xdata(), data.groupby("number").week.median())
    assert_allclose(median.get_ydata(), result.predict({"number": range(4)}))


@pytest.mark.slow
@pytest.mark.parametrize("structure", FORMULA_STRUCTURES)
@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
def test_labels_fit_beside_their_panels(structure):
    figure = fit(
        balanced(size=4), "y ~ t + arm + (1 | id)", structure, dependence="1"
    ).plot()
    figure.canvas.draw()
    assert len(figure.axes) == 5
    for ax in figure.axes:
        assert ax.yaxis.label.get_window_extent().height < ax.get_window_extent().height
