import numpy as np
import pandas as pd
import pytest

import jmcm


def batches_of(sizes):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"id": ids, "t": rng.random(len(ids))})
    model = jmcm.joint_model(
        "y ~ 1", data.assign(y=rng.random(len(ids))), groups="id", time="t"
    )
    return model._compiled.design.panels.only("").batches


@pytest.mark.parametrize("seed", range(3))
def test_every_row_is_in_one_batch(seed):
    sizes = np.random.default_rng(seed).integers(1, 30, 300)
    rows = [batch.rows[batch.is_row] for batch in batches_of(sizes)]
    assert np.array_equal(np.sort(np.concatenate(rows)), np.arange(sizes.sum()))


def test_subjects_are_padded_only_where_that_is_cheap():
    assert [b.rows.shape[:2] for b in batches_of([6, 5, 4] * 10)] == [(30, 6)]
    shapes = [b.rows.shape[:2] for b in batches_of([40] + [3, 2] * 100)]
    assert shapes == [(1, 40), (200, 3)]


def test_a_small_balanced_panel_shares_one_covariance():
    data = pd.DataFrame({"id": np.repeat(range(5), 3), "t": np.tile([0, 1, 3], 5)})
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    model = jmcm.joint_model("y ~ 1", data, groups="id", time="t")
    (batch,) = model._compiled.design.panels.only("").batches
    assert batch.rows.shape == (1, 3, 5)
