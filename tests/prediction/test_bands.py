import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.samples import balanced, build, fit


@pytest.mark.parametrize(
    ("link", "end", "limit"),
    [("sqrt", 0, 0.0), ("inverse", 1, np.inf), ("inverse_squared", 1, np.inf)],
)
def test_a_linear_interval_across_zero_ends_at_the_links_limit(data, link, end, limit):
    result = fit(data, "y ~ x", "ar1", link=link)
    intercept, slope = result.mean_params
    band = result.get_prediction({"x": [-0.99 * intercept / slope]})
    linear = result.get_prediction({"x": [-0.99 * intercept / slope]}, linear=True)
    low, high = linear.conf_int().iloc[0]
    power = {"sqrt": 2, "inverse": -1, "inverse_squared": -0.5}[link]
    assert low < 0 < high and band.conf_int().iloc[0, end] == limit
    assert_allclose(band.conf_int().iloc[0, 1 - end], high**power)


def test_a_kernel_band_is_that_of_the_local_line(data):
    result = fit(data, "y ~ kernel(t, bandwidth=1)", "independence", variance="1")
    band = result.get_prediction({"t": [0.0]}).summary_frame().iloc[0]
    design = np.column_stack([np.ones(len(data)), data.t])
    weighted = design.T * np.maximum(1 - data.t.to_numpy() ** 2, 0)
    weights = np.linalg.solve(weighted @ design, weighted)[0]
    sd = np.linalg.norm((weights * result.resid).groupby(data.id).sum())
    ends = weights @ data.y + np.array([-1, 1]) * 1.959964 * sd
    expected = min(ends[0], band["mean"]), max(ends[1], band["mean"])
    assert_allclose([band.mean_ci_lower, band.mean_ci_upper], expected, rtol=1e-6)


def test_a_window_of_one_time_needs_no_correction():
    data = balanced()
    result = fit(data, "y ~ kernel(t, bandwidth=0.5)", "independence", variance="1")
    band = result.get_prediction({"t": [0.0, 0.1, 2.5]}).summary_frame()
    assert_allclose(
        band.mean_ci_upper - band["mean"], 1.959964 * band.mean_se, rtol=1e-6
    )


def test_a_shrunken_term_keeps_the_width_of_its_band(data):
    data["w"] = np.random.default_rng(3).uniform(size=len(data))
    errors = []
    for term, smoothing in (("ps(w, shrink=True)", 1e8), ("ps(w)", 1e8)):
        result = build(data, f"y ~ t + {term}").fit(
            cov_type="naive", smoothing=smoothing
        )
        errors.append(
            result.get_prediction({"w": [0.1, 0.9], "t": 0}, term=term).se_mean
        )
    assert_allclose(*errors, rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rho, the correlation at one unit")
def test_iterating_frees_rho_of_the_first_estimates_noise():
    found = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        t = np.sort(rng.uniform(0, 6, (100, 6)))
        root = np.linalg.cholesky(0.8 ** np.abs(t[:, :, None] - t[:, None, :]))
        data = pd.DataFrame({"id": np.repeat(range(100), 6), "t": t.ravel()})
        data["x"] = rng.standard_normal(600)
        data["y"] = (
            np.sin(data.t) + data.x + (root @ rng.standard_normal((100, 6, 1))).ravel()
        )
        model, known = (
            build(
                data,
                f"{left} kernel(t, bandwidth=0.6)",
                "ar1",
                variance="kernel(t, bandwidth=3)",
            )
            for left in ("y ~ x +", "I(y - x) ~")
        )
        fits = model.fit(), model.fit(iterate=False), known.fit()
        found.append([result.params["dependence.rho"] for result in fits])
    iterated, published, with_beta_known = np.mean(found, axis=0)
    assert (
        abs(iterated - with_beta_known) < 0.003 and published < with_beta_known - 0.015
    )
