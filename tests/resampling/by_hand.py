"""The bootstrap's samples as data frames, so that a replicate can be refitted directly."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose


def resampled(data, rng, number):
    """Return the subjects of one replicate of `bootstrap(rng=rng)`, with new labels."""
    seed = np.random.default_rng(rng).integers(2**63, size=number + 1)[number]
    labels = np.unique(data.id)
    drawn = labels[np.random.default_rng(seed).integers(len(labels), size=len(labels))]
    subjects = [data[data.id == old].assign(id=new) for new, old in enumerate(drawn)]
    return pd.concat(subjects, ignore_index=True)


def assert_replicate_is_a_refit(result, data, refit, atol=1e-5):
    """Compare the second of two replicates with `refit` of its subjects."""
    boot = result.bootstrap(2, rng=0, n_jobs=1)
    assert_allclose(
        boot.replicates.loc[1], refit(resampled(data, 0, 1)).params, atol=atol
    )
    return boot
