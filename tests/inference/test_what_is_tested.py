"""A test's row must test what its name suggests, or else say what it ignores."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import InvalidTestWarning

import jmcm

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
