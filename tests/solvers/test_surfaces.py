"""Envelopes that let a dependence vanish, bands that allow for bias, and tests of surfaces."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.samples import FORMULA_STRUCTURES, build, irregular, with_gaps

TIMES = np.arange(10.0)
LAGS = np.subtract.outer(TIMES, TIMES)


def autoregression(coefficients, n=60, seed=0):
    """Simulate from a matrix of coefficients, and return the covariance too."""
    root = np.linalg.inv(np.eye(10) - np.tril(coefficients, -1))
    wide = np.random.default_rng(seed).standard_normal((n, 10)) @ root.T
    return pd.DataFrame(
        {"id": np.arange(n).repeat(10), "t": np.tile(TIMES, n), "y": wide.ravel()}
    ), root @ root.T


def surface(data, dependence, **options):
    return build(data, "y ~ 0", variance="1", dependence=dependence, **options).fit()


@pytest.mark.slow_except("ss(lag, mid{})")
@pytest.mark.parametrize("term", ["ps(lag, mid{})", "ss(lag, mid{})", "ps(lag{})"])
def test_a_band_is_found_and_lowers_the_loss(term):
    data, truth = autoregression(0.3 * (LAGS <= 3))
    plain, decaying = (
        surface(data, term.format(each)) for each in ("", ", decay=True")
    )
    assert decaying.decay.tolist() == ["zero beyond lag 3"]
    assert "zero beyond lag 3" in str(decaying.summary())
    losses = [
        jmcm.covariance.entropy_loss(truth, each.covariance())
        for each in (decaying, plain)
    ]
    assert losses[0] < 0.7 * losses[1]


def test_a_dependence_that_does_not_decay_gets_no_envelope():
    data, _ = autoregression(np.full((10, 10), 0.12))
    assert surface(data, "ps(lag, decay=True)").decay.tolist() == ["none"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"structure": each} for each in FORMULA_STRUCTURES),
        {"schedule": True},
        {"random": "1"},
        {"dist": "t", "nu": 8},
        {"dependence": "ps(lag, by=arm, decay=True)"},
    ],
)
def test_decay_combines_and_is_saved(options, tmp_path):
    data = with_gaps(80) if "schedule" in options else irregular(80)
    result = build(data, **{"dependence": "ps(lag, decay=True)"} | options).fit()
    assert result.converged
    result.save(tmp_path / "fit")
    times = result.covariance(data.id.mode()[0]).index
    for other in (jmcm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        assert other.decay.equals(result.decay)
        assert_allclose(
            *(each.covariance(at={"arm": "b"}, times=times) for each in (other, result))
        )
    assert result.model.loglike(result.params) == pytest.approx(result.llf)
    assert result.model.fit().llf == pytest.approx(result.llf)
    assert result.bootstrap(2, rng=0, n_jobs=1).failures.empty


def test_decay_is_refused_where_it_has_no_meaning(data):
    for options in (
        {"variance": "ps(t, decay=True)"},
        {"dependence": "ps(mid, lag, decay=True)"},
    ):
        with pytest.raises(ValueError, match="needs lag as the first variable"):
            build(data, **options)


@pytest.mark.slow
def test_the_search_tries_surfaces_when_asked():
    data, _ = autoregression(0.5 * np.cos(LAGS) * (LAGS <= 4), n=200)
    search = jmcm.select_covariance("y ~ 1", data, groups="id", time="t", surfaces=True)
    assert "decay=True" in search.call
    with pytest.raises(ValueError, match="four distinct numeric times"):
        jmcm.select_covariance(
            "y ~ 1", data[data.t < 2], groups="id", time="t", surfaces=True
        )


@pytest.mark.slow
def test_bands_cover_the_shortest_lag_and_leave_the_estimates():
    covered = []
    for seed in range(30):
        result = surface(
            autoregression(0.3 * np.exp(-np.abs(LAGS - 1) / 2), n=30, seed=seed)[0],
            "ps(lag)",
        )
        row = (
            result.get_prediction({"lag": [1]}, component="dependence")
            .summary_frame()
            .iloc[0]
        )
        assert (
            row["mean"] == result.predict({"lag": [1]}, component="dependence").iloc[0]
        )
        assert row.mean_ci_upper - row.mean_ci_lower >= 2 * 1.959 * row.mean_se
        covered.append(row.mean_ci_lower < 0.3 < row.mean_ci_upper)
    assert np.mean(covered) > 0.82


@pytest.mark.slow
@pytest.mark.parametrize(
    "term", ["ps(lag, mid)", "ss(lag, mid)", "ps(lag, later(t), decay=True)"]
)
def test_a_drift_is_told_from_a_function_of_the_lag(term):
    steady, drifting = (
        surface(autoregression(each * (LAGS <= 2))[0], term)
        for each in (0.3, TIMES[:, None] / 9 - 0.5)
    )
    tests = steady.test_surface()
    assert list(tests.index) == [*steady.anova_norms().index, "lag only"]
    assert list(tests) == list(steady.test_terms())
    assert (
        tests.pvalue["lag only"]
        > 0.05
        > 1e-4
        > drifting.test_surface().pvalue["lag only"]
    )

    rows = {"later(t)": [3, 8], "earlier(t)": [2, 6]}
    bands = drifting.anova_components(rows, alpha=0.05)
    limits = [
        bands.xs(name, axis=1, level=1)
        for name in ("mean_ci_lower", "mean", "mean_ci_upper")
    ]
    assert (np.diff(limits, axis=0) > 0).all()
    assert_allclose(limits[1], drifting.anova_components(rows))


def test_every_part_has_a_test_under_a_steep_envelope(milk):
    result = jmcm.joint_model(
        "protein ~ spline(week) + diet",
        milk,
        variance="first + week",
        dependence="ps(lag, later(week), decay=True)",
        groups="cow",
        time="week",
    ).fit()
    assert result.decay.iloc[0].startswith("power")
    assert result.test_surface().pvalue.between(0, 1).all()


@pytest.mark.slow
def test_decay_chooses_the_order_in_the_lag_unless_it_is_given():
    data, _ = autoregression((TIMES[:, None] / 9 - 0.5) * (LAGS <= 4), n=100)
    chosen, flat, given = (
        surface(data, f"ps(lag, later(t), {order}decay=True)")
        for order in ("", "order=(1, 2), ", "order=2, ")
    )
    assert chosen.llf == pytest.approx(flat.llf, abs=0.01)
    assert [*chosen.orders.values(), *given.orders.values()] == [(1, 2), (2, 2)]
