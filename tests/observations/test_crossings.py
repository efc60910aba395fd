"""Every way of observing a response, crossed with all that a fit can be asked for."""

import pickle
import warnings
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmcm
from tests.latent_samples import KINDS, latent_data, latent_model
from tests.resampling.by_hand import assert_replicate_is_a_refit

pytestmark = pytest.mark.parametrize("kind", KINDS)


@cache
def fitted(kind):
    return latent_model(kind).fit("ml")


def has_quasi_random_points(kind):
    """Such points follow the design's basis, so a direct refit has other ones."""
    return kind.startswith(("copula", "censored"))


@pytest.mark.slow
def test_the_fit_owes_nothing_to_the_order_of_rows_or_to_labels(kind):
    data = latent_data(kind).sample(frac=1, random_state=1)
    data["id"] = "p" + (data.id * 37 % 101).astype(str)
    other = latent_model(kind, data).fit("ml")
    assert other.converged
    assert other.llf == pytest.approx(fitted(kind).llf, abs=1e-5)
    assert_allclose(other.params, fitted(kind).params, atol=1e-4)


@pytest.mark.slow_except("mixed poisson")
def test_a_dask_frame_gives_the_same_fit(kind):
    frame = dd.from_pandas(
        latent_data(kind).set_index("id", drop=False).rename_axis(None), 2
    )
    other = latent_model(kind, frame).fit("ml")
    assert other.llf == pytest.approx(fitted(kind).llf, abs=1e-5)
    assert_allclose(other.bse, fitted(kind).bse, rtol=1e-3)


@pytest.mark.slow_except("False-mixed binomial", "True-censored")
@pytest.mark.parametrize("keeps_data", [True, False])
def test_a_saved_fit_is_whole(kind, keeps_data, tmp_path):
    result, data = fitted(kind), latent_data(kind)
    result.save(tmp_path / "fit", data=keeps_data)
    for other in jmcm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result)):
        assert str(other.summary()) == str(result.summary())
        for options in {"population": True}, {"given": data[data.t < 2]}:
            frames = [
                each.get_prediction(data[data.t == 3], **options).summary_frame()
                for each in (other, result)
            ]
            pd.testing.assert_frame_equal(*frames)


@pytest.mark.slow_except("mixed binomial")
def test_a_cluster_of_copies_has_the_robust_errors_of_its_subject(kind):
    data = latent_data(kind, n=40)
    twice = pd.concat([data, data.assign(id=data.id + 100)], ignore_index=True)
    options = {"points": 256} if kind.startswith(("copula", "censored")) else {}
    one = latent_model(kind, data.assign(pair=data.id), clusters="pair").fit(
        "ml", cov_type="robust", **options
    )
    two = latent_model(kind, twice.assign(pair=twice.id % 100), clusters="pair").fit(
        "ml", cov_type="robust", **options
    )
    assert_allclose(two.bse, one.bse, rtol=2e-3)


@pytest.mark.slow
def test_the_likelihood_ratio_agrees_with_wald(kind):
    options = {"points": 2048} if kind.startswith("copula") else {}
    smaller = latent_model(kind, mean="t").fit("ml", **options)
    naive = latent_model(kind).fit("ml", cov_type="naive", **options)
    statistic, _, df = naive.compare_lr_test(smaller)
    assert df == 1
    assert statistic == pytest.approx(
        naive.tvalues["mean.arm"] ** 2, rel=0.15, abs=0.05
    )
    assert jmcm.compare([smaller, naive]).table.llf.is_monotonic_increasing


@pytest.mark.slow_except("mixed binomial", "copula poisson", "censored", "scale")
def test_simulated_responses_have_the_population_mean(kind):
    result, rows = fitted(kind), latent_data(kind).head(8)
    draws = result.simulate(rows, n_draws=4000, rng=0).astype(float)
    errors = (draws.mean(axis=1) - result.predict(rows, population=True)) / draws.sem(
        axis=1
    )
    assert np.abs(errors).max() < 3.5


def test_a_forecast_without_history_is_the_population_mean(kind):
    result, data = fitted(kind), latent_data(kind)
    new = data[data.id < 3]
    forecast = result.get_prediction(new, given=data[data.id > 50])
    average = result.get_prediction(new, population=True)
    assert_allclose(
        forecast.predicted_mean, average.predicted_mean, rtol=1e-4, atol=1e-6
    )
    assert_allclose(forecast.se_mean, average.se_mean, rtol=1e-3)


def test_marginal_means_agree_with_predictions(kind):
    result = fitted(kind)
    means = pickle.loads(pickle.dumps(result.marginal_means("arm", at={"t": 2})))
    component = "probabilities" if "ordinal" in str(KINDS[kind]) else "mean"
    for population in False, True:
        rows = result.get_prediction(
            {"arm": [0, 1], "t": [2, 2]}, component=component, population=population
        )
        table = means.response_scale(population=population)
        assert_allclose(table.estimate, rows.predicted_mean, rtol=1e-7)
        assert_allclose(table.conf_int(), rows.conf_int(), rtol=1e-5)
        difference = means.contrast().response_scale(
            "difference", population=population
        )
        assert_allclose(
            difference.estimate,
            np.diff(rows.predicted_mean.to_numpy().reshape(2, -1), axis=0)[0],
            rtol=1e-6,
        )
        assert_allclose(table.contrast().bse, difference.bse, rtol=1e-6)


@pytest.mark.slow_except("mixed poisson", "censored")
def test_residuals_are_standard_normal_and_pass_the_checks(kind):
    options = {"variance": "1 + (1 | id)"} if "scale" in kind else {}
    data = (
        latent_data(kind, n=300)
        if kind != "independent"
        else latent_data("trials", n=300, sd=0)
    )
    result = latent_model(kind, data, **options).fit("ml")
    resid = result.resid_normalized
    assert abs(resid.mean()) < 0.1
    assert resid.std() == pytest.approx(1, abs=0.06)
    assert not result.check().flagged.any()


@pytest.mark.slow_except("mixed poisson", "mixed ordinal")
def test_a_replicate_is_the_fit_to_its_subjects(kind):
    result = fitted(kind)
    bootstrap = assert_replicate_is_a_refit(
        result,
        latent_data(kind),
        lambda rows: latent_model(kind, rows).fit("ml"),
        atol=2e-3 if has_quasi_random_points(kind) else 1e-4,
    )
    assert_allclose(bootstrap.band()["mean"], result.predict())


@pytest.mark.slow_except("mixed poisson")
def test_a_fold_is_scored_by_the_fit_to_the_others(kind):
    data = latent_data(kind)
    # A fold is scored with the nodes of the fit to the others, so all must have the same.
    options = {"method": "ml"} | ({"nodes": 15} if "scale" in kind else {})
    folds = jmcm.cross_validate(latent_model(kind), 2, rng=0, n_jobs=1, **options)
    table = folds.by_subject
    is_out = data.id.map(table.fold) == 0
    others = latent_model(kind, data[~is_out]).fit(**options)
    with warnings.catch_warnings(action="ignore"):  # as no step is taken
        held_out = latent_model(kind, data[is_out]).fit(
            start_params=others.params, maxiter=0, **options
        )
    # With quasi-random points, each log-likelihood has a standard error of up to 0.02.
    error = 0.06 if has_quasi_random_points(kind) else 0.01
    assert table.llf[table.fold == 0].sum() == pytest.approx(held_out.llf, abs=error)


@pytest.mark.slow_except("mixed poisson")
def test_plots_say_when_they_are_latent(kind):
    result, is_discrete = fitted(kind), "family" in KINDS[kind][1]
    for plot in result.plot, result.plot_diagnostics, result.plot_covariance:
        labels = [ax.get_ylabel() + ax.get_title() for ax in plot().axes]
        # The checks of a fit are on the response's own scale.
        is_latent = is_discrete and plot == result.plot
        assert ("latent" in str(labels).lower()) == is_latent
    for figure in result.plot(), result.plot_subjects():
        is_marked = any(
            line.get_label() == "censored" for ax in figure.axes for line in ax.lines
        )
        assert is_marked == kind.startswith("censored")
    if "scale" in kind or "random" in KINDS[kind][1]:
        assert len(result.plot_random_effects().axes) == len(result.cov_re)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"method": "reml"}, "reml"),
        ({}, {"cov_type": "kenward_roger"}, "kenward_roger"),
        ({"dist": "t"}, {}, "dist='t'"),
        ({"mean": "kernel(t)"}, {}, "kernel"),
        (
            {"clusters": "site", "cluster_random": "t", "structure": "independence"},
            {},
            "cluster",
        ),
        ({"dropout": "previous"}, {}, "dropout"),
    ],
)
def test_refusals_give_their_reason(kind, changes, options, message):
    with pytest.raises(ValueError, match=message):
        latent_model(kind, **changes).fit(**{"method": "ml"} | options)
