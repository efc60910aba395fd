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
