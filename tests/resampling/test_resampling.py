import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, multivariate_t
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import jmcm
from tests.resampling.by_hand import assert_replicate_is_a_refit, resampled
from tests.samples import balanced, build, fit, irregular


@pytest.mark.slow
def test_bootstrap_agrees_with_the_sandwich():
    data = balanced(600, size=4)
    noise = build(data, "~ 0").simulate([0, 0.2, 0.5, -0.1], rng=0)
    heavy = np.random.default_rng(0).uniform(0.5, 1.5, 600)[data.id]
    result = fit(data.assign(y=data.x + data.t + noise * heavy), "y ~ x + t")
    boot = result.bootstrap(400, rng=0)
    assert boot.n_failed == 0
    assert_allclose(boot.bse, result.bse, rtol=0.12)
    assert (
        np.abs(boot.conf_int() - result.conf_int()).max(axis=1) < 0.5 * result.bse
    ).all()
    rows = {"t": [0.0, 4.0]}
    band = boot.band(rows, component="variance")
    assert_allclose(
        band.mean_se,
        result.get_prediction(rows, component="variance").se_mean,
        rtol=0.12,
    )


def test_a_subject_drawn_twice_counts_as_two(data):
    boot = fit(data, "y ~ x").bootstrap(2, rng=4)
    resample = resampled(data, 4, 0)
    assert_allclose(boot.replicates.iloc[0], fit(resample, "y ~ x").params, atol=1e-6)


@pytest.mark.slow
def test_the_number_of_jobs_changes_nothing(data):
    result = fit(data)
    assert_allclose(
        *(result.bootstrap(6, rng=0, n_jobs=n).replicates for n in (1, 2)), rtol=1e-12
    )
    scores = [jmcm.cross_validate(result, 4, rng=0, n_jobs=n).llf for n in (1, 2)]
    assert_allclose(*scores, rtol=1e-12)


@pytest.mark.slow_except("model0-options0", "model1-options1")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {"method": "reml"}),
        ({}, {"method": "gee", "variance_working": "ar1"}),
        ({"formula": "y ~ kernel(t, bandwidth=1) + x"}, {}),
        (
            {
                "formula": "y ~ kernel(t, bandwidth=1) + x",
                "variance": "kernel(t, bandwidth=2)",
                "structure": "ar1",
            },
            {},
        ),
    ],
)
def test_every_solver_refits_replicates_and_folds(data, model, options):
    def refit(rows):
        return build(rows, **{"formula": "y ~ t + x"} | model).fit(**options)

    result = refit(data)
    boot = assert_replicate_is_a_refit(result, data, refit)
    assert boot.band(data.head(2)).notna().all(axis=None)
    table = jmcm.cross_validate(result, 3, rng=0).by_subject
    is_out = data.id.map(table.fold) == 0
    errors = data.y[is_out] - refit(data[~is_out]).predict(data[is_out])
    assert_allclose(
        table.squared_error[table.fold == 0].sum(), errors @ errors, rtol=1e-5
    )


@pytest.mark.parametrize("term", ["ps(t, k=6)", "kernel(t)"])
def test_chosen_smoothing_is_held_in_replicates_and_chosen_again_in_folds(term):
    # On shared visits, every sample has the same knots.
    data, formula = balanced(30), f"y ~ {term} + x"
    result = fit(data, formula)
    sample = resampled(data, 0, 1)
    if term.startswith("ps"):
        direct = build(sample, formula).fit(smoothing=result.smoothing)
    else:
        bandwidth = float(result.bandwidths["mean"])
        direct = fit(sample, f"y ~ kernel(t, bandwidth={bandwidth}) + x")
    replicate = result.bootstrap(2, rng=0).replicates.loc[1]
    assert_allclose(replicate["mean.x"], direct.params["mean.x"], rtol=1e-5)
    table = jmcm.cross_validate(result, 3, rng=0).by_subject
    is_out = data.id.map(table.fold) == 0
    errors = data.y[is_out] - fit(data[~is_out], formula).predict(data[is_out])
    assert_allclose(
        table.squared_error[table.fold == 0].sum(), errors @ errors, rtol=1e-4
    )


def test_intervals_and_bands_summarize_the_replicates(data):
    boot = fit(data, "y ~ x", "independence").bootstrap(11, rng=0)
    # The 10% and 90% points of eleven values are the second from each end.
    assert_allclose(boot.conf_int(0.2).T, np.sort(boot.replicates, axis=0)[[1, -2]])
    line = boot.replicates["mean.Intercept"] + 2 * boot.replicates["mean.x"]
    band = boot.band({"x": [2.0]}, alpha=0.2).iloc[0]
    assert_allclose(band.iloc[1:], [line.std(), *np.sort(line)[[1, -2]]])


def test_held_out_errors_under_the_t_use_its_covariance_and_density():
    data, model = balanced(20, size=3), {"variance": "1", "dist": "t", "nu": 5}
    result = fit(data, "y ~ x", "independence", **model)
    table = jmcm.cross_validate(result, 2, rng=0).by_subject
    is_out = data.id.map(table.fold) == 0
    others = fit(data[~is_out], "y ~ x", "independence", **model)
    resid = (data.y - others.predict(data))[is_out].to_numpy().reshape(-1, 3)
    scale = np.exp(others.params["variance.Intercept"]) * np.eye(3)
    errors = [np.linalg.norm(np.outer(r, r) - 5 / 3 * scale, 2) for r in resid]
    found = table[table.fold == 0]
    assert_allclose(found.covariance_error, errors, rtol=1e-5)
    assert_allclose(
        found.llf, multivariate_t.logpdf(resid, shape=scale, df=5), rtol=1e-5
    )


def test_failed_replicates_are_counted(data):
    result = fit(data, "y ~ I(id == 3)")
    with pytest.warns(ConvergenceWarning, match="of 20 bootstrap replicates failed"):
        boot = result.bootstrap(20, rng=0)
    assert 0 < boot.n_failed == len(boot.failures) == 20 - len(boot.replicates)
    with pytest.warns(ConvergenceWarning, match="1 of 60 folds failed"):
        assert list(jmcm.cross_validate(result).failures.index) == [3]


@pytest.mark.slow
# Without one of the subjects, the likelihood has a second, lower maximum at rho = 0.
@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
def test_cross_validation_is_refitting_by_hand():
    data = irregular(20, seed=3)
    found, expected = jmcm.cross_validate(build(data, "y ~ x", "ar1")), []
    for subject, rows in data.groupby("id"):
        result = fit(data[data.id != subject], "y ~ x", "ar1")
        resid = (rows.y - result.predict(rows)).to_numpy()
        scale = np.sqrt(result.predict(rows, component="variance").to_numpy())
        lags = np.abs(np.subtract.outer(*[rows.t.to_numpy()] * 2))
        covariance = np.outer(scale, scale) * result.params["dependence.rho"] ** lags
        error = np.linalg.norm(np.outer(resid, resid) - covariance, 2)
        expected.append(
            [resid @ resid, error, multivariate_normal.logpdf(resid, cov=covariance)]
        )
    squares, errors, llfs = np.transpose(expected)
    assert_allclose(
        [found.press, found.mspe, found.covariance_error, found.llf],
        [squares.sum(), squares.sum() / len(data), errors.mean(), llfs.sum()],
        rtol=1e-6,
    )
