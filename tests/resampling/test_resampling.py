import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import jmcm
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
    seed = np.random.default_rng(4).integers(2**63, size=2)[0]
    drawn = np.random.default_rng(seed).integers(60, size=60)
    resample = pd.concat(
        [data[data.id == old].assign(id=new) for new, old in enumerate(drawn)]
    )
    assert_allclose(boot.replicates.iloc[0], fit(resample, "y ~ x").params, atol=1e-6)


@pytest.mark.slow
def test_the_number_of_jobs_changes_nothing(data):
    result = fit(data)
    assert_allclose(
        *(result.bootstrap(6, rng=0, n_jobs=n).replicates for n in (1, 2)), rtol=1e-12
    )
    scores = [jmcm.cross_validate(result, 4, rng=0, n_jobs=n).llf for n in (1, 2)]
    assert_allclose(*scores, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {"method": "reml"}),
        ({}, {"method": "gee", "variance_working": "ar1"}),
        ({"formula": "y ~ ps(t, k=6) + x"}, {}),
        ({"formula": "y ~ kernel(t, bandwidth=1) + x"}, {}),
        (
            {
                "formula": "y ~ kernel(t) + x",
                "variance": "kernel(t)",
                "structure": "ar1",
            },
            {},
        ),
    ],
)
def test_every_solver_resamples(data, model, options):
    result = build(data, **model).fit(**options)
    boot = result.bootstrap(25, rng=0)
    assert_allclose(boot.bse["mean.x"], result.bse["mean.x"], rtol=0.5)
    assert boot.band(data.head(2)).notna().all(axis=None)
    assert (
        0.95
        < jmcm.cross_validate(result, 3, rng=0).mspe / np.mean(result.resid**2)
        < 1.5
    )


def test_failed_replicates_are_counted(data):
    result = fit(data, "y ~ I(id == 3)")
    with pytest.warns(ConvergenceWarning, match="of 20 bootstrap replicates failed"):
        boot = result.bootstrap(20, rng=0)
    assert 0 < boot.n_failed == len(boot.failures) == 20 - len(boot.replicates)
    with pytest.warns(ConvergenceWarning, match="1 of 60 folds failed"):
        assert list(jmcm.cross_validate(result).failures.index) == [3]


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
