"""A test's row must test what its name suggests, or else say what it ignores."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import InvalidTestWarning

import jmcm
from jmcm.inference.hypotheses.null_fit import null_fit
from jmcm.inference.hypotheses.term_tests import _needs_null_fit
from jmcm.inference.hypotheses.terms import term_contrasts
from jmcm.results.parameters import estimates_of

KEYS = {"groups": "id", "time": "t"}


def trial(rng, n_subjects=100):
    subject, t = np.divmod(np.arange(3 * n_subjects), 3)
    y, z = 10 * (
        rng.normal(size=(2, n_subjects))[:, subject] + rng.normal(size=(2, len(t)))
    )
    arm = np.where(subject % 2, "drug", "placebo")
    columns = {"id": subject, "t": t, "arm": arm, "site": subject // 4, "y": y, "z": z}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("response", "dependence", "df"),
    [("y", None, 2), ("y", "arm", 4), ("mvbind(y, z)", None, 4)],
)
@pytest.mark.parametrize("cov_type", ["robust", "naive"])
def test_unstructured_variances_are_tested_for_equality(
    response, dependence, df, cov_type
):
    def row(data):
        keys = KEYS | {"structure": "unstructured", "dependence": dependence}
        result = jmcm.joint_model(f"{response} ~ t", data, **keys).fit(
            cov_type=cov_type
        )
        return result.test_terms().filter(like="variance.", axis=0).iloc[0]

    data = trial(np.random.default_rng(0))
    equal = row(data)
    assert_allclose(equal["df"], df, rtol=0.05)
    assert equal["pvalue"] > 0.05
    assert_allclose(
        row(data.assign(y=data.y / 10))["pvalue"], equal["pvalue"], rtol=1e-3
    )
    assert row(data.assign(y=data.y * (1 + data.t)))["pvalue"] < 0.001


def test_a_likelihood_ratio_warns_if_it_ignores_clusters():
    data = trial(np.random.default_rng(1))

    def pvalue(**arguments):
        full, restricted = (
            jmcm.joint_model(f"y ~ {mean} + (1 | id)", data, **arguments).fit()
            for mean in ("t + arm", "t")
        )
        return full.compare_lr_test(restricted)[1]

    with pytest.warns(InvalidTestWarning, match="ignores the clusters"):
        assert_allclose(pvalue(clusters="site"), pvalue())
    assert 0 < pvalue(clusters="site", cluster_random="1") < 1


def test_a_poorly_determined_variance_is_tested_at_its_null_fit():
    data = trial(np.random.default_rng(3), 60).query("t < 2")
    data["y"] *= np.where((data.arm == "drug") & (data.t == 1), 1.5, 1)
    full, restricted = (
        jmcm.joint_model("y ~ t + (1 | id)", data, variance=variance).fit()
        for variance in ("arm * t", "arm + t")
    )
    estimates = estimates_of(full)
    null = null_fit(estimates.solution, term_contrasts(estimates, "variance.arm:t"))
    found = pd.Series(
        estimates.parametrization.report(null.params)[0], full.params.index
    )
    assert_allclose(found[restricted.params.index], restricted.params, atol=1e-3)
    assert _needs_null_fit(estimates, "variance.arm:t")
    assert 0 < full.test_terms().pvalue["variance.arm:t"] < 1
