"""Pickles of tables open without pyarrow, and come back as they were."""

import copy
import pickle

import pandas as pd
import pytest

import jmcm
from tests.latent_samples import latent_trial

TABLES = {
    "covariance": lambda fit, data: fit.get_covariance(),
    "sensitivity": lambda fit, data: fit.sensitivity(
        "arm", reference="a", n_draws=3, rng=0
    ),
    "prediction": lambda fit, data: fit.get_prediction(
        data.set_index("id", drop=False)
    ),
    "influence": lambda fit, data: fit.get_influence(),
    "comparison": lambda fit, data: jmcm.compare([fit, fit]),
    "pooled": lambda fit, data: jmcm.pool([fit, fit]),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("dtype", [str, "category", "string[pyarrow]"])
@pytest.mark.parametrize("name", TABLES)
def test_a_pickled_table_needs_no_pyarrow(name, dtype):
    pytest.importorskip("pyarrow")
    data = latent_trial(40, 3)
    data["id"] = ("s" + data.id.astype(str)).astype(dtype)
    data["arm"] = data.arm.map({0: "a", 1: "b"}).astype(dtype)
    data["visit"] = ("V" + data.t.astype(int).astype(str)).astype(dtype)
    keys = {"groups": "id", "time": "visit", "structure": "unstructured"}
    table = TABLES[name](
        jmcm.joint_model("exact ~ arm * visit", data, **keys).fit(), data
    )
    content = pickle.dumps(table)
    assert b"pyarrow" not in content
    for restored in (pickle.loads(content), copy.copy(table)):
        pd.testing.assert_frame_equal(frame_of(restored), frame_of(table))


def frame_of(table):
    return table.params if isinstance(table, jmcm.Comparison) else table.summary_frame()
