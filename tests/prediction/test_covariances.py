"""Fitted standard deviations and correlations, at any times and with standard errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import EstimationWarning

import jmcm
from tests.latent_samples import KINDS, latent_model
from tests.samples import ALL_STRUCTURES, STRUCTURES, balanced, build


@pytest.mark.parametrize("structure", ALL_STRUCTURES)
def test_the_errors_are_those_of_the_delta_method(structure):
    data = balanced(size=4)
    model = build(data, "y ~ t", structure)
    result, earlier_later = model.fit(), np.triu_indices(4, 1)

    def reported(params):
        matrix = model.fit(start_params=params, maxiter=0).covariance().to_numpy()
        sd = np.sqrt(matrix.diagonal())
        return np.append(sd, (matrix / np.outer(sd, sd))[earlier_later])

    table = result.get_covariance().summary_frame()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # as no step is taken
        assert_allclose(table.estimate, reported(result.params), atol=1e-12)
        slopes = approx_fprime(result.params.to_numpy(), reported)
    covariance = np.nan_to_num(result.cov_params())
    assert_allclose(
        table.std_err,
        np.sqrt(np.diag(slopes @ covariance @ slopes.T)),
        rtol=1e-3,
        atol=1e-6,
    )
    assert_allclose(result.get_covariance(5).summary_frame(), table, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"structure": each} for each in STRUCTURES),
        {"random": "t", "dist": "t", "nu": 6},
    ],
)
def test_times_give_the_matrix_of_a_subject_seen_then(data, options):
    result, subject = build(data, **options).fit(), data.groupby("id").size().idxmax()
    times = data.t[data.id == subject]
    pd.testing.assert_frame_equal(
        result.covariance(times=times), result.covariance(subject)
    )
    pd.testing.assert_frame_equal(
        result.correlation(times=times), result.correlation(subject)
    )


def test_a_random_intercept_gives_the_intraclass_correlation(orthodont):
    keys = {"groups": "child", "time": "age"}
    mixed, exchangeable = (
        jmcm.joint_model("distance ~ age", orthodont, **keys, **each).fit()
        for each in ({"random": "1"}, {"structure": "exchangeable"})
    )
    row = (
        mixed.get_covariance(times=[8, 9.5]).summary_frame().loc["correlation", 8, 9.5]
    )
    assert row.estimate == pytest.approx(exchangeable.params.iloc[-1], rel=1e-5)
    assert row.std_err == pytest.approx(exchangeable.bse.iloc[-1], rel=1e-4)
    assert row.estimate - row.ci_lower > row.ci_upper - row.estimate > 0


def test_a_kernel_variance_keeps_its_own_errors(data):
    result = build(data, "y ~ kernel(t)", "ar1", variance="kernel(t)").fit()
    table = result.get_covariance(times=[1, 3]).summary_frame().loc["sd"]
    variance = result.get_prediction({"t": [1, 3]}, component="variance")
    assert_allclose(table[["ci_lower", "ci_upper"]] ** 2, variance.conf_int())


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["mixed binomial", "copula ordinal", "censored", "scale"]
)
def test_latent_quantities_say_so(kind):
    result = latent_model(kind).fit("ml")
    table = result.get_covariance(times=[0, 2]).summary_frame()
    assert ("latent correlation" in table.index) == ("family" in KINDS[kind][1])
    assert table.estimate.iloc[-1] == pytest.approx(result.correlation().loc[0, 2])
    assert 0.02 < table.std_err.iloc[-1] < 0.2


def test_bad_times_name_their_cause():
    result = build(balanced(size=6), schedule=True).fit()
    for times, message in [
        ([2, 1], "once, in order"),
        (3, "a list of times"),
        ([0, 0.5], "not on the schedule"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.covariance(times=times)
    with pytest.raises(ValueError, match="not both"):
        result.get_covariance(3, times=[0, 1])
    with pytest.warns(EstimationWarning, match="extrapolated"):
        build(balanced()).fit().covariance(times=range(10))
