"""The figures of fits of several responses."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.responses.reported import CASES, LABELS, fit, fitted, long, wide


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def curve(ax):
    """The fitted curves are added last."""
    return ax.lines[-1].get_xydata().T


@pytest.mark.parametrize("case", CASES)
def test_a_row_for_each_response_and_then_the_cross_correlations(case):
    result = fitted(case)
    axes = result.plot().axes
    assert [ax.get_title() for ax in axes[:4:2]] == [
        f"Mean of {name}" for name in LABELS
    ]
    assert axes[3].get_title().lower().endswith("variance of log(b)")
    lags, values = curve(axes[4])
    at = {"grouped": {"arm": "placebo"}, "weights": {"w": 1.25}}.get(case)
    matrix = result.correlation(at=at, times=[0, 1, 2, 3])
    expected = [
        matrix.loc[(max(-lag, 0), "a"), (max(lag, 0), "log(b)")] for lag in range(-3, 4)
    ]
    np.testing.assert_array_equal(lags, range(-3, 4))
    np.testing.assert_allclose(values, expected, atol=0.02)
    assert axes[4].collections
    assert len(result.plot_diagnostics().axes) == 6


@pytest.mark.parametrize("is_long", [False, True])
def test_each_row_draws_its_own_response(is_long):
    data = wide(missing=0.15)
    if is_long:
        result = fit(long(data), "value ~ t", responses="param", structure="ar1")
    else:
        result = fit(data, "mvbind(a, log(b)) ~ t", structure="ar1")
    mean, variance = result.plot().axes[2:4]
    t, values = curve(mean)
    start, slope = result.params[["mean.response[log(b)]", "mean.response[log(b)]:t"]]
    np.testing.assert_allclose(values, start + slope * t)
    np.testing.assert_allclose(
        np.sort(mean.lines[0].get_ydata()), np.sort(np.log(data.b.dropna()))
    )
    np.testing.assert_allclose(
        curve(variance)[1], result.params["variance.response[log(b)]"]
    )


def test_a_fit_without_a_time_has_no_lags():
    result = fit(wide(), "mvbind(a, b) ~ arm", time=None, structure="exchangeable")
    assert len(result.plot().axes) == 4


def test_the_effects_of_each_response_are_drawn():
    axes = fitted("effects").plot_random_effects().axes
    assert [ax.get_title() for ax in axes] == [f"response[{name}]" for name in LABELS]
