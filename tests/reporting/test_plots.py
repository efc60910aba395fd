import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import balanced, fit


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
    assert axes[0].get_ylabel() == "angle"
    assert_allclose(axes[1].lines[0].get_ydata(), found.variance.log_variance)
