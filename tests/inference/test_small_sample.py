import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import jmcm
from tests import dense
from tests.samples import ALL_STRUCTURES, balanced, build, with_gaps


def test_kenward_roger_is_hotellings_test_where_that_is_exact():
    data = balanced(15, size=4)
    result = build(data, "y ~ C(t)", "unstructured").fit(
        "reml", cov_type="kenward_roger"
    )
    changes = np.diff(data.y.to_numpy().reshape(15, 4))
    t2 = 15 * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    row = result.wald_test_terms().table.loc["mean.C(t)"]
    f = t2 * 12 / (3 * 14)
    assert_allclose(row, [f, stats.f.sf(f, 3, 12), 3, 12], rtol=1e-4)


@pytest.mark.parametrize("structure", [s for s in ALL_STRUCTURES if s != "carma"])
def test_observed_information_and_kenward_roger_match_the_dense_formulas(structure):
    data = with_gaps(20)
    model, expected = (
        build(data, "y ~ x", structure, schedule=True),
        dense.OnSchedule(data, structure),
    )
    if structure == "arma11":
        data["y"] = model.simulate([5, 0.4, 0.1, 0.2, 0.7, 0.8], rng=1)
        model, expected = (
            build(data, "y ~ x", structure),
            dense.OnSchedule(data, structure),
        )
    result = model.fit("reml", cov_type="kenward_roger")
    params = result.params.to_numpy()

    def whole(theta):
        own = np.append(params[:2], theta)
        matrix = expected.whole(own)
        places = [np.searchsorted(expected.times, s[0]) for s in expected.subjects]
        return block_diag(*(matrix[np.ix_(p, p)] for p in places))

    x = np.column_stack([np.ones(len(data)), data.x])

    def restricted(theta):
        precision = np.linalg.inv(whole(theta))
        information = x.T @ precision @ x
        resid = data.y.to_numpy() - x @ np.linalg.solve(
            information, x.T @ precision @ data.y.to_numpy()
        )
        logs = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(information)[1]
        return (logs - resid @ precision @ resid) / 2

    hessian = dense.derivatives(
        lambda p: dense.derivatives(restricted, p, 1e-4), params[2:], 1e-4
    )
    spread, precision = np.linalg.inv(-hessian), np.linalg.inv(whole(params[2:]))
    assert_allclose(result.bse[2:], np.sqrt(spread.diagonal()), rtol=2e-3)

    moved = dense.derivatives(whole, params[2:]) @ precision @ x
    naive, slopes = np.linalg.inv(x.T @ precision @ x), x.T @ precision @ moved
    bias = np.einsum("ab,ajp,bjq->pq", spread, moved, precision @ moved)
    bias -= np.einsum("ab,apr,brq->pq", spread, slopes @ naive, slopes)
    assert_allclose(
        result.cov_params().iloc[:2, :2], naive + 2 * naive @ bias @ naive, rtol=1e-3
    )
    gradient = (naive @ slopes @ naive)[:, 1, 1]
    df = 2 * naive[1, 1] ** 2 / (gradient @ spread @ gradient)
    assert_allclose(result.df_inference["mean.x"], df, rtol=2e-3)


def test_observed_information_under_maximum_likelihood(data):
    model = build(data, "y ~ x", "hpc")
    result = model.fit(cov_type="naive", information="observed")
    hessian = dense.derivatives(model.score, result.params)
    assert_allclose(
        result.bse[2:], np.sqrt(np.linalg.inv(-hessian).diagonal()[2:]), rtol=1e-4
    )
    assert_allclose(result.bse[:2], model.fit(cov_type="naive").bse[:2])


def test_satterthwaites_degrees_are_sas_with_the_observed_information(fev):
    model = jmcm.joint_model(
        "FEV1 ~ ARMCD", fev, groups="USUBJID", time="VISITN", structure="ar1"
    )
    found = [
        model.fit("reml", cov_type="naive", information=kind).df_inference.iloc[1]
        for kind in ("expected", "observed")
    ]
    assert_allclose(found, [220.5, 188.5], atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "kenward_roger"}, "derived for REML"),
        ({"information": "observed"}, "would be ignored"),
        ({"information": "obs", "cov_type": "naive"}, "Did you mean 'observed'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        build(data).fit(**options)
